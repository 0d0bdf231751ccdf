"""Means over seeds and paired differences, with their confidence intervals."""

import math
from collections.abc import Callable, Iterable, Mapping
from statistics import fmean, stdev
from typing import NamedTuple

from scipy.special import stdtrit


class Estimate(NamedTuple):
    """The mean of `n` samples, with its 95% confidence interval."""

    n: int
    mean: float | None
    margin: float | None
    """Half the width of the 95% interval by Student's t. None with fewer than two samples."""

    @classmethod
    def of(cls, values: Iterable[float | None]) -> "Estimate":
        known = [value for value in values if value is not None]
        n = len(known)
        margin = float(stdtrit(n - 1, 0.975)) * stdev(known) / math.sqrt(n) if n > 1 else None
        return cls(n, fmean(known) if known else None, margin)

    def text(self, write: Callable[[float], str]) -> str:
        return (
            " ± ".join(write(part) for part in (self.mean, self.margin) if part is not None) or "-"
        )

    @property
    def excludes_zero(self) -> bool:
        return self.margin is not None and abs(self.mean or 0) > self.margin


def paired_difference(
    values: Mapping[int, float | None], baseline: Mapping[int, float | None]
) -> Estimate:
    """Estimate how much the values exceed the baseline's, over the seeds that have both.

    What a seed does to both cancels, so the interval is narrower than those of the two means.
    """
    pairs = ((value, baseline.get(seed)) for seed, value in values.items())
    return Estimate.of(own - other for own, other in pairs if own is not None and other is not None)
