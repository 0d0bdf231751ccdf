"""The numbering of a plan's segments, and the way from a piece's name to its number and back."""

import hashlib
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dash_server.plan.index import PlanIndex, PlannedTrack
from dash_server.storage.objects import SLICE_BYTES, Piece, key_of
from telcocdn.formats.dash.track_finder import origin_key
from telcocdn.model.arrays import Bools, Ints
from telcocdn.model.delivery import real_time_limit_s
from telcocdn.pricing.layout import Layout

_REMEMBERED = 128  # One miss looks its name up half a dozen times.
_OVERSIZE = 1.25
"""A file may be this much longer than its bitrate says, and still have all its slices numbered."""


class Segment(NamedTuple):
    """A segment's place in the layout. In a track that is one long file, a slice stands for it."""

    rep: int
    position: int


class Numbering:
    """The tracks of one plan as a `Layout`. `ids` and `ladder_ids` hold at all sites and plans."""

    def __init__(self, index: PlanIndex) -> None:
        plan, self._index = index.plan, index
        self.segment = lru_cache(_REMEMBERED)(self._segment)
        self.tracks = [t for t in index.tracks if t.track.files == 1 or not t.track.in_files]
        self.tracks.sort(key=_track_id)
        self.owners = [None, *sorted(plan.tenants)]
        self.ids = np.array([*map(_track_id, self.tracks)], np.int64)
        self.planned: Bools = np.array([each.stored for each in self.tracks], bool)
        self._reps = {id(each.track): rep for rep, each in enumerate(self.tracks)}
        ladders = np.array([*map(_ladder_id, self.tracks)], np.int64)
        self.ladder_ids: Ints = np.unique(ladders)

        rows = []
        for rep, each in enumerate(self.tracks):
            track, master, cpu_s = each.track, rep, each.optional_cpu_s
            segments, segment_s = len(track), track.length_s / len(track)
            if track.in_files:
                segment_s = 8 * SLICE_BYTES / max(track.bitrate_bps, 1)
                segments = math.ceil(_OVERSIZE * track.length_s / segment_s)
            limit_s = real_time_limit_s(plan.max_transcode_latency_s, segment_s)
            if cpu_s is not None and cpu_s <= limit_s:
                master = self._reps.get(id(each.master), rep)
            size, owner = max(track.bitrate_bps * segment_s / 8, 1), self.owners.index(each.tenant)
            rows.append((master, each.seed, owner, segments, size, segment_s, cpu_s or 0))
        fields = "master", "video", "owner", "segments", "size", "segment_s", "cpu_s"
        columns = np.array(rows, float).reshape(-1, len(fields)).T
        self.layout = Layout.of(ladders, **dict(zip(fields, columns, strict=True)))

    def is_like(self, other: "Numbering") -> bool:
        """Say whether every piece has the same number in both."""
        return (
            self.owners == other.owners
            and np.array_equal(self.ids, other.ids)
            and np.array_equal(self.layout.reps, other.layout.reps)
            and [each.track for each in self.tracks] == [each.track for each in other.tracks]
        )

    def _segment(self, name: str) -> Segment | None:
        """Return the segment that a piece is, if it is one of the plan's."""
        # Videos may share a track. Its number must not depend on which of them a plan stores.
        found = self._index.find_all(key_of(name))
        known = [
            (self._reps[id(each.track)], at) for each, at in found if id(each.track) in self._reps
        ]
        if not known:
            return None
        rep, position = min(known)
        if self.tracks[rep].track.in_files:
            position = int(name.partition("#")[2] or 0)
        if position >= self.layout.reps[rep]["segments"] or self.name(rep, position) != name:
            return None
        return Segment(rep, position)

    def name(self, rep: int, position: int) -> str:
        track = self.tracks[rep].track
        key = origin_key(track.url(0 if track.in_files else position)) or ""
        return Piece.slice_at(key, position * SLICE_BYTES).name if track.in_files else key


def _track_id(each: PlannedTrack) -> int:
    return _digest(each.manifest, each.track.period, each.track.name)


def _ladder_id(each: PlannedTrack) -> int:
    """Slices of long files do not line up, so each such track is a ladder of its own."""
    track = each.track
    return _digest(each.manifest, track.period, track.name if track.in_files else track.format.kind)


def _digest(*parts: object) -> int:
    return int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=8).digest()) >> 1
