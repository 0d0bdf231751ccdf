"""A lower bound on the bytes, fill included, that any policy takes from the origin.

It grants a policy foresight, free transcoding, free links, and all sites' storage in one pool. A
moment of a video is one object, whichever representation that the master yields is asked for.

- Each object has to come in once: its master, or each representation that is asked for.
- Between two requests for an object, the later one's bytes are either held throughout or fetched.
  Holding the shortest gaps first saves the most that the pool's byte-seconds can. This is the
  PFOO-L bound of Berger, Beckmann and Harchol-Balter, "Practical Bounds on Optimal Caching with
  Variable Object Sizes".

The floor is the larger of the two.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from telcocdn.jit import compiled, lean
from telcocdn.model.arrays import Floats, Ints, Records
from telcocdn.model.scenario import Scenario
from telcocdn.simulation.segments import Segments

# The leading bits of a float are its logarithm, near enough: 128 bins to each doubling.
_SHORTEST_S, _DROPPED_BITS, _BINS = 2.0**-10, 45, 44 * 128
_FIRST_BIN = int(np.float64(_SHORTEST_S).view(np.int64)) >> _DROPPED_BITS
_FIRST, _ONCE = 0, 1


class _Ledger(NamedTuple):
    first_object: Ints
    size: Ints
    master_size: Ints
    rung: Ints
    """A bit that stands for the representation. Two that share one only lower the bound."""
    objects: Records
    gaps: Floats
    """By the length of the gap, bytes and byte-seconds."""
    totals: Ints
    """The bytes of objects' first requests, and of fetching each object once."""


def floor_bytes(scenario: Scenario, batches: Iterable[Records]) -> int:
    catalog, size = scenario.catalog, Segments.of(scenario.catalog).size
    reps = np.arange(len(catalog))
    root = np.where(np.isfinite(catalog.cpu_s), catalog.master, reps)
    counts = np.where(root == reps, catalog.segments, 0)
    ledger = _Ledger(
        (np.cumsum(counts) - counts)[root],
        np.minimum(size, size[root]),
        size[root],
        1 << (reps - root) % 63,
        np.zeros(counts.sum(), [("asked_s", "f8"), ("rungs", "i8"), ("paid", "i8")]),
        np.zeros((_BINS, 2)),
        np.zeros(2, np.int64),
    )
    end_s = 0.0
    for requests in batches:
        _enter(ledger, requests)
        end_s = requests["time_s"][-1]
    pool = sum(site.storage_bytes for site in scenario.topology.sites)
    return max(
        int(ledger.totals[_ONCE]), int(ledger.totals[_FIRST] + _unheld(ledger, pool * end_s))
    )


def _unheld(ledger: _Ledger, byte_seconds: float) -> float:
    """Return the bytes of the gaps that do not fit."""
    sizes, costs = ledger.gaps.T
    spent = np.cumsum(costs)
    full = int(np.searchsorted(spent, byte_seconds, side="right"))
    if full == _BINS:
        return 0.0
    # In the bin that fits in part, taking every gap to be the shortest keeps the bound a bound.
    left = byte_seconds - (spent[full] - costs[full])
    shortest_s = float(np.int64((_FIRST_BIN + full) << _DROPPED_BITS).view(np.float64))
    held = left / shortest_s if full else math.inf
    return float(sizes[full:].sum() - min(held, sizes[full]))


@compiled
def _enter(ledger: _Ledger, requests: Records) -> None:
    _enter_each(ledger, requests)


@lean
def _enter_each(ledger: _Ledger, requests: Records) -> None:
    for at in range(len(requests)):
        request = requests[at]
        rep = request.representation
        moment, size = ledger.objects[ledger.first_object[rep] + request.position], ledger.size[rep]
        if moment.rungs:
            gap_s = request.time_s - moment.asked_s
            bits = np.float64(max(gap_s, _SHORTEST_S)).view(np.int64)
            length = min(int(bits >> _DROPPED_BITS) - _FIRST_BIN, _BINS - 1)
            ledger.gaps[length, 0] += size
            ledger.gaps[length, 1] += size * gap_s
        else:
            ledger.totals[_FIRST] += size
        if not moment.rungs & ledger.rung[rep]:
            more = min(size, ledger.master_size[rep] - moment.paid)
            ledger.totals[_ONCE] += more
            moment.paid += more
            moment.rungs |= ledger.rung[rep]
        moment.asked_s = request.time_s
