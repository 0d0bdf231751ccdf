"""The reproduction of Figures 3 to 6 of Katsalis et al.

The paper is "Content Placement in Heterogeneous End-to-End Virtual Networks".
"""

from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from telcocdn.formats.io.documents import check_writable, write_text
from telcocdn.formats.result_tables import csv_text
from telcocdn.progress import Report
from telcocdn.report.columns import PERCENT, Metric
from telcocdn.report.curves import Curves, panels
from telcocdn.report.estimate import Estimate
from telcocdn.report.page import ReportFigure, Table, write_page
from telcocdn.report.style import styled
from telcocdn.reproductions import refuse_varied, refuse_workers
from telcocdn.reproductions.katsalis_study import LITERAL, Setting, compare, paper_scenario
from telcocdn.sweeps.runner import Pool

_POPULARITIES = "uniform", "spatial"
_PLANNERS = "holistic", "greedy", "myopic"
_VARIED = "topology", "hetnet.networks", "hetnet.alpha", "hetnet.popularity"

_Rows = list[dict[str, Any]]


class _Sweep(NamedTuple):
    figure: int
    field: str
    label: str
    values: Sequence[float]

    def settings(self, popularity: str) -> dict[str, Setting]:
        base = Setting(popularity)._asdict()
        return {str(v): Setting._make((base | {self.field: v}).values()) for v in self.values}


_SWEEPS = [
    _Sweep(3, "storage_percent", "Storage (% of the objects)", (0.5, 1, 2, 5, 10)),
    _Sweep(4, "domains", "Domains", (6, 12, 18, 24)),
    _Sweep(5, "networks", "Virtual networks", (10, 30, 50, 70)),
    _Sweep(6, "alpha", "Zipf exponent", (0.3, 0.5, 0.7, 0.9)),
]
_ADVANTAGES = {
    "More net benefit than greedy": ("net_benefit", "greedy", 1, "1.5% to 5%"),
    "More net benefit than myopic": ("net_benefit", "myopic", 1, "8% to 15%"),
    "Fewer iterations than greedy": ("iterations", "greedy", -1, "3% to 15%"),
    "Fewer fetches than greedy": ("fetches", "greedy", -1, "25% to 28%"),
}
# With a tenth of the objects, the larger of these hold more copies than are profitable.
_AMPLE_STORAGE_PERCENT = 2, 10, 25


def reproduce_katsalis(
    folder: Path,
    seeds: Sequence[int],
    overrides: Sequence[str],
    emulation: bool,
    pool: Pool,
    report: Report,
) -> tuple[list[Table], Path]:
    refuse_varied(overrides, _VARIED)
    refuse_workers(pool)
    check_writable(folder / "runs.csv")
    grids = (sweep.settings(kind) for sweep in _SWEEPS for kind in _POPULARITIES)
    study: dict[Setting, _Rows] = {each: [] for grid in grids for each in grid.values()}
    for done, setting in enumerate(study):
        report("Placing", done / len(study))
        scenario = paper_scenario(setting, overrides)
        study[setting], objects = compare(scenario, seeds), len(scenario.catalog.videos)
    rows = [setting._asdict() | row for setting, each in study.items() for row in each]
    write_text(folder / "runs.csv", csv_text(rows))

    report("Placing a tenth of the objects", None)
    sized = {(objects, Setting(kind)): study[Setting(kind)] for kind in _POPULARITIES}
    sized |= _with_fewer_objects(max(objects // 10, 1), overrides, seeds)
    rows = [
        {"objects": count} | setting._asdict() | row
        for (count, setting), each in sized.items()
        for row in each
    ]
    write_text(folder / "literal-greedy.csv", csv_text(rows))

    notes = [f"The workload is synthetic. Random starts for holistic: {len(seeds)}."]
    notes += [f"Changed from the paper: {', '.join(overrides)}."] * bool(overrides)
    tables = [_table(study), _literal_table(sized)]
    with styled():
        exhibits = [exhibit for sweep in _SWEEPS for exhibit in _exhibits(study, sweep)]
        title = "Placement in virtual networks, reproduced"
        return tables, write_page(folder, title, notes=notes, tables=tables, exhibits=exhibits)


def _with_fewer_objects(
    objects: int, overrides: Sequence[str], seeds: Sequence[int]
) -> dict[tuple[int, Setting], _Rows]:
    fewer = [*overrides, f"catalog.videos={objects}"]
    settings = (Setting(kind, size) for size in _AMPLE_STORAGE_PERCENT for kind in _POPULARITIES)
    return {(objects, each): compare(paper_scenario(each, fewer), seeds) for each in settings}


def _values(rows: _Rows, planner: str, figure: str) -> list[float]:
    return [row[figure] for row in rows if row["planner"] == planner]


def _advantage(rows: _Rows, label: str) -> Estimate:
    return _lead(rows, *_ADVANTAGES[label][:3])


def _lead(rows: _Rows, figure: str, rival: str, sign: int) -> Estimate:
    theirs = fmean(_values(rows, rival, figure))
    ours = _values(rows, "holistic", figure)
    return Estimate.of(sign * (value - theirs) / abs(theirs) if theirs else 0 for value in ours)


def _table(study: dict[Setting, _Rows]) -> Table:
    def cell(label: str, popularity: str) -> str:
        means = {each: _advantage(rows, label).mean or 0 for each, rows in study.items()}
        alike = [mean for each, mean in means.items() if each.popularity == popularity]
        return f"{means[Setting(popularity)]:.1%} ({min(alike):.1%} to {max(alike):.1%})"

    return Table(
        "holistic at the base setting, and in brackets over all settings",
        ["", "Paper", *_POPULARITIES],
        [
            [label, claim, *(cell(label, kind) for kind in _POPULARITIES)]
            for label, (*_, claim) in _ADVANTAGES.items()
        ],
    )


def _literal_table(sized: dict[tuple[int, Setting], _Rows]) -> Table:
    def cells(rows: _Rows) -> list[str]:
        (kept,), (filled,) = (_values(rows, name, "fetches") for name in ("greedy", LITERAL))
        shares = [1 - kept / filled if filled else 0]
        shares += [_lead(rows, *lead).mean or 0 for lead in leads.values()]
        return [f"{share:.1%}" for share in shares]

    leads = {
        "More net benefit than greedy": ("net_benefit", "greedy", 1),
        "More than literal greedy": ("net_benefit", LITERAL, 1),
        "Fewer fetches than it": ("fetches", LITERAL, -1),
        "Fewer iterations than it": ("iterations", LITERAL, -1),
    }
    return Table(
        "holistic beside the literal greedy, which fills every domain even at a loss",
        ["Objects, storage", "Popularity", "Room that greedy leaves", *leads],
        [
            [f"{objects:,}, {setting.storage_percent}%", setting.popularity, *cells(rows)]
            for (objects, setting), rows in sized.items()
        ],
        labels=2,
    )


def _exhibits(study: dict[Setting, _Rows], sweep: _Sweep) -> list[ReportFigure]:
    benefits: dict[str, Curves] = {}
    savings: dict[str, Curves] = {}
    for kind in _POPULARITIES:
        at = {value: study[setting] for value, setting in sweep.settings(kind).items()}
        benefits[f"{kind} popularity"] = {
            name: {v: Estimate.of(_values(rows, name, "net_benefit")) for v, rows in at.items()}
            for name in _PLANNERS
        }
        savings[f"{kind} popularity"] = {
            label: {v: _advantage(rows, label) for v, rows in at.items()}
            for label in _ADVANTAGES
            if label.startswith("Fewer")
        }
    caption = "Bars are 95% intervals over the random starts."
    parts = {
        "a": ("net benefit", panels(benefits, sweep.label, Metric("Net benefit"))),
        "b": ("what holistic saves", panels(savings, sweep.label, Metric("Saving", PERCENT))),
    }
    return [
        ReportFigure(
            f"figure-{sweep.figure}{part}", f"Figure {sweep.figure}{part}: {title}", caption, f
        )
        for part, (title, f) in parts.items()
    ]
