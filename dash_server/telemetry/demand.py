"""Measured demand: what this cache's viewers asked for lately. The controller forecasts from it."""

import logging
from pathlib import Path

from pydantic import ValidationError

from telcocdn.errors import InputError
from telcocdn.formats.http.measured_demand import MeasuredDemand
from telcocdn.formats.io.documents import write_text
from telcocdn.formats.io.schema import Block

_SLOTS = 24

log = logging.getLogger(__name__)


class _Slot(MeasuredDemand):
    start_s: float


class _Saved(Block):
    version: int = 1
    history_s: float
    slots: list[_Slot]


class DemandMeter:
    """A sliding window of demand, in slots of wall-clock time. Each is saved when it closes."""

    def __init__(self, path: Path) -> None:
        self.history_s = 0.0
        """Nothing is measured until a plan sets this."""
        self._path = path
        self._open: _Slot | None = None
        self._closed: list[_Slot] = []
        try:
            saved = _Saved.model_validate_json(path.read_bytes())
            self.history_s, self._closed = saved.history_s, saved.slots
        except FileNotFoundError:
            pass
        except (OSError, ValidationError):
            log.warning("%s is unreadable, so demand is measured afresh", path)

    def count(self, now_s: float, manifest: str, representation: str, video_s: float) -> None:
        if slot := self.advance(now_s):
            ladder = slot.watched_s.setdefault(manifest, {})
            ladder[representation] = ladder.get(representation, 0) + video_s

    def advance(self, now_s: float) -> _Slot | None:
        if not self.history_s:
            return None
        if slot := self._open:
            slot.observed_s = max(slot.observed_s, now_s - slot.start_s)
            if slot.observed_s < self.history_s / _SLOTS:
                return slot
            since_s = now_s - self.history_s
            self._closed = [s for s in (*self._closed, slot) if s.start_s + s.observed_s > since_s]
            saved = _Saved(history_s=self.history_s, slots=self._closed)
            try:
                write_text(self._path, saved.model_dump_json())
            except InputError as error:
                log.warning("%s", error)
        self._open = _Slot(start_s=now_s)
        return self._open

    def read(self, now_s: float) -> MeasuredDemand:
        """Sum the slots, each weighted by the part of it that lies within the history."""
        total, slot = MeasuredDemand(), self.advance(now_s)
        for each in (*self._closed, slot) if slot else ():
            too_old_s = max(now_s - self.history_s - each.start_s, 0)
            part = max(1 - too_old_s / each.observed_s, 0) if each.observed_s else 1
            total.observed_s += part * each.observed_s
            for manifest, ladder in each.watched_s.items():
                sums = total.watched_s.setdefault(manifest, {})
                for name, video_s in ladder.items():
                    sums[name] = sums.get(name, 0) + part * video_s
        return total
