"""Counts of viewings under several half-lives at once, and the popularity that they show.

The estimate starts from the longest half-life, and each shorter one corrects it as far as it has
the evidence to. So a film with a viewing a week is judged by its months, and one that draws a crowd
by its last minute. Each count finds the half-life that suits it, and none has to be set.
"""

import math

import numpy as np

from telcocdn.model.arrays import Records

HALF_LIVES = 10
LONGEST_HALF_LIFE_S = 16.0 * 4 ** (HALF_LIVES - 1)
"""About seven weeks. Each of the others is a quarter of the one before."""

COUNT = np.dtype(
    [
        ("viewings", "f4", (HALF_LIVES,)),  # longest half-life first, as they stood at `at_s`
        ("unsent", "f4"),  # viewings that the other sites have not heard of
        ("at_s", "f8"),
    ],
    align=True,
)

_DECAY_PER_S = math.log(2) / LONGEST_HALF_LIFE_S
_EVIDENCE = 3.0
"""A shorter count weighs as much as the longer ones once that many viewings are expected in it."""
_NEGLIGIBLE, _FADED = 0.01, 1e-12


def add(counts: Records, row: int, column: int, now_s: float) -> None:
    count = counts[row, column]
    left = _left(count["at_s"], now_s)
    for number in range(HALF_LIVES):
        count["viewings"][number] = left * float(count["viewings"][number]) + 1
        left = _quicker(left)
    count["at_s"] = now_s


def share(counts: Records, row: int, column: int, more: float, now_s: float) -> float:
    """Return a count's share of the table's last, had it had that many more viewings just now."""
    count, total = counts[row, column], counts[-1, -1]
    if not (count["viewings"][0] or more):
        return 0.0
    left, total_left, estimate = _left(count["at_s"], now_s), _left(total["at_s"], now_s), 0.0
    for number in range(HALF_LIVES):
        seen = left * float(count["viewings"][number]) + more
        of_all = total_left * float(total["viewings"][number]) + more
        if number:
            # The latest viewing is in every count, and must not be taken for news by each.
            expected = estimate * of_all
            if seen <= 1 and expected < _NEGLIGIBLE:
                break
            estimate *= (max(seen - 1, min(seen, expected)) + _EVIDENCE) / (expected + _EVIDENCE)
        else:
            estimate = seen / (of_all + 1)
        left, total_left = _quicker(left), _quicker(total_left)
    return estimate


def remembered(counts: Records, row: int, column: int, now_s: float) -> float:
    """Return the viewings under the longest half-life."""
    count = counts[row, column]
    viewings: float = _left(count["at_s"], now_s) * float(count["viewings"][0])
    return viewings


def remembered_s(since_s: float, now_s: float) -> float:
    """Return how much of a span of time the longest half-life remembers."""
    return float((1 - _left(since_s, now_s)) / _DECAY_PER_S)


def _left(since_s: float, now_s: float) -> float:
    """Return what is left of a count under the longest half-life."""
    return math.exp(min(since_s - now_s, 0.0) * _DECAY_PER_S)


def _quicker(left: float) -> float:
    """Return what is left under the next half-life, which is a quarter as long."""
    square = left * left
    return square * square if left > _FADED else 0.0
