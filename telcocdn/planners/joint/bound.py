"""A lower bound on the inter-domain traffic of every plan that keeps the scenario's limits.

Put any prices on storage, leases, cores and links, and drop the limits. The least that the videos
then pay, less the price of all the capacity, is a bound: a plan within the limits pays no more for
what it uses than the capacity is worth. This is Lagrangian relaxation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from telcocdn.compiling import expect
from telcocdn.model.arrays import Floats
from telcocdn.model.loads import SLACK
from telcocdn.planners.joint.bids import least_paid
from telcocdn.planners.joint.dual_prices import DualPrices
from telcocdn.planners.joint.problem import Problem, capacities, pool_bytes
from telcocdn.progress import announced

_HALVINGS = 24
_PYTHON_S = 5e-6
"""What a step takes as Python, for each representation and pair of sites."""
_MAX_STEPS, _WORK = 400, 200_000_000


class Pooled(NamedTuple):
    """A lower bound that treats all sites' storage and cores as one pool, with its two prices."""

    bound_bps: float
    per_byte: float
    per_core: float


def pooled_bound(problem: Problem) -> Pooled:
    """Return the best bound with free links and the same prices at every site."""
    rate_bps = problem.demand_bps.sum(axis=1)
    fits = problem.size_bytes <= problem.storage_bytes.max() * (1 + SLACK)
    size_bytes = np.where(fits, problem.size_bytes, np.inf)
    pool = pool_bytes(problem) * (1 + SLACK), problem.cores.sum() * (1 + SLACK)
    dearest_byte = rate_bps.sum() / size_bytes.min()
    work = problem.cores_per_bps[problem.cores_per_bps > 0]
    tried = [Pooled(0.0, 0.0, 0.0)]

    def excess_cores(per_core: float) -> float:
        low, high, cores = dearest_byte * 1e-15, dearest_byte, 0.0
        for _ in range(_HALVINGS):
            per_byte = max((low * high) ** 0.5, 1e-300)
            paid, held, cores = _pay_pooled(problem, rate_bps, size_bytes, per_byte, per_core)
            tried.append(Pooled(paid - per_byte * pool[0] - per_core * pool[1], per_byte, per_core))
            low, high = (per_byte, high) if held > pool[0] else (low, per_byte)
        return float(cores - pool[1])

    if excess_cores(0.0) > 0:
        low, high = 0.0, 1 / work.min()
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if excess_cores(middle) > 0 else (low, middle)
    return max(tried)


def _pay_pooled(
    problem: Problem, rate_bps: Floats, size_bytes: Floats, per_byte: float, per_core: float
) -> tuple[float, float, float]:
    """Return the least that the videos can pay, and the bytes and cores that they then use."""
    may = np.isfinite(problem.cores_per_bps)
    work = rate_bps * np.where(may, problem.cores_per_bps, 0)
    storing, making = per_byte * size_bytes, np.where(may, per_core * work, np.inf)
    is_master = problem.master == np.arange(len(rate_bps))
    without = np.where(is_master, rate_bps, np.minimum(rate_bps, storing))
    having = np.where(is_master, storing, np.minimum(without, making))
    better = np.add.reduceat(having - without, problem.first[:-1]) < 0
    paid = np.where(np.repeat(better, np.diff(problem.first)), having, without)
    stored = paid == storing
    return paid.sum(), size_bytes[stored].sum(), work[~stored & (paid == making)].sum()


def priced_bound(problem: Problem, multipliers: Floats, in_time: Callable[[], bool]) -> float:
    """Return the bound for given resource prices, in the order of `DualPrices.resources`."""
    steps = min(_MAX_STEPS, _WORK // (problem.demand_bps.size * len(problem.cores)))
    # A price on a resource that is not scarce only loosens the bound.
    floor = DualPrices.open(problem, 0.0, 0.0).resources["floor"]
    prices = np.where(multipliers > 3 * floor, multipliers, 0)
    duals = DualPrices.at_prices(problem, prices, base=False)
    if not prices[2 * len(problem.cores) :].any() and not steps:
        return 0.0  # With free links it would be the pooled bound at best, and take long.
    expect(_PYTHON_S * steps * problem.demand_bps.size * len(problem.cores))
    videos = announced("Bounding the traffic", range(len(problem.first) - 1))
    relayed = _relayed(problem, duals.distance)
    paid = sum(least_paid(problem, duals, relayed, video, steps) for video in videos if in_time())
    return float(paid - prices @ capacities(problem) * (1 + SLACK))


def _relayed(problem: Problem, distance: Floats) -> Floats:
    """Return, by node and site, at most the price of a bit/s that stops to be transcoded.

    Such a stop cannot beat the cheapest path, but it can lead around a full link on a fixed route.
    """
    if not problem.fixed.senders.any():
        return distance
    relayed = np.full(distance.shape, np.inf)
    for worker in np.flatnonzero((problem.cores > 0) | (problem.cores_per_bps == 0).any()):
        np.minimum(relayed, distance[:, [worker]] + distance[worker], out=relayed)
    return relayed
