"""Validation of plans: their types and shapes, their ways and routes, and their limits."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import pairwise
from numbers import Integral, Real

import networkx as nx
import numpy as np

from telcocdn.model.delivery import ORIGIN
from telcocdn.model.flows import has_cycle
from telcocdn.model.leases import stored_by_owner
from telcocdn.model.loads import SLACK, compute_loads, unrouted_pairs
from telcocdn.model.plan import NOWHERE, Plan, Pool, Prices, Way, Ways
from telcocdn.model.scenario import Scenario
from telcocdn.model.units import SIZE, TIME
from telcocdn.progress import announced


def find_violations(scenario: Scenario, plan: Plan) -> list[str]:
    """Return a message for each broken rule. Overloaded links are allowed: plans report them."""
    # Loads can be computed only if the ways and paths are valid.
    return structure_violations(scenario, plan) or list(_limit_violations(scenario, plan))


def structure_violations(scenario: Scenario, plan: Plan) -> list[str]:
    """Return the errors in ways and paths, which do not depend on the demand."""
    names, links = scenario.topology.names, scenario.topology.arcs.index
    violations = list(_way_violations(scenario, plan))
    for circle in nx.simple_cycles(nx.DiGraph(list(plan.parents.items()))):
        violations.append(f"site {names[min(circle)]}: its parents lead back to it")
    if plan.parents and plan.cooperative:
        violations.append("a plan is either cooperative or has parents")
    if plan.pool is not None and (plan.cooperative or plan.parents or plan.stored.any()):
        violations.append("a plan with a pool is not cooperative, and has no parents or copies")
    if plan.prices is not None and (not plan.cooperative or plan.holding_s):
        violations.append("a plan with prices is cooperative, and has no holding time")
    for (src, dst), paths in announced("Checking the routes", plan.routes.items()):
        named = [([names[node] for node in via], share) for via, share in paths]
        violations += route_violations(names[src], names[dst], named)
        violations += [
            f"route {names[src]} to {names[dst]}: there is no link from {names[a]} to {names[b]}"
            for via, _ in paths
            for a, b in pairwise(via)
            if (a, b) not in links
        ]
    return violations


def tree_violations(
    channel: str, parents: Mapping[str, str], holders: Collection[str]
) -> Iterator[str]:
    """Yield the errors in a channel's tree, which is given by the names of its sites."""
    for site, parent in parents.items():
        if parent != ORIGIN and parent not in holders:
            yield f"channel {channel}, site {site}: its parent {parent} has no room for the channel"
    if has_cycle(parents.items()):
        yield f"channel {channel}: its parents form a loop"


def route_violations(
    src: str, dst: str, paths: Sequence[tuple[Sequence[str], float]]
) -> Iterator[str]:
    """Yield the errors in a route that can be found without the topology."""
    place = f"route {src} to {dst}"
    if abs(sum(share for _, share in paths) - 1) > SLACK or any(s < 0 for _, s in paths):
        yield f"{place}: shares must be positive and add up to 1"
    for via, _ in paths:
        if len(via) < 2 or (via[0], via[-1]) != (src, dst):
            yield f"{place}: the path {list(via)} must start at {src} and end at {dst}"
    is_simple = len(paths) == 1 and len(set(paths[0][0])) == len(paths[0][0])
    if not is_simple and has_cycle([hop for via, _ in paths for hop in pairwise(via)]):
        yield f"{place}: the paths together form a loop"


def _way_violations(scenario: Scenario, plan: Plan) -> Iterator[str]:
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


def _limit_violations(scenario: Scenario, plan: Plan) -> Iterator[str]:
    names, loads = scenario.topology.names, compute_loads(scenario, plan)
    for src, dst in unrouted_pairs(plan, loads):
        yield f"route {names[src]} to {names[dst]}: missing, though the pair exchanges traffic"
    for number, site in enumerate(scenario.topology.sites):
        used = loads.stored_bytes[number] + plan.lru_bytes.get(number, 0) + loads.live_bytes[number]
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


def shape_violations(scenario: Scenario, plan: object) -> Iterator[str]:
    """Yield the errors in a plan's types, array shapes and index ranges.

    Run this check first: the simulator uses a plan's numbers as indices without checking bounds.
    """
    if not isinstance(plan, Plan):
        yield f"expected a Plan, not {type(plan).__name__}"
        return
    sites, reps = scenario.demand_bps.shape
    if not _is_array(plan.stored, "b", (sites, reps)):
        yield f"stored: expected a NumPy array of {sites} × {reps} booleans"
    elif plan.on_demand is not None and (
        not _is_array(plan.on_demand, "b", (sites, reps)) or (plan.on_demand & ~plan.stored).any()
    ):
        yield "on_demand: expected None, or an array like stored that marks some of its copies"
    bound = plan.lower_bound_bps
    if bound is not None and not (isinstance(bound, Real) and 0 <= float(bound) < np.inf):
        yield "lower_bound_bps: expected None, or a finite number of 0 or more"
    holding = plan.holding_s
    if holding is not None and not (isinstance(holding, Real) and 0 < float(holding) < np.inf):
        yield "holding_s: expected None, or a finite number above 0"
    yield from _way_shape_violations(plan.ways, sites, reps)
    yield from _area_violations(plan, sites)
    if not isinstance(plan.lru_bytes, Mapping) or not all(
        _is_below(site, sites) and isinstance(size, Real) and float(size) >= 0
        for site, size in plan.lru_bytes.items()
    ):
        yield f"lru_bytes: expected site numbers from 0 to {sites - 1}, each with 0 bytes or more"
    if not isinstance(plan.parents, Mapping) or not all(
        _is_below(site, sites) for pair in plan.parents.items() for site in pair
    ):
        yield f"parents: expected site numbers from 0 to {sites - 1}, each with another"
    if not isinstance(plan.figures, Mapping) or not all(
        isinstance(name, str) and isinstance(value, Real) and abs(float(value)) < np.inf
        for name, value in plan.figures.items()
    ):
        yield "figures: expected names, each with a finite number"
    if not _are_routes(plan.routes, sites):
        yield (
            "routes: expected (sender, receiver) pairs, each with WeightedPaths, "
            f"in node numbers from 0 to {sites}"
        )


def _area_violations(plan: Plan, sites: int) -> Iterator[str]:
    pool, prices = plan.pool, plan.prices
    if not isinstance(plan.eviction, str):
        yield "eviction: expected the name of an eviction policy"
    if not (isinstance(plan.half_life_s, Real) and 0 < float(plan.half_life_s) < np.inf):
        yield "half_life_s: expected a finite number above 0"
    if pool is not None and not (isinstance(pool, Pool) and 0 <= pool.front < 1):
        yield "pool: expected None, or the pool of a plan by `hashed`"
    if prices is not None and not (
        isinstance(prices, Prices)
        and _is_array(prices.link, "f", (sites + 1, sites))
        and _is_array(prices.core, "f", (sites,))
        and all((each >= 0).all() for each in (prices.link, prices.core))
        and (prices.link[-1] > 0).all()
        and np.isfinite(prices.link).all()
    ):
        yield "prices: expected None, or the prices of a plan by `joint` for the same sites"


def _way_shape_violations(ways: object, sites: int, reps: int) -> Iterator[str]:
    if not isinstance(ways, Ways) or not all(
        _is_array(getattr(ways, name), "f" if name == "share" else "i", (np.size(ways.site),))
        for name in Way._fields
    ):
        yield "ways: expected Ways, such as Ways.of([Way(site, representation, source)])"
        return
    for name, least, most in [
        ("site", 0, sites - 1),
        ("representation", 0, reps - 1),
        ("source", 0, sites),
        ("transcode_at", NOWHERE, sites - 1),
    ]:
        column = getattr(ways, name)
        for wrong in column[(column < least) | (column > most)][:1]:
            yield f"ways: {name} must be from {least} to {most}, not {wrong}"


def _are_routes(routes: object, sites: int) -> bool:
    try:
        return isinstance(routes, Mapping) and all(
            _is_below(src, sites + 1)
            and _is_below(dst, sites + 1)
            and all(
                isinstance(path.share, Real) and all(_is_below(n, sites + 1) for n in path.via)
                for path in paths
            )
            for (src, dst), paths in routes.items()
        )
    except (AttributeError, TypeError, ValueError):
        return False


def _is_array(value: object, kind: str, shape: tuple[int, ...]) -> bool:
    return isinstance(value, np.ndarray) and (value.dtype.kind, value.shape) == (kind, shape)


def _is_below(number: object, count: int) -> bool:
    return isinstance(number, (int, Integral)) and 0 <= int(number) < count
