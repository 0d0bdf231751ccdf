"""Splitting of a single-file representation into segments, by its `sidx` box or evenly."""

import math
import struct
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

from telcocdn.formats.dash.tracks import Location, Run, Timeline, Track

MAX_INDEX_BYTES = 2**20

_SEARCHED_BYTES = 2**16
_EVEN_S = 2.0
_MAX_EVEN_PARTS = 10**5


def index_location(track: Track) -> Location | None:
    """Return where to look for the index, if the manifest does not list the segments."""
    whole = track.location(0)
    if not track.in_files or len(track) > 1 or whole.span:
        return None
    url, span = track.index or whole
    first, last = span or (0, _SEARCHED_BYTES - 1)
    return Location(url, (first, min(last, first + MAX_INDEX_BYTES - 1)))


def with_index(track: Track, data: bytes) -> Track | None:
    """Return the track with the segments of its `sidx` box, or None if `data` has no such box.

    `data` holds the bytes at `index_location`.
    """
    if not (place := index_location(track)) or not place.span:
        return None
    start = 0
    with suppress(struct.error):
        while (header := struct.unpack_from(">I4s", data, start))[1] != b"sidx":
            start += max(header[0], 8)
        version, _, timescale = struct.unpack_from(">B3xII", data, start + 8)
        fields = struct.Struct(">QQ2xH" if version else ">II2xH")
        time, offset, count = fields.unpack_from(data, start + 20)
        # Offsets count from the end of the box, or from zero if it has a file of its own.
        offset += place.span[0] + start + header[0] if place.url == track.url(0) else 0
        runs, media = list[Run](), []
        for number in range(count):
            size, duration = struct.unpack_from(">II", data, start + 20 + fields.size + 12 * number)
            if (size := size & 0x7FFFFFFF) and duration:
                runs.append(Run(len(runs), time, duration, 1))
                media.append(Location(track.url(0), (offset, offset + size - 1)))
            time, offset = time + duration, offset + size
        if runs and timescale:
            return replace(track, timeline=Timeline(timescale, tuple(runs)), media=tuple(media))
    return None


def cut_evenly(track: Track, size_bytes: int) -> Track:
    """Without an index, parts of about two seconds stand in for the segments."""
    parts = max(1, min(math.ceil(track.period_s / _EVEN_S), size_bytes, _MAX_EVEN_PARTS))
    edges = pairwise(part * size_bytes // parts for part in range(parts + 1))
    media = tuple(Location(track.url(0), (first, max(first, end - 1))) for first, end in edges)
    timeline = Timeline(1, (Run(0, 0, track.period_s / parts, parts),))
    return replace(track, timeline=timeline, media=media)
