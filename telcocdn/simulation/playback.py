"""Viewers' buffers, from the estimated time of each download.

Each viewer has its own clock, which a stall sets back. The stall does not move its requests.
"""

from typing import NamedTuple

import numpy as np

from telcocdn.jit import lean
from telcocdn.model.arrays import Records
from telcocdn.model.scenario import Scenario
from telcocdn.simulation.accounts.histogram import empty_histogram, record


class Playback(NamedTuple):
    """The buffers of the viewers who are watching, and totals for all sessions."""

    viewers: Records
    totals: Records
    """One record. `buffer_s` and `bitrate_bps` are sums over the sessions."""
    startups: Records
    segment_s: float
    full_s: float
    """The level above which a viewer waits before it asks again."""

    @classmethod
    def idle(cls, scenario: Scenario) -> "Playback":
        viewers = np.zeros(0, [(name, "f8") for name in ("level_s", "elapsed_s", "integral")])
        sums = ["sessions", "stalls", "stalled_s", "buffer_s", "bitrate_bps"]
        totals, segment_s = np.zeros(1, [(name, "f8") for name in sums]), scenario.catalog.segment_s
        full_s = (scenario.buffer_segments - 1) * float(segment_s)
        return cls(viewers, totals, empty_histogram(), float(segment_s), full_s)


def seat(playback: Playback, requests: Records) -> None:
    """Make room for the viewers of these requests."""
    if (needed := requests["viewer"].max() + 1) > len(playback.viewers):
        playback.viewers.resize(needed, refcheck=False)


@lean
def lag_s(playback: Playback, number: int, asked: int) -> float:
    """Return how far earlier downloads have put a request behind its time, up to a buffer."""
    if not asked:
        return 0.0
    viewer = playback.viewers[number]
    due_s = max(0.0, asked * playback.segment_s - playback.full_s)
    late_s: float = viewer.elapsed_s + max(0.0, viewer.level_s - playback.full_s) - due_s
    return min(late_s, playback.full_s + playback.segment_s)


@lean
def arrive(playback: Playback, number: int, download_s: float, bitrate_bps: float) -> None:
    viewer = playback.viewers[number]
    viewer.level_s, viewer.elapsed_s, viewer.integral = playback.segment_s, download_s, 0.0
    playback.totals[0].sessions += 1
    playback.totals[0].bitrate_bps += bitrate_bps
    record(playback.startups, download_s)


@lean
def receive(playback: Playback, number: int, download_s: float) -> tuple[float, float]:
    """Take a later segment. Return the time since the last, and the level's integral over it."""
    viewer = playback.viewers[number]
    elapsed_s = max(0.0, viewer.level_s - playback.full_s) + download_s
    played_s = min(elapsed_s, viewer.level_s)
    integral = played_s * (viewer.level_s - played_s / 2)
    if played_s < elapsed_s:
        playback.totals[0].stalls += 1
        playback.totals[0].stalled_s += elapsed_s - played_s
    viewer.level_s += playback.segment_s - played_s
    viewer.elapsed_s += elapsed_s
    viewer.integral += integral
    return elapsed_s, integral


@lean
def leave(playback: Playback, number: int) -> None:
    viewer = playback.viewers[number]
    if viewer.elapsed_s > 0:
        playback.totals[0].buffer_s += viewer.integral / viewer.elapsed_s
