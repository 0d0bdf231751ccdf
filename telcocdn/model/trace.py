"""A trace: viewing sessions from real access logs, to be replayed."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from telcocdn.model.arrays import Records
from telcocdn.model.spool import Spool

SESSION = np.dtype(
    [
        ("time_s", "f8"),
        *((name, "i4") for name in ("site", "representation", "first_segment", "segments")),
    ]
)

_BLOCK = 2**15


class Trace:
    """Logged viewing sessions in time order, kept in a temporary file.

    Times count from the first session.
    """

    def __init__(
        self,
        batches: Iterable[Records],
        segment_s: float,
        about: dict[str, Any],
        made_catalog: bool,
    ) -> None:
        self.about = about
        """The description of the trace that goes into the results."""
        self.made_catalog = made_catalog
        """Whether the catalog was generated from the log, with one video per object."""
        self.longest_s = self.end_s = 0.0
        self._spool, self._firsts, self._starts_s = Spool(SESSION), [0], list[float]()
        for batch in batches:
            lengths_s = batch["segments"] * segment_s
            self.longest_s = max(self.longest_s, float(lengths_s.max(initial=0)))
            self.end_s = max(self.end_s, float((batch["time_s"] + lengths_s).max(initial=0)))
            for first in range(0, len(batch), _BLOCK):
                self._spool.append(batch[first : first + _BLOCK])
                self._firsts.append(len(self._spool))
                self._starts_s.append(float(batch["time_s"][first]))

    def __len__(self) -> int:
        return len(self._spool)

    def between(
        self, start_s: float, end_s: float, *, backwards: bool = False
    ) -> Iterator[Records]:
        """Yield, in blocks, the sessions that start in a span."""
        first, end = (bisect_left(self._starts_s, at_s) for at_s in (start_s, end_s))
        step = -1 if backwards else 1
        for block in range(max(first - 1, 0), end)[::step]:
            records = self._spool.take(*self._firsts[block : block + 2])
            yield records[slice(*records["time_s"].searchsorted([start_s, end_s]))][::step]
