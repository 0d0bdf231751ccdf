"""The candidate ways ("offers") among which the linear program divides each demand."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from telcocdn.model.arrays import Bools, Floats, Ints
from telcocdn.model.plan import NOWHERE
from telcocdn.planners.joint.problem import Problem
from telcocdn.planners.joint.serving import Choices


class Offers(NamedTuple):
    """Candidate ways to serve demands, as arrays with one entry per way.

    A group is one demand or one bundle of demands. The shares of a group's ways add up to 1.
    """

    group: Ints
    site: Ints
    source: Ints
    worker: Ints
    needs: Ints
    """The representation that the source must store, or NOWHERE if that is settled."""
    rate_bps: Floats
    master_bps: Floats
    cores: Floats
    cost: Floats

    def followed_by(self, other: "Offers") -> "Offers":
        other = other._replace(group=other.group + self.group.max(initial=-1) + 1)
        return _joined(self, other)


def _joined(*parts: Sequence[Any]) -> Offers:
    return Offers._make(map(np.concatenate, zip(*parts, strict=True)))


def single_offers(
    problem: Problem, cells: Ints, possible: Bools, distance: Floats, senders: int = 4
) -> Offers:
    """Offer each demand the origin and its nearest possible copies. A cell is a flat index."""
    sites = len(problem.cores)
    rep, site = np.divmod(cells, sites)

    def nearest(needed: Ints) -> tuple[Ints, Ints]:
        away = np.where(possible[needed], distance[:sites, site].T, np.inf)
        order = np.argsort(away, axis=1, kind="stable")[:, :senders]
        group, rank = np.nonzero(np.isfinite(np.take_along_axis(away, order, axis=1)))
        return group, order[group, rank]

    group, source = nearest(rep)
    rows: list[Any] = [(np.arange(len(cells)), sites, NOWHERE), (group, source, NOWHERE)]
    group, source = nearest(problem.master[rep])
    # Each demand may also be transcoded at one off-path site, assigned round-robin.
    with_cores = np.flatnonzero(problem.cores)
    helper = np.resize(with_cores, len(cells))[group]
    allowed = np.isfinite(problem.cores_per_bps[rep[group]])
    for worker, new in [
        (source, True),
        (site[group], site[group] != source),
        (helper, (helper != source) & (helper != site[group])),
    ]:
        usable = allowed & new & (problem.cores[worker] > 0)
        rows.append((group[usable], source[usable], worker[usable]))
    group, source, worker = np.hstack([np.broadcast_arrays(*row) for row in rows])
    needs = np.where(worker == NOWHERE, rep[group], problem.master[rep[group]])
    needs[source == sites] = NOWHERE
    amounts = _amounts(problem, rep[group], site[group], worker != NOWHERE)
    return Offers(group, site[group], source, worker, needs, *amounts)


def bundled_offers(problem: Problem, cells: Ints, choices: Choices) -> tuple[Offers, Ints]:
    """Bundle the demands that have chosen the same way, and return each demand's bundle too.

    A bundle's first offer is that way. Its second, as many rows later as there are bundles, is
    the origin.
    """
    sites = len(problem.cores)
    rep, site = np.divmod(cells, sites)
    worker, shape = choices.worker.flat[cells].astype(int), (sites, sites + 1, sites + 1)
    ways = np.ravel_multi_index((site, choices.source.flat[cells], worker + 1), shape)
    ways, bundle = np.unique(ways, return_inverse=True)
    amounts = _amounts(problem, rep, site, worker != NOWHERE)
    rate_bps, *others = (np.bincount(bundle, amount, len(ways)) for amount in amounts)
    site, source, worker = np.unravel_index(ways, shape)
    group, none = np.arange(len(ways)), np.full(len(ways), NOWHERE)
    chosen = group, site, source, worker - 1, none, rate_bps, *others
    spilled = group, site, np.full(len(ways), sites), none, none, rate_bps, *np.zeros_like(others)
    return _joined(chosen, spilled), bundle


def _amounts(problem: Problem, rep: Ints, site: Ints, made: Bools) -> list[Floats]:
    rate_bps = problem.demand_bps[rep, site]
    per_bps = problem.master_ratio, problem.cores_per_bps, problem.change.transcoding
    return [rate_bps, *(np.where(made, each[rep], 0) * rate_bps for each in per_bps)]
