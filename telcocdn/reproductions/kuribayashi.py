"""The reproduction of Figures 5 to 10 of Kuribayashi's paper on virtual caches.

The paper is "Virtual Cache & Virtual WAN Accelerator Function Placement for Cost-Effective Content
Delivery Services".
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from telcocdn.dimensioning.virtual.study import Option, compare, terms_of, within_reach
from telcocdn.formats.io.documents import check_writable, write_text
from telcocdn.formats.result_tables import csv_text
from telcocdn.formats.scenario.loader import load_scenario
from telcocdn.model.scenario import Scenario
from telcocdn.model.variation import DAY_S
from telcocdn.planners.vcache.costs import Costs, Terms
from telcocdn.progress import Report
from telcocdn.report.lines import line_figure
from telcocdn.report.page import ReportFigure, Table, write_page
from telcocdn.report.style import styled
from telcocdn.reproductions import refuse_varied, refuse_workers
from telcocdn.sweeps.runner import Pool

_TERMINALS = 2, 5, 10, 15, 20, 30, 40, 60
_GAP_S, _PACKET_BYTES, _PEAKS = 60, 1500, [0, 8]
_VARIED = [f"planners.vcache.{name}" for name in ("storage_price", "holding_time", "restriction")]


class Setting(NamedTuple):
    """The parameters of one experiment. The defaults are the base setting."""

    terminals: float = 20
    """The paper's n, as `cost_ratio` is its Y, `peak` its R and `viewing_min` its P."""
    cost_ratio: float = 6
    peak: float = 1
    viewing_min: float = 60
    restriction: float = 1
    whole_catalog: bool = False

    def costs(self, scenario: Scenario) -> tuple[Costs, Terms]:
        terms = terms_of(scenario)
        # Y is the price of a MB for a second over that of a packet for 100 km.
        storage_price = self.cost_ratio * terms.circuit_price * _PACKET_BYTES / 1e6 * DAY_S
        holding_s = 60 * self.viewing_min + (self.terminals - 1) * _GAP_S
        terms = terms._replace(
            storage_price=storage_price, holding_time=holding_s, restriction=self.restriction
        )
        costs = Costs.of(scenario, terms)
        shape = costs.requests if self.whole_catalog else np.ones_like(costs.requests[:1])
        requests = shape / (shape.mean() or 1) * self.terminals
        requests[:, [site for site in _PEAKS if site < shape.shape[1]]] *= self.peak
        return replace(costs, requests=requests, size_bytes=costs.size_bytes[: len(shape)]), terms


_Lines = dict[str, tuple[dict[str, Any], str]]
"""By label, a change to the base setting and whose cost to show."""

_FIGURES: dict[int, tuple[str, _Lines]] = {
    5: (
        "by the price of storage",
        {
            f"Y = {y}{note}": ({"cost_ratio": y}, choice)
            for y in (2, 6, 10)
            for note, choice in (("", "vcache"), (", minimum", "exhaustive"))
        },
    ),
    6: ("with two busy areas", {f"R = {r}": ({"peak": r}, "vcache") for r in (1, 2, 5, 10)}),
    7: ("beside a vCDN", {each: ({"whole_catalog": True}, each) for each in ("vcache", "vCDN")}),
    8: ("by viewing time", {f"{p} min": ({"viewing_min": p}, "vcache") for p in (15, 30, 60, 120)}),
    9: ("under attack", {f"Cr = {c}": ({"restriction": c}, "vcache") for c in (1, 1.5, 2, 3)}),
}


def reproduce_kuribayashi(
    folder: Path,
    seeds: Sequence[int],
    overrides: Sequence[str],
    emulation: bool,
    pool: Pool,
    report: Report,
) -> tuple[list[Table], Path]:
    refuse_varied(overrides, [*_VARIED, "topology"])
    refuse_workers(pool)
    check_writable(folder / "runs.csv")
    scenario, study = load_scenario("ladder", overrides=overrides), {}
    for change, _ in (line for _, lines in _FIGURES.values() for line in lines.values()):
        for setting in {Setting(n, **change): None for n in _TERMINALS}:
            costs, terms = setting.costs(scenario)
            study[setting] = compare(costs, terms.order)

    def cost(setting: Setting, choice: str) -> float:
        return study[setting][choice].total / (study[setting]["origin only"].total or 1)

    rows = [
        setting._asdict()
        | {"choice": name, "normalized_cost": cost(setting, name), **option.bill._asdict()}
        | {"caches": _places(scenario, option.cached.any(axis=0))}
        for setting, options in study.items()
        for name, option in options.items()
    ]
    write_text(folder / "runs.csv", csv_text(rows))
    tables = [_claims(study), _accelerators(scenario, study[Setting(cost_ratio=10)]["vcache"])]
    with styled():
        exhibits = []
        for number, (title, lines) in _FIGURES.items():
            curves = {
                label: (_TERMINALS, [cost(Setting(n, **change), choice) for n in _TERMINALS])
                for label, (change, choice) in lines.items()
            }
            figure = line_figure(curves, "Terminals in an area", "Normalized cost", marked=True)
            caption = (
                "1 is the cost with no caches. Unless varied, Y is 6 and viewing takes 60 min."
            )
            exhibits.append(
                ReportFigure(f"figure-{number}", f"Figure {number}: {title}", caption, figure)
            )
        notes = [f"Changed from the paper: {', '.join(overrides)}."] * bool(overrides)
        title = "Virtual caches, reproduced"
        return tables, write_page(folder, title, notes=notes, tables=tables, exhibits=exhibits)


def _places(scenario: Scenario, marked: Any) -> str:
    return " ".join(scenario.topology.names[node] for node in np.flatnonzero(marked))


def _claims(study: dict[Setting, dict[str, Option]]) -> Table:
    def below(setting: Setting, ours: str, rival: str) -> float:
        return 1 - study[setting][ours].total / (study[setting][rival].total or 1)

    def of_best(setting: Setting) -> float:
        best = below(setting, "exhaustive", "origin only")
        return below(setting, "vcache", "origin only") / best if best > 1e-9 else 1

    def cells(values: list[float]) -> list[str]:
        spread = f"{min(values):.0%} to {max(values):.0%}"
        return [f"{values[_TERMINALS.index(20)]:.0%}", f"{fmean(values):.0%}", spread]

    def saving(**change: Any) -> list[str]:
        rival = "vCDN" if change.get("whole_catalog") else "origin only"
        return cells([below(Setting(n, **change), "vcache", rival) for n in _TERMINALS])

    return Table(
        "vcache beside the paper's claims",
        ["", "Paper", "20 terminals", "Mean over terminals", "Range"],
        [
            ["Below origin only, Y = 6", "30%", *saving()],
            ["Below origin only, Y = 10", "20%", *saving(cost_ratio=10)],
            ["Below vCDN", "15%", *saving(whole_catalog=True)],
            ["Of the exhaustive saving", "95%", *cells([of_best(Setting(n)) for n in _TERMINALS])],
        ],
    )


def _accelerators(scenario: Scenario, placed: Option) -> Table:
    costs, terms = Setting(cost_ratio=10).costs(scenario)
    copy, hop_s, rows = costs.size_bytes[0] * costs.holding, scenario.topology.links[0].delay_s, []
    for reach in range(4):
        throughput = 8 * terms.window / (2 * hop_s * (reach + 0.5))
        for share in 0.1, 1:
            prices = {"accelerator_price": share * copy, "server_price": 0.2 * copy}
            asked = terms._replace(throughput=throughput, **prices)
            option, accelerated = within_reach(costs, asked, placed.cached)
            caches, more = option.cached.any(axis=0), f"{option.total / placed.total - 1:.0%}"
            places = (_places(scenario, nodes) for nodes in (caches, accelerated))
            rows.append([str(reach), f"{share:g}", *places, more])
    return Table(
        "Figure 10: accelerators at Y = 10. A new server costs a fifth of a copy",
        [
            "Links within reach",
            "Accelerator's price, in copies",
            "Caches",
            "Accelerators",
            "More cost",
        ],
        rows,
        labels=2,
    )
