"""The linear program that chooses demand shares and routes.

If some copies are left undecided, it becomes a mixed-integer program that also chooses those.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, linprog, milp
from scipy.sparse import block_array, csr_array, eye_array

from telcocdn.model.arrays import Bools, Floats, Ints
from telcocdn.model.loads import SLACK
from telcocdn.model.plan import NOWHERE
from telcocdn.planners.joint.offers import Offers
from telcocdn.planners.joint.problem import (
    CALM_CORES,
    NO_TENANT,
    OVERLOAD_COST,
    Problem,
    capacities,
    excess_bytes,
    full_arcs,
    peak_cost,
)


class FlowVariables(NamedTuple):
    """The program's routing variables, each either a flow on one arc or a whole route.

    A pair of nodes has the number `sender * sites + receiver`.
    """

    pairs: Any
    """A sparse matrix, by pair and carrier: the pair's traffic per unit on the carrier.

    Any rows after those of the pairs must add up to zero.
    """
    arcs: Any
    """A sparse matrix, by arc and carrier: the arc's load per unit on the carrier."""


class Opening(NamedTuple):
    """The copies that the mixed-integer program decides on, and those that are already fixed."""

    open: Bools
    stored: Bools
    """The copies that are fixed as stored."""
    nodes: int
    """How far to branch. Unlike a time limit, this gives the same plan on every machine."""


class Solution(NamedTuple):
    """The program's result: its cost, each offer's share, the flows, and the copies it makes."""

    cost: float
    shares: Floats
    carried_bps: Floats
    overloaded: bool
    made: Bools
    """For each open copy, in the order of `np.nonzero`."""


class Priced(NamedTuple):
    """The linear program's least cost, and what one more unit of each resource would save."""

    cost: float
    multipliers: Floats
    """In the order of `capacities`. Storage and leases have none, as the placement is given."""


def sparse(rows: Ints, columns: Ints, values: Any, shape: tuple[int, int]) -> Any:
    return csr_array((np.broadcast_to(values, len(rows)).astype(float), (rows, columns)), shape)


def pair_traffic(problem: Problem, offers: Offers) -> Any:
    """Return the bit/s of each offer, by pair and offer."""
    sites, made = len(problem.cores), offers.worker != NOWHERE
    last = np.where(made, offers.worker, offers.source)
    sender, receiver = np.append(last, offers.source), np.append(offers.site, last)
    rate_bps, moves = np.append(offers.rate_bps, offers.master_bps), sender != receiver
    column = np.tile(np.arange(len(made)), 2)
    pair, shape = sender * sites + receiver, ((sites + 1) * sites, len(made))
    return sparse(pair[moves], column[moves], rate_bps[moves], shape)


def solve(
    problem: Problem,
    offers: Offers,
    carriers: FlowVariables,
    opening: Opening | None = None,
    seconds: float = np.inf,
) -> Solution | None:
    """Return the cheapest solution found, or None if the time ran out before the first."""
    if not len(offers.group):
        return Solution(
            0.0, np.zeros(0), np.zeros(carriers.arcs.shape[1]), False, np.zeros(0, bool)
        )
    costs, upper, matrix, low, high, unit_bps = _formulate(problem, offers, carriers, opening)
    first = sum(map(len, costs[:4]))
    binary = slice(first, first + (opening.open.sum() if opening else 0))
    integrality = np.zeros(len(upper))
    integrality[binary] = 1
    limits = {"time_limit": max(seconds, 0), "node_limit": opening.nodes if opening else 1}
    result = milp(
        np.concatenate(costs),
        constraints=LinearConstraint(matrix, low, high),
        integrality=integrality,
        bounds=Bounds(0, upper),
        options={**limits, "mip_rel_gap": 2e-3},
    )
    if result.x is None:
        return None
    shares, carried, over, _ = np.split(result.x, np.cumsum([len(each) for each in costs[:3]]))
    whole_bps = problem.usable_bps + problem.background_bps
    overloaded = bool((over > whole_bps / unit_bps * SLACK / 2).any())
    made = result.x[binary] > 0.5
    return Solution(result.fun * unit_bps, shares, carried * unit_bps, overloaded, made)


def shadow_prices(problem: Problem, offers: Offers, carriers: FlowVariables) -> Priced | None:
    """Solve the linear program for its dual, or return None if the solver fails."""
    if not len(offers.group):
        return Priced(0.0, np.zeros(len(capacities(problem))))
    costs, upper, matrix, low, high, unit_bps = _formulate(problem, offers, carriers, None)
    equal, sites, arcs = low == high, len(problem.cores), len(problem.tail)
    result = linprog(
        np.concatenate(costs),
        matrix[~equal],
        high[~equal],
        matrix[equal],
        high[equal],
        np.column_stack([np.zeros(len(upper)), upper]),
    )
    if not result.success:
        return None
    limit, peak, work = np.split(np.maximum(-result.ineqlin.marginals, 0), [arcs, 2 * arcs])
    per_core = work * unit_bps / np.where(problem.cores > 0, problem.cores, np.inf)
    kinds = np.zeros(sites), per_core, limit + peak, np.zeros(len(problem.lease_bytes))
    return Priced(result.fun * unit_bps, np.concatenate(kinds))


class _Program(NamedTuple):
    """The program as the solver takes it, with traffic in multiples of `unit_bps`."""

    costs: list[Floats]
    """For each kind of column."""
    upper: Floats
    matrix: Any
    low: Floats
    high: Floats
    unit_bps: float


def _formulate(
    problem: Problem, offers: Offers, carriers: FlowVariables, opening: Opening | None
) -> _Program:
    unit_bps = problem.demand_bps.sum() / 1e3
    sites, arcs, count = len(problem.cores), len(problem.tail), len(offers.group)
    every, made, usable = np.arange(count), offers.worker != NOWHERE, problem.usable_bps / unit_bps
    workers, inside = offers.worker[made], ~problem.is_ingress
    groups = sparse(offers.group, every, 1, (offers.group.max() + 1, count))
    work = sparse(workers, every[made], offers.cores[made] / problem.cores[workers], (sites, count))
    whole = usable + problem.background_bps / unit_bps
    # A full link would set the peak, and so leave no reason to balance the others.
    background = np.where(full_arcs(problem), 0, problem.background_bps) / unit_bps
    link_peaks = sparse(np.arange(arcs), inside.astype(int), -whole, (arcs, 3))
    core_peak = sparse(np.arange(sites), np.full(sites, 2), -1, (sites, 3))
    traffic = pair_traffic(problem, offers) / -unit_bps
    traffic.resize(carriers.pairs.shape[0], count)

    # Columns: shares, carriers, overloads, and the peaks of ingress links, links and cores.
    rows: list[tuple[list[Any], Any, Any]] = [
        ([groups, None, None, None], 1, 1),
        ([traffic, carriers.pairs, None, None], 0, 0),
        ([None, carriers.arcs, -eye_array(arcs), None], -np.inf, usable),
        ([None, carriers.arcs, None, link_peaks], -np.inf, -background),
        ([work, None, None, core_peak], -np.inf, CALM_CORES),
    ]
    peaks = [
        peak_cost(problem.link_cost, whole[~inside]),
        peak_cost(problem.link_cost, whole[inside]),
        peak_cost(problem.link_cost * problem.bps_per_core / unit_bps, problem.cores),
    ]
    costs = [
        (offers.cost + offers.cores * problem.link_cost * problem.bps_per_core) / unit_bps,
        (problem.link_cost + problem.is_ingress) @ carriers.arcs,
        np.full(arcs, OVERLOAD_COST),
        np.array(peaks),
    ]
    upper = np.full(sum(map(len, costs)), np.inf)
    upper[-1] = 1 - CALM_CORES
    if opening:
        copy_rows, copy_costs = _copy_rows(problem, offers, opening)
        rows = [([*blocks, None], low, high) for blocks, low, high in rows] + copy_rows
        costs.append(copy_costs / unit_bps)
        upper = np.append(upper, np.ones(len(copy_costs)))

    heights = [next(b for b in blocks if b is not None).shape[0] for blocks, _, _ in rows]
    low, high = (
        np.concatenate(
            [np.broadcast_to(row[side], n) for row, n in zip(rows, heights, strict=True)]
        )
        for side in (1, 2)
    )
    matrix = block_array([row[0] for row in rows], format="csr")
    return _Program(costs, upper, matrix, low, high, unit_bps)


def _copy_rows(
    problem: Problem, offers: Offers, opening: Opening
) -> tuple[list[tuple[list[Any], Any, Any]], Floats]:
    """Add a column for each open copy, then one for each representation that may have none."""
    sites, change = len(problem.cores), problem.change
    rep, site = np.nonzero(opening.open)
    lone = np.flatnonzero(~opening.stored[rep].any(axis=1) & (change.first_copy[rep] != 0))
    lone_reps, flag = np.unique(rep[lone], return_inverse=True)
    copies, width = np.arange(len(rep)), len(rep) + len(lone_reps)

    # A demand takes from an open copy only if it is made.
    needed = offers.needs * sites + offers.source
    tied = np.flatnonzero((offers.needs != NOWHERE) & np.isin(needed, rep * sites + site))
    copy = np.searchsorted(rep * sites + site, needed[tied])
    ties, tie = np.unique(offers.group[tied] * len(rep) + copy, return_inverse=True)
    takes = sparse(tie, tied, 1, (len(ties), len(offers.group)))
    gives = sparse(np.arange(len(ties)), ties % len(rep), -1, (len(ties), width))

    capacity = np.maximum(np.append(problem.storage_bytes, problem.lease_bytes), 1)
    room = -excess_bytes(problem, opening.stored, 0) / capacity
    leased = copies[problem.tenant[rep] != NO_TENANT]
    limit, user = np.append(site, sites + problem.tenant[rep[leased]]), np.append(copies, leased)
    fills = sparse(limit, user, problem.size_bytes[rep[user]] / capacity[limit], (len(room), width))

    # A representation's flag is at least each of its copies, and at most their sum.
    each = sparse(np.arange(len(lone)), lone, 1, (len(lone), width))
    flags = eye_array(len(lone_reps), width, k=len(rep))
    whose = sparse(np.arange(len(lone)), flag, 1, (len(lone), len(lone_reps)))
    rows = [
        ([takes, None, None, None, gives], -np.inf, 0),
        ([None, None, None, None, fills], -np.inf, np.maximum(room, 0)),
        ([None, None, None, None, each - whose @ flags], -np.inf, 0),
        ([None, None, None, None, flags - whose.T @ each], -np.inf, 0),
    ]
    costs = change.copy[rep] * ~change.in_place[rep, site]
    return rows, np.append(costs, change.first_copy[lone_reps])
