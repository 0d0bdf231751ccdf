"""Means over seeds, with their confidence intervals."""

import math
from collections.abc import Callable, Iterable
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
