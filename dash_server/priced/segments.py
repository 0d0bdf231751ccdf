"""The numbering of a plan's segments, and the way from a piece's name to its number and back."""

import asyncio
import hashlib
import math
from bisect import bisect_right
from typing import NamedTuple, Self

import numpy as np

from dash_server.pacing import give_way
from dash_server.plan.index import PlanIndex, PlannedTrack
from dash_server.storage.objects import SLICE_BYTES, Piece, key_of
from telcocdn.formats.manifests.track_finder import origin_key
from telcocdn.model.arrays import Bools, Ints
from telcocdn.model.delivery import real_time_limit_s
from telcocdn.pricing.layout import PAGE_BITS, Layout

_REMEMBERED = 256  # One miss looks its name up half a dozen times.
_OVERSIZE = 1.25
"""A file may be this much longer than its bitrate says, and still have all its slices numbered."""


class Segment(NamedTuple):
    """A segment's place in the layout. In a track that is one long file, a slice stands for it."""

    rep: int
    position: int


class Numbering:
    """The tracks of one plan as a `Layout`. `ids` and `ladder_ids` hold at all sites and plans."""

    layout: Layout
    ids: Ints
    ladder_ids: Ints
    planned: Bools

    def __init__(self, index: PlanIndex) -> None:
        self._index, self.owners = index, [None, *sorted(index.plan.tenants)]
        self.tracks: list[PlannedTrack] = []
        self._reps: dict[int, int] = {}
        self._found: dict[str, Segment | None] = {}
        self._lengths: list[int] = []
        self._firsts: list[int] = []

    @classmethod
    async def of(cls, index: PlanIndex) -> Self:
        made, named = cls(index), list[tuple[int, int, PlannedTrack]]()
        for each in index.tracks:
            await give_way()
            if each.track.files == 1 or not each.track.in_files:
                named.append((_track_id(each), len(named), each))
        named.sort()
        made.tracks = [each for _, _, each in named]
        made._reps = {id(each.track): rep for rep, each in enumerate(made.tracks)}
        ladders, rows = [], []
        for rep, each in enumerate(made.tracks):
            await give_way()
            ladders.append(_ladder_id(each))
            rows.append(made._row(rep, each))
        await asyncio.to_thread(made._lay_out, [each[0] for each in named], ladders, rows)
        return made

    def _row(self, rep: int, each: PlannedTrack) -> tuple[float, ...]:
        track, master, cpu_s = each.track, rep, each.optional_cpu_s
        segments, segment_s = len(track), track.length_s / len(track)
        if track.in_files:
            segment_s = 8 * SLICE_BYTES / max(track.bitrate_bps, 1)
            segments = math.ceil(_OVERSIZE * track.length_s / segment_s)
        limit_s = real_time_limit_s(self._index.plan.max_transcode_latency_s, segment_s)
        if cpu_s is not None and cpu_s <= limit_s:
            master = self._reps.get(id(each.master), rep)
        size, owner = max(track.bitrate_bps * segment_s / 8, 1), self.owners.index(each.tenant)
        return master, each.seed, owner, segments, size, segment_s, cpu_s or 0

    def _lay_out(self, ids: list[int], ladders: list[int], rows: list[tuple[float, ...]]) -> None:
        self.ids, self.ladder_ids = np.array(ids, np.int64), np.unique(np.array(ladders, np.int64))
        self.planned = np.array([each.stored for each in self.tracks], bool)
        fields = "master", "video", "owner", "segments", "size", "segment_s", "cpu_s"
        columns = np.array(rows, float).reshape(-1, len(fields)).T
        self.layout = Layout.of(
            np.array(ladders, np.int64), **dict(zip(fields, columns, strict=True))
        )
        self._lengths = self.layout.reps["segments"].tolist()
        self._firsts = (self.layout.reps["first_page"] << PAGE_BITS).tolist()

    def is_like(self, other: "Numbering") -> bool:
        """Say whether every piece has the same number in both."""
        return (
            self.owners == other.owners
            and np.array_equal(self.ids, other.ids)
            and np.array_equal(self.layout.reps, other.layout.reps)
            and [each.track for each in self.tracks] == [each.track for each in other.tracks]
        )

    def segment(self, name: str) -> Segment | None:
        """Return the segment that a piece is, if it is one of the plan's."""
        if name not in self._found:
            if len(self._found) >= _REMEMBERED:
                self._found.clear()
            self._found[name] = self._segment(name)
        return self._found[name]

    def serial(self, segment: Segment) -> int:
        """Return a segment's number among all: its page, and then its bit in that."""
        return self._firsts[segment.rep] + segment.position

    def at(self, serial: int) -> Segment:
        rep = bisect_right(self._firsts, serial) - 1
        return Segment(rep, serial - self._firsts[rep])

    def _segment(self, name: str) -> Segment | None:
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
        if position >= self._lengths[rep] or self.name(rep, position) != name:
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
