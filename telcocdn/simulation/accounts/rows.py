"""The tables of a run's sessions and segments, which grow between calls to compiled code."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from telcocdn.model.arrays import Records
from telcocdn.model.scenario import Scenario
from telcocdn.model.session_records import SEGMENT
from telcocdn.simulation.playback import Playback
from telcocdn.workload.access import session_access
from telcocdn.workload.sessions import Sessions

MAX_SESSION_ROWS = 1_000_000


class Rows:
    """The keeper of a playback's rows. Past the limit, it drops every second session's."""

    def __init__(self, scenario: Scenario, playback: Playback, segments: bool) -> None:
        self._scenario, self._playback, self._sessions = scenario, playback, 0
        self._segments: list[Records] | None = [np.zeros(0, SEGMENT)] if segments else None

    def listed(self, blocks: Iterable[Sessions]) -> Iterator[Sessions]:
        """Pass sessions on, each once it has its row."""
        rows, totals = self._playback.sessions, self._playback.totals[0]
        for block in blocks:
            first_id, self._sessions = self._sessions, self._sessions + len(block.site)
            while self._sessions > MAX_SESSION_ROWS * totals["session_step"]:
                totals["session_step"] *= 2
                rows[: (len(rows) + 1) // 2] = rows[::2].copy()
            step = int(totals["session_step"])
            begin, end = -(-first_id // step), -(-self._sessions // step)
            if end > len(rows):
                rows.resize(min(2 * end, MAX_SESSION_ROWS), refcheck=False)
            new, kept = rows[begin:end], slice(-first_id % step, None, step)
            new[:] = 0
            new["id"], new["start_s"] = np.arange(begin, end) * step, block.start_s[kept]
            new["site"], new["representation"] = block.site[kept], block.representation[kept]
            new["access"] = session_access(self._scenario, first_id, len(block.site)).kind[kept]
            yield block

    def make_room(self, segments: int) -> None:
        """Take out the segments' rows so far, and leave room for that many more."""
        rows, totals = self._playback.segments, self._playback.totals[0]
        if self._segments is not None:
            self._segments.append(rows[: totals["segment_rows"]].copy())
            totals["segment_rows"] = 0
            if segments > len(rows):
                rows.resize(segments, refcheck=False)

    def tables(self) -> dict[str, Any]:
        step = int(self._playback.totals[0]["session_step"])
        rows = self._playback.sessions[: -(-self._sessions // step)]
        tables: dict[str, Any] = {
            "sessions": rows[self._scenario.catalog.in_ladder[rows["representation"]]]
        }
        if step > 1:
            tables["session_step"] = step
        if self._segments is not None:
            self.make_room(0)
            segments = np.concatenate(self._segments)
            segments = segments[self._scenario.catalog.in_ladder[segments["representation"]]]
            tables["segments"] = segments[np.argsort(segments["session"], kind="stable")]
        return tables
