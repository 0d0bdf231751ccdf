"""An external sort by time, for logs that do not fit in memory."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from telcocdn.model.arrays import Records
from telcocdn.model.spool import Spool

_RUN = 2**16
_SLICES = 50


class Sorter:
    """A stable sort of records by `time_s`, which spills sorted runs to a temporary file."""

    def __init__(self, dtype: "np.dtype[Any]") -> None:
        self._dtype, self._run = dtype, list[tuple[float, ...]]()
        self._spool, self._ends = Spool(dtype), [0]
        self._marks: list[float] = []

    def __len__(self) -> int:
        return self._ends[-1] + len(self._run)

    def add(self, record: tuple[float, ...]) -> None:
        self._run.append(record)
        if len(self._run) == _RUN:
            self._spill()

    def _spill(self) -> None:
        records = _by_time(np.array(self._run, self._dtype))
        self._spool.append(records)
        self._ends.append(len(self))
        self._marks += records["time_s"][:: max(1, len(records) // 64)].tolist()
        self._run.clear()

    def in_order(self) -> Iterator[Records]:
        """Yield the records in time order, in batches that are never empty."""
        if self._run:
            self._spill()
        if not self._marks:
            return
        spans = max(_SLICES, len(self._ends))
        cuts_s = np.unique(np.quantile(self._marks, np.arange(1, spans) / spans))
        take = self._spool.take
        edges = np.array(
            [
                np.r_[first, first + take(first, end)["time_s"].searchsorted(cuts_s), end]
                for first, end in pairwise(self._ends)
            ]
        )
        for firsts, ends in pairwise(edges.T):
            parts = [take(firsts[run], ends[run]) for run in np.flatnonzero(firsts < ends)]
            if parts:
                yield _by_time(np.concatenate(parts))


def _by_time(records: Records) -> Records:
    return records[np.argsort(records["time_s"], kind="stable")]
