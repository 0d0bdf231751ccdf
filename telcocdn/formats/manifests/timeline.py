"""The times of a track's segments, as runs of segments of equal length."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from telcocdn.formats.manifests.packing import packed

_ALIGNED_WITHIN_S = 1e-3
_EXACT_IN_A_FLOAT = 2**53


@dataclass(frozen=True, slots=True)
class Timeline:
    """The start times and durations of a track's segments, in ticks of the timescale.

    Segments are identified by position, counted from zero.
    """

    timescale: float
    firsts: Sequence[int]
    """The position of each run's first segment, and then the number of segments."""
    starts: Sequence[float]
    durations: Sequence[float]

    @classmethod
    def of(
        cls,
        timescale: float,
        firsts: Sequence[int],
        starts: Sequence[float],
        durations: Sequence[float],
    ) -> "Timeline":
        """Return a timeline that takes few bytes."""
        small = max(starts) + max(durations) * firsts[-1] < _EXACT_IN_A_FLOAT
        ticks = packed(starts, as_floats=small), packed(durations, as_floats=small)
        return cls(timescale, packed(firsts), *ticks)

    def __len__(self) -> int:
        return self.firsts[-1]

    def __hash__(self) -> int:
        return hash((self.timescale, *self.firsts, *self.starts, *self.durations))

    @property
    def ticks(self) -> float:
        """The time from the start of the first segment to the end of the last."""
        last_run = self.durations[-1] * (self.firsts[-1] - self.firsts[-2])
        return self.starts[-1] + last_run - self.starts[0]

    def duration(self, position: int) -> float:
        return self.durations[bisect_right(self.firsts, position, 0, len(self.starts)) - 1]

    def time(self, position: int) -> float:
        run = bisect_right(self.firsts, position, 0, runs := len(self.starts)) - 1
        return self.starts[run] + (position - self.firsts[run % runs]) * self.durations[run]

    def times(self) -> Iterator[float]:
        runs = zip(pairwise(self.firsts), self.starts, self.durations, strict=True)
        for (first, end), start, duration in runs:
            for step in range(end - first):
                yield start + step * duration

    def position(self, time: float) -> int:
        run = (bisect_right(self.starts, time) or 1) - 1
        position = self.firsts[run] + int((time - self.starts[run]) // self.durations[run])
        return position if position < (end := self.firsts[run + 1]) else end - 1

    def is_aligned_with(self, other: "Timeline") -> bool:
        """Say whether the two have as many segments, which start at the same moments."""
        if self is other or self == other:
            return True
        if len(self) != len(other):
            return False
        # Within a run of both, the difference is largest at one of the ends.
        return all(
            abs(self.time(at) / self.timescale - other.time(at) / other.timescale)
            <= _ALIGNED_WITHIN_S
            for first, end in pairwise(sorted({*self.firsts, *other.firsts}))
            for at in {first, end - 1}
        )
