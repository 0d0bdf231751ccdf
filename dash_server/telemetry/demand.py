"""Measured demand: what this cache's viewers asked for lately. The controller forecasts from it."""

import asyncio
import json
import logging
from pathlib import Path

from pydantic import ValidationError

from dash_server.pacing import give_way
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
        self._saving: asyncio.Task[None] | None = None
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
            self._saving = asyncio.create_task(self._save(self._saving))
        self._open = _Slot(start_s=now_s)
        return self._open

    async def saved(self) -> None:
        if self._saving:
            await self._saving

    async def _save(self, before: asyncio.Task[None] | None) -> None:
        if before:
            await before
        slots = []
        for slot in self._closed:
            await give_way()
            slots.append(slot.model_dump_json())
        head = json.dumps(_Saved(history_s=self.history_s, slots=[]).model_dump(exclude={"slots"}))
        try:
            text = f'{head[:-1]}, "slots": [{",".join(slots)}]}}'
            await asyncio.to_thread(write_text, self._path, text)
        except InputError as error:
            log.warning("%s", error)

    async def read(self, now_s: float) -> MeasuredDemand:
        """Sum the slots, each weighted by the part of it that lies within the history."""
        total, slot = MeasuredDemand(), self.advance(now_s)
        for each in (*self._closed, slot) if slot else ():
            too_old_s = max(now_s - self.history_s - each.start_s, 0)
            part = max(1 - too_old_s / each.observed_s, 0) if each.observed_s else 1
            total.observed_s += part * each.observed_s
            for manifest, ladder in [*each.watched_s.items()]:
                await give_way()
                sums = total.watched_s.setdefault(manifest, {})
                for name, video_s in ladder.items():
                    sums[name] = sums.get(name, 0) + part * video_s
        return total
