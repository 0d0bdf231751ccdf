"""A virtual-cache study: the cost of each placement method, and the files that report it."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from telcocdn.dimensioning.sized import Base, money
from telcocdn.dimensioning.virtual.rivals import cheapest, whole_machines
from telcocdn.errors import InputError
from telcocdn.formats.io.documents import write_text
from telcocdn.formats.result_tables import Row, csv_text
from telcocdn.model.arrays import Bools
from telcocdn.model.leases import Leases, Room, with_grace
from telcocdn.model.scenario import Scenario
from telcocdn.model.units import LONG_TIME, SIZE
from telcocdn.planners import find_planner
from telcocdn.planners.vcache.accelerators import bring_within_reach, out_of_reach
from telcocdn.planners.vcache.costs import Bill, Costs, Order, Terms
from telcocdn.planners.vcache.placement import place
from telcocdn.report.lines import bar_figure
from telcocdn.report.page import ReportFigure, Table, write_page
from telcocdn.report.style import styled
from telcocdn.report.tables import percent

ORDERS: tuple[Order, ...] = "a", "b", "c"


class Option(NamedTuple):
    """One candidate placement of caches, with its network, storage and equipment costs."""

    cached: Bools
    bill: Bill
    equipment: float = 0.0

    @property
    def total(self) -> float:
        return sum(self.bill) + self.equipment


def terms_of(scenario: Scenario) -> Terms:
    options = find_planner(scenario, "vcache").keywords
    if options.keys() != set(Terms._fields):
        raise InputError("planners.vcache: must be that planner's options; drop `use`")
    return Terms(**options)


def _room(costs: Costs, leases: Leases | None) -> Room:
    """Return the limits on a placement: only leases, since storage is what the study sizes."""
    room = Room.unlimited(*costs.requests.shape)
    return Room(room.free, with_grace(leases.limit_bytes), leases.owner) if leases else room


def compare(costs: Costs, order: Order, leases: Leases | None = None) -> dict[str, Option]:
    def option(cached: Bools) -> Option:
        return Option(cached, costs.bill(cached))

    machines, bill = whole_machines(costs)
    options = {
        "origin only": option(np.zeros(costs.requests.shape, bool)),
        "vCDN": Option(np.outer(costs.requests.any(axis=1), machines), bill),
        **{f"order {each}": option(place(costs, each, _room(costs, leases))) for each in ORDERS},
        "vcache": option(place(costs, order, _room(costs, leases))),
    }
    return options if (best := cheapest(costs)) is None else options | {"exhaustive": option(best)}


def within_reach(
    costs: Costs, terms: Terms, cached: Bools, leases: Leases | None = None
) -> tuple[Option, Bools]:
    """Return a placement that has the required throughput, and the nodes with accelerators."""
    cached, room = cached.copy(), _room(costs, leases)
    np.subtract.at(room.unspent, room.owner, costs.size_bytes * cached.sum(axis=1))
    accelerated, opened = bring_within_reach(costs, terms, cached, room)
    equipment = terms.accelerator_price * accelerated.sum() + terms.server_price * opened.sum()
    return Option(cached, costs.bill(cached), float(equipment)), accelerated


def write_study(folder: Path, base: Base) -> tuple[list[Table], list[str], Path]:
    """Return the tables, the notes and the page."""
    scenario, terms = base.scenario, terms_of(base.scenario)
    costs, names = Costs.of(scenario, terms), scenario.topology.names
    options = compare(costs, terms.order, leases := Leases.of(scenario))
    first = options["vcache"].cached
    chosen, accelerated = within_reach(costs, terms, first, leases)
    if terms.throughput:
        options["vcache, with the throughput"] = chosen
    slow = out_of_reach(costs, terms)[costs.sources(first), np.arange(len(names) - 1)]
    too_far = (slow & (costs.requests > 0)).sum(axis=0)

    storage, usual = (costs.size_bytes @ chosen.cached).tolist(), options["origin only"].total
    choices: list[Row] = [
        {"choice": name, "copies": int(option.cached.sum())}
        | {f"{part}_cost": amount for part, amount in option.bill._asdict().items()}
        | {"equipment_cost": option.equipment, "total_cost": option.total}
        for name, option in options.items()
    ]
    sites: list[Row] = [
        {"site": names[site], "copies": int(chosen.cached[:, site].sum()), "storage_bytes": size}
        | {"too_far": bool(too_far[site]), "accelerator": bool(accelerated[site])}
        for site, size in enumerate(storage)
    ]
    write_text(folder / "choices.csv", csv_text(choices))
    write_text(folder / "sites.csv", csv_text(sites))
    base.write_sized(storage)

    holding = LONG_TIME.rounded(terms.holding_time or scenario.planning.period_s)
    tables = [_choice_table(choices, usual, holding), _site_table(sites)]
    notes = ["The origin needs an accelerator too."] * bool(accelerated[-1])
    notes += ["There are too many placements to try them all."] * ("exhaustive" not in options)
    notes += ["The vCDN and the exhaustive minimum ignore leases."] * bool(scenario.tenants)
    parts = {n: [row[f"{n}_cost"] for row in choices] for n in ("network", "storage", "equipment")}
    with styled():
        figure = bar_figure(list(options), parts, "Cost")
        exhibits = [ReportFigure("costs", "Cost of each choice", f"Over {holding}.", figure)]
        page = write_page(folder, "Virtual caches", notes=notes, tables=tables, exhibits=exhibits)
    return tables, notes, page


def _choice_table(rows: list[Row], usual: float, holding: str) -> Table:
    parts = "network", "storage", "equipment", "total"
    return Table(
        f"Money in {holding}",
        ["Choice", "Copies", *map(str.capitalize, parts), "Saving"],
        [
            [
                row["choice"],
                f"{row['copies']:,}",
                *(money(row[f"{part}_cost"]) for part in parts),
                percent(usual - row["total_cost"], usual),
            ]
            for row in rows
        ],
    )


def _site_table(rows: list[Row]) -> Table:
    return Table(
        "What to buy, by vcache",
        ["Site", "Copies", "Storage", "Too far", "Accelerator"],
        [
            [
                row["site"],
                f"{row['copies']:,}",
                SIZE.rounded(row["storage_bytes"]),
                *("yes" if row[name] else "-" for name in ("too_far", "accelerator")),
            ]
            for row in rows
        ],
    )
