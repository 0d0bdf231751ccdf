"""CAD as its paper states it: an OR-Tools min-cost flow for each way to serve each demand.

It makes the choices that docs/planners.md lists, with none of the planner's code. It keeps the
loads alone, and builds no plan.
"""

import numpy as np
from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

from telcocdn import Scenario
from telcocdn.model.arrays import Bools, Floats, Ints

_UNITS = 10**6


def literal_cad(scenario: Scenario) -> tuple[float, float]:
    """Return the inter-domain bit/s and the MLU."""
    topology, catalog, arcs = scenario.topology, scenario.catalog, scenario.topology.arcs
    order, stored = _fill_sites(scenario)
    load = np.zeros(len(arcs.tail))

    def rank(flow: Floats) -> tuple[float, float, float]:
        return ((load + flow) / arcs.capacity_bps).max(), flow[arcs.is_ingress].sum(), flow.sum()

    for site, place in enumerate(topology.sites):
        cores = place.cores * scenario.max_cpu_utilization * (1 + 1e-9)
        for rep in order[site].tolist():
            rate_bps, master = scenario.demand_bps[site, rep], catalog.master[rep]
            if stored[site, rep] or not rate_bps:
                continue
            sources = [*np.flatnonzero(stored[:, rep]), topology.origin]
            flow = _min_cost_flow(scenario, load, sources, site, rate_bps)
            viewers = rate_bps / catalog.bitrate_bps[rep]
            work = viewers * catalog.cpu_s[rep] / catalog.segment_s
            in_time = catalog.cpu_s[rep] <= scenario.max_transcode_latency_s
            if in_time and cores > 0 and work <= cores and stored[:, master].any():
                holders = list(np.flatnonzero(stored[:, master]))
                master_bps = viewers * catalog.bitrate_bps[master]
                made = np.zeros_like(load)
                if not stored[site, master]:
                    made = _min_cost_flow(scenario, load, holders, site, master_bps)
                if made is not None and (flow is None or rank(made) < rank(flow)):
                    flow, cores = made, cores - work
            if flow is None:
                load[topology.arcs_along(topology.shortest_path(topology.origin, site))] += rate_bps
            else:
                load += flow
    utilization = load / arcs.capacity_bps
    return load[arcs.is_ingress].sum(), utilization[~arcs.is_ingress].max(initial=0)


def _fill_sites(scenario: Scenario) -> tuple[list[Ints], Bools]:
    catalog = scenario.catalog
    costs = [
        [rep.cpu_s for rep in video.representations if rep.cpu_s and rep is not video.master]
        for video in catalog.videos
    ]
    dearest = max((cost for ladder in costs for cost in ladder), default=1)
    of_ladder = np.array([max(ladder, default=dearest) for ladder in costs])[catalog.video]
    effort = np.where(np.isfinite(catalog.cpu_s), catalog.cpu_s, of_ladder)
    value = scenario.demand_bps * effort / catalog.size_bytes
    order = [np.lexsort((-value.sum(axis=0), -here)) for here in value]
    stored, sizes = np.zeros(value.shape, dtype=bool), catalog.size_bytes.tolist()
    for site, place in enumerate(scenario.topology.sites):
        free = place.storage_bytes * (1 + 1e-12)
        for rep in order[site].tolist():
            if sizes[rep] <= free:
                stored[site, rep], free = True, free - sizes[rep]
    return order, stored


def _min_cost_flow(
    scenario: Scenario, load: Floats, sources: list[int], site: int, rate_bps: float
) -> Floats | None:
    arcs, anywhere = scenario.topology.arcs, len(scenario.topology.names)
    free = np.maximum(arcs.capacity_bps * scenario.max_link_utilization - load, 1e-9)
    room = (np.minimum(free / rate_bps, 1) * _UNITS).astype(np.int64)
    price = (1 + arcs.is_ingress) / free
    solver = SimpleMinCostFlow()
    added = solver.add_arcs_with_capacity_and_unit_cost(
        arcs.tail, arcs.head, room, np.ceil(np.minimum(price / price.min(), 1e5) * 1e4).astype(int)
    )
    for source in sources:
        solver.add_arc_with_capacity_and_unit_cost(anywhere, int(source), _UNITS, 0)
    solver.set_node_supply(anywhere, _UNITS)
    solver.set_node_supply(site, -_UNITS)
    if solver.solve() != solver.OPTIMAL:
        return None
    return solver.flows(added) * (rate_bps / _UNITS)
