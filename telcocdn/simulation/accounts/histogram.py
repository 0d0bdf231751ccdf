"""A histogram of durations, whose percentiles are within 1% in fixed memory."""

import math

import numpy as np

from telcocdn.jit import lean
from telcocdn.metrics.viewers import SPREAD_RANKS
from telcocdn.model.arrays import Records

_SHORTEST_S, _BINS, _BINS_PER_E = 1e-6, 3000, 101


def empty_histogram() -> Records:
    return np.zeros(_BINS, [("count", "i8"), ("highest", "f8")])


@lean
def record(histogram: Records, duration_s: float) -> None:
    at = min(int(math.log(max(duration_s / _SHORTEST_S, 1.0)) * _BINS_PER_E), _BINS - 1)
    histogram[at].count += 1
    histogram[at].highest = max(histogram[at].highest, duration_s)


def spread(histogram: Records) -> dict[str, float] | None:
    """Each figure is the highest duration in the bin that holds its rank."""
    running = np.cumsum(histogram["count"])
    if not running[-1]:
        return None
    ranks = np.maximum(1, np.ceil(running[-1] * np.array([*SPREAD_RANKS.values()]) / 100))
    figures = histogram["highest"][np.searchsorted(running, ranks)]
    return dict(zip(SPREAD_RANKS, figures.tolist(), strict=True))
