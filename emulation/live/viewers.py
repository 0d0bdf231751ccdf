"""The live demo's emulated viewers, of whom as many come as the machine has time for."""

import threading
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from emulation.audience import Audience, Batch
from emulation.system.hostload import busy_share, read_usage
from emulation.testbed import Testbed
from telcocdn.errors import unknown
from telcocdn.model.variation import Variation

CROWD_S, CROWD_SHARE = 60.0, 0.4

_BATCH_S = 2.0
_FIRST_LOAD, _LEAST_LOAD = 0.5, 0.05
_CALM, _BUSY = 0.55, 0.75
"""The shares of the processors' time below which more viewers come, and above which fewer do."""


def next_load(load: float, busy: float) -> float:
    """Return the share of the scenario's viewers to let in, as TCP chooses its window."""
    if busy > _BUSY:
        return max(load * 0.75, _LEAST_LOAD)
    return min(load + 0.03, 1) if busy < _CALM else load


class Viewers:
    """The stream of arrivals, any flash crowd on top of it, and what the viewers have seen."""

    def __init__(self, testbed: Testbed, audience: Audience) -> None:
        self._testbed, self._audience, self._lock = testbed, audience, threading.RLock()
        self._load, self._busy = _FIRST_LOAD, 0.0
        self._totals = Counter(sessions=0, lost_sessions=0, stalls=0, stalled_ms=0, segments=0)
        self._crowd, self._crowd_until_s = "", 0.0
        self.videos = [video.name for video in testbed.scenario.catalog.videos]
        self.marks: list[dict[str, Any]] = []

    def state(self) -> dict[str, Any]:
        left_s = self._crowd_until_s - time.monotonic()
        with self._lock:
            totals = dict(self._totals)
        return {
            "videos": self.videos,
            "crowd": {"video": self._crowd, "left_s": left_s} if left_s > 0 else None,
            "load": self._load,
            "machine_busy": self._busy,
            "stalled_s": totals.pop("stalled_ms") / 1000,
            "watched_s": totals.pop("segments") * self._testbed.scenario.catalog.segment_s,
            **totals,
        }

    def start_crowd(self, video: str) -> bool:
        """Say whether it has started. Only one crowd watches at a time."""
        if video not in self.videos:
            raise unknown("video", video, self.videos)
        with self._lock:
            if time.monotonic() < self._crowd_until_s:
                return False
            self._crowd, self._crowd_until_s = video, time.monotonic() + CROWD_S
            mark = {"time_s": time.time(), "kind": "crowd", "text": f"crowd on {video}"}
            self.marks = [*self.marks[-20:], mark]
        return True

    def keep_coming(self, length_s: float) -> None:
        scenario, started_s, usage = self._testbed.scenario, time.monotonic(), read_usage()
        for batch in range(round(length_s / _BATCH_S)):
            self._testbed.processes.check()
            usual = replace(scenario, demand_bps=scenario.demand_bps * self._load)
            at_s = scenario.viewing.start_s + batch * _BATCH_S
            self.count(self._audience.arrive(usual, at_s, _BATCH_S))
            if time.monotonic() < self._crowd_until_s:
                catalog = scenario.catalog
                rates = catalog.bitrate_bps * (catalog.video == self.videos.index(self._crowd))
                demand = np.outer(CROWD_SHARE * usual.demand_bps.sum(axis=1), rates / rates.sum())
                crowd = replace(scenario, demand_bps=demand, variation=Variation())
                self.count(self._audience.arrive(crowd, at_s, _BATCH_S))
            time.sleep(max(started_s + (batch + 1) * _BATCH_S - time.monotonic(), 0.1))
            self._busy = busy_share(usage, usage := read_usage())
            self._load = next_load(self._load, self._busy)

    def count(self, batches: Iterable[Batch]) -> None:
        for batch in batches:
            batch.add_done_callback(self._count)

    def _count(self, batch: Batch) -> None:
        with self._lock:
            for seen in batch.result():
                self._totals.update(
                    sessions=1,
                    lost_sessions=bool(seen.failures),
                    stalls=seen.stalls,
                    stalled_ms=round(1000 * seen.stalled_s),
                    segments=seen.segments,
                )
