"""The rules that a plan must keep."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import networkx as nx
import numpy as np

from telcocdn.model.leases import stored_by_owner
from telcocdn.model.loads import SLACK, compute_loads, unrouted_pairs
from telcocdn.model.plan import NOWHERE, Plan
from telcocdn.model.scenario import Scenario
from telcocdn.model.units import SIZE, TIME


def find_faults(scenario: Scenario, plan: Plan) -> list[str]:
    """Return each broken rule. An overloaded link is none: plans report it and carry on."""
    # Loads mean nothing until ways and paths do.
    return structure_faults(scenario, plan) or list(_limit_faults(scenario, plan))


def structure_faults(scenario: Scenario, plan: Plan) -> list[str]:
    """Return the faults of ways and paths, which hold whatever the demand."""
    names, links = scenario.topology.names, scenario.topology.arcs.index
    faults = list(_way_faults(scenario, plan))
    for circle in nx.simple_cycles(nx.DiGraph(list(plan.parents.items()))):
        faults.append(f"site {names[min(circle)]}: its parents lead back to it")
    if plan.parents and plan.cooperative:
        faults.append("a plan is either cooperative or has parents")
    for (src, dst), paths in plan.routes.items():
        named = [([names[node] for node in via], share) for via, share in paths]
        faults += route_faults(names[src], names[dst], named)
        faults += [
            f"route {names[src]} to {names[dst]}: there is no link from {names[a]} to {names[b]}"
            for via, _ in paths
            for a, b in pairwise(via)
            if (a, b) not in links
        ]
    return faults


def route_faults(src: str, dst: str, paths: Sequence[tuple[Sequence[str], float]]) -> Iterator[str]:
    """Check what can be told of a route without the topology."""
    place = f"route {src} to {dst}"
    if abs(sum(share for _, share in paths) - 1) > SLACK or any(s < 0 for _, s in paths):
        yield f"{place}: shares must be positive and add up to 1"
    for via, _ in paths:
        if len(via) < 2 or (via[0], via[-1]) != (src, dst):
            yield f"{place}: the path {list(via)} must start at {src} and end at {dst}"
    hops = [hop for via, _ in paths for hop in pairwise(via)]
    if not nx.is_directed_acyclic_graph(nx.DiGraph(hops)):
        yield f"{place}: the paths together form a loop"


def _way_faults(scenario: Scenario, plan: Plan) -> Iterator[str]:
    catalog, ways, names = scenario.catalog, plan.ways, scenario.topology.names
    rep = ways.representation
    made = ways.transcode_at != NOWHERE
    needed = np.where(made, catalog.master[rep], rep)
    held = np.vstack([plan.stored, np.ones(len(catalog), dtype=bool)])
    _, group = np.unique(ways.site * len(catalog) + rep, return_inverse=True)
    total = np.bincount(group, weights=ways.share)[group]

    def place(row: int) -> str:
        return f"site {names[ways.site[row]]}, {catalog.keys[rep[row]]}"

    unsound = np.flatnonzero(~(abs(total - 1) <= SLACK) | (ways.share < 0)).tolist()
    for where in dict.fromkeys(map(place, unsound)):
        yield f"{where}: shares must be positive and add up to 1"
    for row in np.flatnonzero(~held[ways.source, needed]).tolist():
        yield f"{place(row)}: {names[ways.source[row]]} does not store {catalog.keys[needed[row]]}"
    too_slow = made & (catalog.cpu_s[rep] > scenario.max_transcode_latency_s)
    for row in np.flatnonzero(too_slow).tolist():
        if np.isinf(catalog.cpu_s[rep[row]]):
            yield f"{place(row)}: cannot be transcoded, as it is a master or has no cpu cost"
        else:
            limit = TIME.rounded(scenario.max_transcode_latency_s)
            yield f"{place(row)}: one segment takes longer to transcode than the limit of {limit}"


def _limit_faults(scenario: Scenario, plan: Plan) -> Iterator[str]:
    names, loads = scenario.topology.names, compute_loads(scenario, plan)
    for src, dst in unrouted_pairs(plan, loads):
        yield f"route {names[src]} to {names[dst]}: missing, though the pair exchanges traffic"
    for number, site in enumerate(scenario.topology.sites):
        used = loads.stored_bytes[number] + plan.lru_bytes.get(number, 0)
        if used > site.storage_bytes * (1 + SLACK):
            have = SIZE.rounded(site.storage_bytes)
            yield f"site {site.name}: needs {SIZE.rounded(used)} of storage and has {have}"
        usable = site.cores * scenario.max_cpu_utilization
        if loads.cores[number] > usable * (1 + SLACK):
            yield f"site {site.name}: needs {loads.cores[number]:.3g} cores and may use {usable:g}"
    held = stored_by_owner(scenario, plan).sum(axis=0) if scenario.tenants else ()
    for tenant, used in zip(scenario.tenants, held, strict=False):
        if used > tenant.lease_bytes * (1 + SLACK):
            have = SIZE.rounded(tenant.lease_bytes)
            yield f"tenant {tenant.name}: holds {SIZE.rounded(used)} and has leased {have}"
