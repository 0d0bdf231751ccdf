"""Viewings: which requests begin one, and how far into a video they get.

A cache sees requests and no sessions. A request continues a viewing if the segment before it was
asked for a moment ago, by a viewer that has not moved on since. A change of representation
begins a new one.
"""

import math
from typing import NamedTuple

import numpy as np

from telcocdn.model.arrays import Records
from telcocdn.pricing.layout import Layout

PARTS = 16
"""A video's parts, which are shorter at its start, where most viewers leave."""

_WAYS = 4
_PAUSE_SEGMENTS, _PAUSE_S = 3, 5.0
_PRIOR_VIEWINGS, _PRIOR_REACH = 8.0, 0.5
_REMEMBERED_VIEWINGS = 4000.0


class Viewings(NamedTuple):
    """Each site's viewings under way, and the drop-off of its past ones."""

    awaited: Records
    """By site, a hash table of the segments that viewers will ask for next."""
    parts: Records
    """By site and part, how many viewings could have begun the part, and how many did."""

    @classmethod
    def none(cls, sites: int, viewers: float) -> "Viewings":
        """Make room for about that many viewers at a site at once."""
        buckets = 1 << int(np.clip(4 * viewers, 500, 2**18)).bit_length()
        entry = [("segment", "i8"), ("viewers", "i8"), ("until_s", "f8")]
        parts = np.zeros((sites, PARTS), [("offered", "f8"), ("reached", "f8")])
        return cls(np.zeros((sites, buckets, _WAYS), entry), parts)


def follow(
    viewings: Viewings, layout: Layout, site: int, rep: int, position: int, now_s: float
) -> bool:
    """Note a viewer's request, and say whether it begins a viewing."""
    about = layout.reps[rep]
    segment, segments = rep << 31 | position, int(about["segments"])
    begins = not _take(viewings.awaited, site, segment, now_s)
    if position + 1 < segments:
        until_s = now_s + _PAUSE_SEGMENTS * about["segment_s"] + _PAUSE_S
        _await(viewings.awaited, site, segment + 1, now_s, until_s)
    if begins:
        _offer(viewings.parts, site, segments)
    part = _part(position, segments)
    if position == _first_of(part, segments):
        viewings.parts[site, part]["reached"] += 1
    return begins


def reach(viewings: Viewings, site: int, position: int, segments: int) -> float:
    """Return the chance that a viewing asks for the segment at this position."""
    part = viewings.parts[site, _part(position, segments)]
    chance: float = (part["reached"] + _PRIOR_VIEWINGS * _PRIOR_REACH) / (
        part["offered"] + _PRIOR_VIEWINGS
    )
    return chance


def _part(position: int, segments: int) -> int:
    return int(math.sqrt(PARTS * PARTS * position / segments))


def _first_of(part: int, segments: int) -> int:
    return (part * part * segments + PARTS * PARTS - 1) // (PARTS * PARTS)


def _offer(parts: Records, site: int, segments: int) -> None:
    for number in range(PARTS):
        if _first_of(number, segments) < _first_of(number + 1, segments):
            part = parts[site, number]
            part["offered"] += 1
            if part["offered"] > _REMEMBERED_VIEWINGS:
                part["offered"] /= 2
                part["reached"] /= 2


def _bucket(awaited: Records, segment: int) -> int:
    mixed = (segment >> 31) * 0x2545F491 + (segment & 0x7FFFFFFF) * 0x1B873593
    return int(mixed >> 12 & awaited.shape[1] - 1)


def _take(awaited: Records, site: int, segment: int, now_s: float) -> bool:
    bucket = _bucket(awaited, segment)
    for way in range(_WAYS):
        entry = awaited[site, bucket, way]
        if entry["segment"] == segment and entry["until_s"] > now_s:
            entry["viewers"] -= 1
            if not entry["viewers"]:
                entry["until_s"] = 0
            return True
    return False


def _await(awaited: Records, site: int, segment: int, now_s: float, until_s: float) -> None:
    bucket, oldest = _bucket(awaited, segment), 0
    for way in range(_WAYS):
        entry = awaited[site, bucket, way]
        if entry["segment"] == segment and entry["until_s"] > now_s:
            entry["viewers"] += 1
            entry["until_s"] = until_s
            return
        if entry["until_s"] < awaited[site, bucket, oldest]["until_s"]:
            oldest = way
    entry = awaited[site, bucket, oldest]
    entry["segment"], entry["viewers"], entry["until_s"] = segment, 1, until_s
