"""The exact solver for forward caching: the paper's formulation (1) as a mixed-integer program."""

import numpy as np
from scipy.sparse import block_array, csr_array, eye_array

from telcocdn.dimensioning.forward.dynamic import TooLarge
from telcocdn.dimensioning.forward.problem import Problem
from telcocdn.model.arrays import Bools
from telcocdn.planners.solver import Program, solve_mip

MAX_PAIRS = 200_000


def solve_exactly(problem: Problem, limit_s: float) -> tuple[Bools, float]:
    """Return the best choice found, and an upper bound on the net benefit."""
    pairs, cached = np.flatnonzero(problem.benefit > 0), np.zeros(len(problem.site), bool)
    if len(pairs) > MAX_PAIRS:
        raise TooLarge(f"{len(pairs):,} pairs are past the MIP's limit of {MAX_PAIRS:,}")
    sites, most, benefit = problem.sites, problem.most_servers, problem.benefit[pairs]
    if not len(pairs):
        return cached, 0.0
    places, shape = (problem.site[pairs], np.arange(len(pairs))), (sites, len(pairs))
    needs = np.maximum(problem.load[pairs], 1e-7), problem.disk[pairs]
    rows = [[csr_array((need, places), shape), -eye_array(sites)] for need in needs]
    unit = float(benefit.sum()) / 1e4
    program = Program(
        np.append(-benefit, np.full(sites, problem.prices.server)) / unit,
        0.0,
        block_array([*rows, [None, csr_array(np.ones((1, sites)))]]),
        np.append(np.zeros(2 * sites), most),
        np.append(np.ones(len(pairs)), np.full(sites, most)),
    )
    values, bound, _ = solve_mip(program, len(program.costs), 1e-6, limit_s)
    if values is None:
        return cached, float(benefit.sum())
    cached[pairs] = values[: len(pairs)] > 0.5
    # The solver's integer tolerance can admit a choice that does not quite fit its servers.
    bought = values[len(pairs) :].round()
    while (over := cached & (problem.servers(cached) > bought)[problem.site]).any():
        cached[np.where(over, problem.benefit, np.inf).argmin()] = False
    return cached, min(max(-bound * unit, problem.net_benefit(cached)), float(benefit.sum()))
