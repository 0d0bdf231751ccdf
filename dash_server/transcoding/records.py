"""The transcode scheduler's memory of rungs: those that it refuses, and those that it has seen."""

from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass

from dash_server.transcoding.mp4 import MediaError, UnfitRungError
from dash_server.transcoding.rung import Example

REFUSED_FOR_S = 3600
FAILURES_TOLERATED = 2
"""In a row. One damaged segment says little of the others."""

_MAX_RUNGS = 20_000


@dataclass(slots=True)
class Record:
    """What has been learnt of making one rung from one master."""

    expires_s: float
    example: Example | None = None
    failures: int = 0
    refusal: str = ""

    def note_failure(self, error: MediaError) -> None:
        self.failures += 1
        if isinstance(error, UnfitRungError) or self.failures > FAILURES_TOLERATED:
            self.refusal = str(error)


class Records:
    """The records of the rungs last asked for. They expire, as the origin may replace a rung."""

    def __init__(self) -> None:
        self._records: OrderedDict[Hashable, Record] = OrderedDict()

    def of(self, rung: Hashable, now_s: float) -> Record:
        record = self._records.pop(rung, None)
        if not record or now_s >= record.expires_s:
            record = Record(now_s + REFUSED_FOR_S)
        self._records[rung] = record
        if len(self._records) > _MAX_RUNGS:
            self._records.popitem(last=False)
        return record

    def clear(self) -> None:
        self._records.clear()
