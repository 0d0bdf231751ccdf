"""Viewers' buffers and the records of their sessions, from the time that each download takes.

Each viewer has its own clock, which a stall sets back. A replay's requests do not follow it.
"""

from typing import NamedTuple

import numpy as np

from telcocdn.jit import lean
from telcocdn.model.arrays import Records
from telcocdn.model.scenario import Scenario
from telcocdn.model.session_records import SEGMENT, SESSION
from telcocdn.simulation.accounts.histogram import empty_histogram, record
from telcocdn.simulation.segments import Segments

_TIMES = "level_s", "elapsed_s", "integral", "start_s", "startup_s", "stalled_s"
_RATES = "last_bps", "summed_bps", "switched_bps"
_COUNTS = "session", "segments", "stalls", "switches", "counted"
_VIEWER = [(name, "f8") for name in _TIMES + _RATES] + [(name, "i8") for name in _COUNTS]
_SUMS = "sessions", "segments", "stalls", "switches", "stalled_s", "buffer_s", "bitrate_bps"


class Playback(NamedTuple):
    """The buffers of the viewers who are watching, and the accounts of all sessions."""

    viewers: Records
    tracks: Records
    """By representation. A session of one that is not `counted` only loads the network."""
    totals: Records
    """One record. `buffer_s` and `bitrate_bps` are sums over the sessions."""
    startups: Records
    sessions: Records
    """A row for every session whose id is a multiple of `totals.session_step`."""
    segments: Records
    """The rows since they were last taken out. It is empty if nobody wants them."""
    segment_s: float
    full_s: float
    """The level above which a viewer waits before it asks again."""

    @classmethod
    def idle(cls, scenario: Scenario, segments: Segments) -> "Playback":
        catalog, segment_s = scenario.catalog, float(scenario.catalog.segment_s)
        tracks = np.zeros(len(catalog), [("bitrate_bps", "f8"), ("bytes", "i8"), ("counted", "i8")])
        tracks["bitrate_bps"], tracks["bytes"] = catalog.bitrate_bps, segments.size
        tracks["counted"] = catalog.in_ladder | bool(scenario.trace)
        counts = [(name, "i8") for name in ("arrivals", "session_step", "segment_rows")]
        totals = np.zeros(1, [(name, "f8") for name in (*_SUMS, "last_s")] + counts)
        totals["session_step"] = 1
        rows = np.zeros(0, SESSION), np.zeros(0, SEGMENT)
        full_s = max(0.0, scenario.viewing.buffer_s - segment_s)
        return cls(
            np.zeros(0, _VIEWER), tracks, totals, empty_histogram(), *rows, segment_s, full_s
        )


def seat(playback: Playback, viewers: int) -> None:
    if viewers > len(playback.viewers):
        playback.viewers.resize(viewers, refcheck=False)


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
def arrive(playback: Playback, number: int, rep: int, now_s: float) -> None:
    """Start the next session. Sessions must come in the order of their ids."""
    viewer, totals = playback.viewers[number], playback.totals[0]
    viewer.session, viewer.start_s = totals.arrivals, now_s
    viewer.counted = playback.tracks[rep].counted
    viewer.level_s = viewer.elapsed_s = viewer.integral = viewer.stalled_s = 0.0
    viewer.summed_bps = viewer.switched_bps = 0.0
    viewer.segments = viewer.stalls = viewer.switches = 0
    totals.arrivals += 1


@lean
def receive(
    playback: Playback, number: int, rep: int, position: int, source: int, download_s: float
) -> tuple[float, float]:
    """Take a segment. Return the time since the last, and the level's integral over it."""
    viewer, track = playback.viewers[number], playback.tracks[rep]
    elapsed_s = max(0.0, viewer.level_s - playback.full_s) + download_s
    played_s = min(elapsed_s, viewer.level_s)
    integral = played_s * (viewer.level_s - played_s / 2)
    if not viewer.segments:
        viewer.startup_s = download_s
        if viewer.counted:
            record(playback.startups, download_s)
    else:
        if played_s < elapsed_s:
            viewer.stalls += 1
            viewer.stalled_s += elapsed_s - played_s
        if track.bitrate_bps != viewer.last_bps:
            viewer.switches += 1
            viewer.switched_bps += abs(track.bitrate_bps - viewer.last_bps)
    viewer.level_s += playback.segment_s - played_s
    viewer.elapsed_s += elapsed_s
    viewer.integral += integral
    viewer.segments += 1
    viewer.last_bps = track.bitrate_bps
    viewer.summed_bps += track.bitrate_bps
    if len(playback.segments) and viewer.counted:
        row = playback.segments[playback.totals[0].segment_rows]
        playback.totals[0].segment_rows += 1
        row.session, row.representation, row.position = viewer.session, rep, position
        row.source, row.bytes, row.buffer_s = source, track.bytes, viewer.level_s
        row.arrived_s = viewer.start_s + viewer.elapsed_s
        row.asked_s = row.arrived_s - download_s
    return elapsed_s, integral


@lean
def leave(playback: Playback, number: int) -> None:
    viewer, totals = playback.viewers[number], playback.totals[0]
    totals.last_s = max(totals.last_s, viewer.start_s + viewer.elapsed_s)
    if not viewer.counted:
        return
    totals.sessions += 1
    totals.segments += viewer.segments
    totals.stalls += viewer.stalls
    totals.switches += viewer.switches
    totals.stalled_s += viewer.stalled_s
    totals.bitrate_bps += viewer.summed_bps / viewer.segments
    if viewer.elapsed_s > 0:
        totals.buffer_s += viewer.integral / viewer.elapsed_s
    place = viewer.session // totals.session_step
    if viewer.session % totals.session_step == 0 and place < len(playback.sessions):
        row = playback.sessions[place]
        row.segments, row.switches, row.stalls = viewer.segments, viewer.switches, viewer.stalls
        row.bitrate_bps, row.switched_bps = viewer.summed_bps / viewer.segments, viewer.switched_bps
        row.stalled_s, row.startup_s = viewer.stalled_s, viewer.startup_s
