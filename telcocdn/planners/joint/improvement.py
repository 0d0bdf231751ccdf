"""The improvement step of `joint`: try alternative placements and keep the cheapest."""

from collections.abc import Callable, Iterator

import numpy as np

from telcocdn.model.arrays import Bools, Floats
from telcocdn.planners.joint.allocation import SINGLE_DEMANDS, Allocation
from telcocdn.planners.joint.cuts import CutSearch
from telcocdn.planners.joint.dual_prices import DualPrices
from telcocdn.planners.joint.offers import single_offers
from telcocdn.planners.joint.packing import Cut, Schedule, repack
from telcocdn.planners.joint.problem import Problem, excess_bytes
from telcocdn.planners.joint.program import Opening, solve
from telcocdn.planners.joint.routing import free_flow, open_arcs
from telcocdn.progress import announce

CLOSE_ENOUGH = 1.005
"""Traffic within this factor of the lower bound needs no further improvement."""

# Past this many sites × representations, one copy is a small part of the whole.
_LUMPY_CELLS = 20_000
_TINY_CELLS = 160
_REPACKINGS, _ROUNDS = 4, 2000
_DESCENTS = 2
_MOVES_PER_CELL, _MAX_MOVES = 1500, 1_200_000
_MAX_OPEN = 50
_SCARCE_LINK_PRICE = 0.05
# Two searches differ by about this part of the internal cost, which is no reason to move copies.
_SEARCH_NOISE = 0.1


def improve(
    first: Allocation, multipliers: Floats, bound_bps: float, seconds: Callable[[], float]
) -> Allocation:
    problem, best = first.search.problem, first
    in_place, placements = problem.change.in_place, [first.stored]

    def consider(stored: Bools) -> Allocation | None:
        nonlocal best
        if not _fits(problem, stored) or any(np.array_equal(stored, each) for each in placements):
            return None
        placements.append(stored)
        other = Allocation(first.search.with_placement(stored))
        best = other if other.cost < best.cost else best
        return other

    def good_enough() -> bool:
        # The bound ignores the cost of moving copies, so it cannot end the search when replanning.
        close = best.interdomain_bps <= bound_bps * CLOSE_ENOUGH
        return close and not best.overloaded and not in_place.any()

    unchanged = first if np.array_equal(first.stored, in_place) else None
    if in_place.any():
        unchanged = unchanged or consider(in_place)
    if problem.demand_bps.size <= _LUMPY_CELLS:
        duals = DualPrices.at_prices(problem, multipliers)
        others = _other_placements(problem, duals, first.stored, seconds)
        while seconds() > 0 and not good_enough():
            announce("Trying other placements")
            if (stored := next(others, None)) is None:
                break
            consider(stored)
    if (
        unchanged
        and in_place.any()
        and unchanged.cost - best.cost < _SEARCH_NOISE * best.internal_cost
    ):
        return unchanged
    return best


def _fits(problem: Problem, stored: Bools) -> bool:
    return bool((excess_bytes(problem, stored, 1e-6) <= 0).all())


def _other_placements(
    problem: Problem, duals: DualPrices, first: Bools, seconds: Callable[[], float]
) -> Iterator[Bools]:
    """Yield the results of annealing, and then that of an exact solver if it is worth running.

    Fixed prices mislead where one demand can fill a link or a processor. The solver then chooses
    among all copies if they are few, or else among those on which the best placements differ.
    """
    cells, demands = problem.demand_bps.size, np.count_nonzero(problem.demand_bps)
    scarce = duals.by_kind()[2]["multiplier"].max() > _SCARCE_LINK_PRICE
    moves, opening = min(_MOVES_PER_CELL * cells, _MAX_MOVES), None
    if scarce and cells > _TINY_CELLS and demands <= SINGLE_DEMANDS:
        search, found = CutSearch(problem, duals, first), []
        for _ in range(_DESCENTS):
            found.append(search.descend(moves * _REPACKINGS, lambda: seconds() > 0))
            yield found[-1]
        opening = _disputed(search.ranked(found))
    else:
        cuts = [Cut.at(problem, duals)]
        for seed in range(_REPACKINGS):
            yield repack(problem, duals, cuts, first, Schedule(moves, moves // _ROUNDS + 1, seed))
        if cells <= _TINY_CELLS and demands:
            fitting = problem.size_bytes[:, None] <= problem.storage_bytes
            opening = Opening(fitting, np.zeros_like(fitting), 200)
    if opening:
        possible = opening.open | opening.stored
        wanted = np.flatnonzero((problem.demand_bps > 0) & ~opening.stored)
        offers = single_offers(problem, wanted, possible, duals.distance, senders=8)
        carriers = free_flow(problem, open_arcs(problem, duals))
        if solution := solve(problem, offers, carriers, opening, seconds()):
            possible[opening.open] = solution.made
            yield possible


def _disputed(placements: list[Bools]) -> Opening | None:
    """Open the copies on which placements differ, skipping any that would open too many."""
    agreed = possible = placements[0]
    for stored in placements[1:]:
        if np.count_nonzero((possible | stored) & ~(agreed & stored)) <= _MAX_OPEN:
            agreed, possible = agreed & stored, possible | stored
    disputed = possible & ~agreed
    return Opening(disputed, agreed, 20) if disputed.any() else None
