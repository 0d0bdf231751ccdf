"""The load that a plan puts on links, processors and disks under the scenario's demand."""

from dataclasses import dataclass, replace

import numpy as np

from telcocdn.model.arrays import Floats
from telcocdn.model.channels import Tree
from telcocdn.model.plan import NOWHERE, Plan, WeightedPath
from telcocdn.model.routing import split_routes
from telcocdn.model.scenario import Scenario
from telcocdn.progress import announced

SLACK = 1e-4
"""Shares and limits hold to this relative error."""


@dataclass(frozen=True, eq=False)
class Loads:
    """The traffic, link utilization, CPU use and storage use that result from a plan."""

    traffic_bps: Floats
    """The video traffic, indexed by sending and receiving node."""
    utilization: Floats
    """By arc of the topology, with the background traffic and the live channels."""
    cores: Floats
    stored_bytes: Floats
    bps_by_source: dict[str, float]
    interdomain_bps: float
    mlu: float
    """The highest utilization of a link inside the ISP."""
    overloaded: dict[tuple[int, int], float]
    """The utilization of each arc that exceeds the scenario's `max_link_utilization`."""
    live_bps: Floats
    """By arc, the traffic of the live channels, which `interdomain_bps` leaves out."""
    live_bytes: Floats
    """By site, the storage that is set aside for them."""


def compute_loads(scenario: Scenario, plan: Plan) -> Loads:
    topology, catalog, ways = scenario.topology, scenario.catalog, plan.ways
    nodes, origin = len(topology.names), topology.origin
    missing = np.where(plan.stored, 0.0, scenario.demand_bps)
    rate = missing[ways.site, ways.representation] * ways.share
    missing[ways.site, ways.representation] = 0

    made = ways.transcode_at != NOWHERE
    worker, made_rep = ways.transcode_at[made], ways.representation[made]
    viewers = rate[made] / catalog.bitrate_bps[made_rep]
    cpu_s = np.nan_to_num(catalog.cpu_s[made_rep], posinf=0)
    cores = np.zeros(origin)
    np.add.at(cores, worker, viewers / catalog.segment_s * cpu_s)

    traffic = np.zeros((nodes, nodes))
    traffic[origin, :origin] = missing.sum(axis=1)
    np.add.at(traffic, (np.where(made, ways.transcode_at, ways.source), ways.site), rate)
    master_bps = viewers * catalog.bitrate_bps[catalog.master[made_rep]]
    np.add.at(traffic, (ways.source[made], worker), master_bps)
    np.fill_diagonal(traffic, 0)

    arcs = topology.arcs
    load = [0.0] * len(arcs.tail)
    for pair, paths in plan.routes.items():
        for via, share in paths if (pair_bps := float(traffic[pair])) else ():
            for arc in topology.arcs_along(via):
                load[arc] += pair_bps * share
    live_bps, live_bytes = _live_loads(scenario, plan)
    utilization = topology.utilization(np.array(load) + live_bps)
    limit = scenario.max_link_utilization * (1 + SLACK)

    return Loads(
        traffic_bps=traffic,
        utilization=utilization,
        cores=cores,
        stored_bytes=plan.stored @ catalog.size_bytes,
        bps_by_source={
            "local": float(scenario.demand_bps[plan.stored].sum()),
            "peer": float(rate[~made & (ways.source != origin)].sum()),
            "transcoded": float(rate[made].sum()),
            "origin": float(missing.sum() + rate[~made & (ways.source == origin)].sum()),
        },
        interdomain_bps=float(traffic[origin].sum()),
        mlu=float(utilization[~arcs.is_ingress].max(initial=0)),
        overloaded={
            arc: float(utilization[number])
            for arc, number in arcs.index.items()
            if utilization[number] > limit
        },
        live_bps=live_bps,
        live_bytes=live_bytes,
    )


def _live_loads(scenario: Scenario, plan: Plan) -> tuple[Floats, Floats]:
    """Return the channels' traffic by arc when all audiences watch, and their storage by site."""
    topology = scenario.topology
    load_bps, room_bytes = np.zeros(len(topology.arcs.tail)), np.zeros(topology.origin)
    for channel in scenario.channels:
        watched = channel.most_watched(topology.origin, scenario.viewing.abr)
        watching = np.flatnonzero(watched.viewers_bps).tolist()
        tree = plan.channels.get(channel.name, Tree()).reaching(topology, watching)
        feeds_bps = tree.feeds_bps(watched)
        for site, parent in tree.parents.items():
            room_bytes[site] += tree.room_bytes.get(site, 0)
            paths = plan.routes.get((parent, site)) or [(topology.shortest_path(parent, site), 1.0)]
            for via, share in paths:
                load_bps[topology.arcs_along(via)] += feeds_bps[site] * share
    return load_bps, room_bytes


def unrouted_pairs(plan: Plan, loads: Loads) -> list[tuple[int, int]]:
    """Return the pairs of nodes that exchange traffic and have no route."""
    pairs = [(src, dst) for src, dst in np.argwhere(loads.traffic_bps > 0).tolist()]
    return [pair for pair in pairs if pair not in plan.routes]


def with_default_routes(scenario: Scenario, plan: Plan) -> Plan:
    """Impose the network's fixed routes, and give the shortest path to other unrouted traffic.

    A route that the network splits is listed even without planned traffic, because whatever a plan
    does not foresee takes the shortest path unless the pair has a route.
    """
    rules = scenario.routing.by_sender(scenario.topology)
    chosen = {pair: paths for pair, paths in plan.routes.items() if rules[pair[0]] == "planned"}
    plan = replace(plan, routes={**chosen, **split_routes(scenario.topology, scenario.routing)})
    unrouted = unrouted_pairs(plan, compute_loads(scenario, plan))
    defaults = {
        pair: (WeightedPath(scenario.topology.shortest_path(*pair), 1.0),)
        for pair in announced("Finding default routes", unrouted)
    }
    return replace(plan, routes={**plan.routes, **defaults})
