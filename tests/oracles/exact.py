"""The least inter-domain traffic of a small scenario, as one mixed-integer program.

It is written from the rules in docs/plans.md, and shares no code with the planners.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import coo_array

from telcocdn import Scenario
from tests.oracles.routers import network_shares


class Exact(NamedTuple):
    best_bps: float
    """Infinite if no plan was found that keeps every limit."""
    bound_bps: float


class _Program:
    """A row is a sum that may not exceed its limit, or must equal it."""

    def __init__(self) -> None:
        self.limits: dict[Hashable, tuple[float, float]] = defaultdict(lambda: (-np.inf, 0.0))
        self._columns: list[tuple[float, bool, Mapping[Hashable, float]]] = []

    def add(self, rows: Mapping[Hashable, float], cost: float = 0, binary: bool = False) -> None:
        self._columns.append((cost, binary, rows))

    def solve(self, seconds: float) -> tuple[float, float]:
        costs, binary, columns = zip(*self._columns, strict=True)
        numbers: dict[Hashable, int] = {}
        rows, cols, values = zip(
            *(
                (numbers.setdefault(row, len(numbers)), column, value)
                for column, entries in enumerate(columns)
                for row, value in entries.items()
            ),
            strict=True,
        )
        low, high = zip(*(self.limits[row] for row in numbers), strict=True)
        result = milp(
            costs,
            constraints=LinearConstraint(coo_array((values, (rows, cols))), low, high),
            integrality=binary,
            bounds=Bounds(0, np.where(binary, 1, np.inf)),
            options={"time_limit": seconds},
        )
        return (np.inf, 0.0) if result.x is None else (result.fun, result.mip_dual_bound)


def solve_exactly(scenario: Scenario, seconds: float) -> Exact:
    topology, catalog, program = scenario.topology, scenario.catalog, _Program()
    sites, origin = range(topology.origin), topology.origin
    unit_bps = scenario.demand_bps.mean()
    sends: dict[tuple[int, int], list[Hashable]] = defaultdict(list)
    fixed = network_shares(scenario)

    def carried(src: int, dst: int, rate: float) -> Counter[Hashable]:
        if (src, dst) not in fixed:
            return Counter({("flow", dst, src): rate})
        index = topology.arcs.index
        return Counter({("link", index[hop]): rate * part for hop, part in fixed[src, dst].items()})

    for site, rep in np.argwhere(scenario.demand_bps > 0).tolist():
        rate, served = scenario.demand_bps[site, rep] / unit_bps, ("served", site, rep)
        program.limits[served] = 1, 1
        program.add({served: 1, **carried(origin, site, rate)}, cost=rate)
        for source in sites:
            held = "held", source, site, rep
            sends[source, rep].append(held)
            program.add({served: 1, held: 1, **carried(source, site, rate)})
        if catalog.cpu_s[rep] > scenario.max_transcode_latency_s:
            continue
        master, viewers = catalog.master[rep], rate / catalog.bitrate_bps[rep]
        cores = viewers * unit_bps * catalog.cpu_s[rep] / catalog.segment_s
        # On fixed routes, the origin's master can be worth a stop that leads around a full link.
        for source in range(origin + bool(fixed)):
            held = "master held", source, site, rep
            if source != origin:
                sends[source, master].append(held)
            for worker in sites:
                master_rate = viewers * catalog.bitrate_bps[master]
                rows = carried(source, worker, master_rate) + carried(worker, site, rate)
                rows.update({served: 1, held: source != origin, ("cores", worker): cores})
                program.add(rows, cost=master_rate * (source == origin))

    for (source, rep), held_rows in sends.items():
        size = catalog.size_bytes[rep] / catalog.size_bytes.mean()
        program.add({("storage", source): size, **dict.fromkeys(held_rows, -1)}, binary=True)
    for number, place in enumerate(topology.sites):
        program.limits["storage", number] = 0, place.storage_bytes / catalog.size_bytes.mean()
        program.limits["cores", number] = 0, place.cores * scenario.max_cpu_utilization

    # What a node sends towards a site leaves it by its links, with all that it passes on.
    for site, ((tail, head), arc) in product(sites, topology.arcs.index.items()):
        usable = topology.arcs.capacity_bps[arc] * scenario.max_link_utilization
        program.limits["link", arc] = 0, (usable - topology.background_bps[arc]) / unit_bps
        program.limits["flow", site, site] = -np.inf, np.inf
        if tail != site:
            program.limits["flow", site, tail] = 0, 0
            program.add({("flow", site, tail): -1, ("flow", site, head): 1, ("link", arc): 1})
    best, bound = program.solve(seconds)
    return Exact(best * unit_bps, bound * unit_bps)
