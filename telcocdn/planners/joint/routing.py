"""Conversion of the linear program's flows to a few paths, with weights that switches support."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csc_array, hstack

from telcocdn.model.arrays import Bools, Floats, Ints
from telcocdn.model.plan import Routes, WeightedPath
from telcocdn.model.topology import Topology
from telcocdn.model.weights import whole_slots
from telcocdn.planners.joint.dual_prices import DualPrices
from telcocdn.planners.joint.offers import Offers
from telcocdn.planners.joint.problem import Problem
from telcocdn.planners.joint.program import FlowVariables, pair_traffic, sparse

MAX_PATHS = 4
MANY_SITES = 200

_DETOURS = 2500
_NOISE = 1e-6


def open_arcs(problem: Problem, duals: DualPrices) -> Bools:
    """Mark, by receiving site and arc, the cheapest paths and the cheapest detours from them.

    On a small network that is every arc. On a large one, every arc would take the linear program
    longer than all the rest. An arc that only fixed routes can use is never open.
    """
    senders = problem.fixed.senders
    closed = senders[-1] & (problem.is_ingress | senders.all())
    via = duals.by_kind()[2]["quoted"] + duals.distance[problem.head].T
    with np.errstate(divide="ignore"):
        detour = np.where(closed, np.inf, via / duals.distance[problem.tail].T)
    allowed = np.arange(len(problem.tail)) == duals.onward[problem.tail].T
    allowed.flat[np.argsort(np.where(allowed, np.inf, detour), axis=None)[:_DETOURS]] = True
    usable: Bools = allowed & np.isfinite(detour)
    return usable


def free_flow(problem: Problem, allowed: Bools) -> FlowVariables:
    """Return a carrier for each open arc and receiving site, so that traffic finds its paths.

    The carriers of the fixed routes come after these.
    """
    sites, (site, arc) = len(problem.cores), np.nonzero(allowed)
    # A site whose own traffic has a fixed route passes on the origin's in rows of their own.
    apart = problem.fixed.senders & ~problem.fixed.senders[-1]
    row = (np.arange(sites + 1) + (sites + 1) * apart) * sites
    shape = row.max() + sites, len(arc)

    def touching(node: Ints) -> Any:
        away = np.flatnonzero(node != site)
        return sparse(row[node[away]] + site[away], away, 1, shape)

    pairs = touching(problem.tail[arc]) - touching(problem.head[arc])
    arcs = sparse(arc, np.arange(len(arc)), 1, (len(problem.tail), len(arc)))
    return _with_fixed(problem, FlowVariables(pairs, arcs))


def along(problem: Problem, topology: Topology, routes: Routes) -> FlowVariables:
    """Return a carrier for each of these routes, and then for each fixed one."""
    sites = topology.origin
    hops = [
        (arc, number, share)
        for number, paths in enumerate(routes.values())
        for via, share in paths
        for arc in topology.arcs_along(via)
    ]
    arc, route, share = map(np.array, zip(*hops, strict=True))
    pair = np.array([src * sites + dst for src, dst in routes])
    pairs = sparse(pair, np.arange(len(pair)), 1, ((sites + 1) * sites, len(pair)))
    arcs = sparse(arc, route, share, (len(problem.tail), len(pair)))
    return _with_fixed(problem, FlowVariables(pairs, arcs))


def _with_fixed(problem: Problem, chosen: FlowVariables) -> FlowVariables:
    fixed = problem.fixed
    if not len(pair := np.flatnonzero(np.diff(fixed.first))):
        return chosen
    pairs = sparse(pair, np.arange(len(pair)), 1, (chosen.pairs.shape[0], len(pair)))
    arcs = csc_array(
        (fixed.share, fixed.arc, fixed.first), (len(problem.tail), len(fixed.first) - 1)
    )
    return FlowVariables(
        hstack([chosen.pairs, pairs], "csr"), hstack([chosen.arcs, arcs[:, pair]], "csr")
    )


def cheapest_routes(problem: Problem, duals: DualPrices, offers: Offers) -> Routes:
    """Return a route for every pair whose route is not fixed.

    On a large network, only the pairs that some offer needs get one.
    """
    sites, routes = len(problem.cores), {}
    ahead = problem.head[duals.onward].tolist()
    free = ~np.eye(sites + 1, sites, dtype=bool) & ~problem.fixed.senders[:, None]
    if sites > MANY_SITES:
        free &= np.diff(pair_traffic(problem, offers).indptr).reshape(free.shape) > 0
    for src, dst in np.argwhere(free).tolist():
        via = [src]
        while via[-1] != dst:
            via.append(ahead[via[-1]][dst])
        routes[src, dst] = (WeightedPath(tuple(via), 1.0),)
    return routes


def split_flows(
    problem: Problem, allowed: Bools, carried_bps: Floats, traffic_bps: Floats
) -> Routes:
    """Split the flow into each site among its senders. The largest go first and split least."""
    sites, routes = len(problem.cores), {}
    by_site = np.zeros(allowed.shape)
    by_site[allowed] = carried_bps[: allowed.sum()]
    for dst, flows in enumerate(by_site):
        out: list[dict[int, float]] = [{} for _ in range(sites + 1)]
        for arc in np.flatnonzero(flows > 0).tolist():
            out[problem.tail[arc]][int(problem.head[arc])] = float(flows[arc])
        sent = np.where(problem.fixed.senders, 0, traffic_bps[dst::sites])
        for src in np.argsort(-sent, kind="stable")[: np.count_nonzero(sent > 0)].tolist():
            if paths := tuple(_peel(out, src, dst, float(sent[src]))):
                routes[src, dst] = paths
    return routes


def _peel(out: list[dict[int, float]], src: int, dst: int, bps: float) -> Iterable[WeightedPath]:
    left = bps
    while left > bps * _NOISE:
        via, amount = [src], left
        while via[-1] != dst and out[via[-1]] and len(via) <= len(out):
            head, flow = max(out[via[-1]].items(), key=lambda hop: hop[1])
            via.append(head)
            amount = min(amount, flow)
        if via[-1] != dst or amount <= 0:
            return  # Only the solver's rounding error is left.
        for tail, head in pairwise(via):
            out[tail][head] -= amount
        left -= amount
        yield WeightedPath(tuple(via), amount / bps)


def rounded(routes: Routes, slots: int) -> Routes:
    def round_one(paths: tuple[WeightedPath, ...]) -> tuple[WeightedPath, ...]:
        largest = sorted(paths, key=lambda path: -path.share)[:MAX_PATHS]
        counts = whole_slots([path.share for path in largest], slots)
        return tuple(
            WeightedPath(path.via, count / slots)
            for path, count in zip(largest, counts, strict=True)
            if count
        )

    return {pair: round_one(paths) for pair, paths in routes.items()}
