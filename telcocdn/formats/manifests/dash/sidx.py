"""Splitting of a single-file representation into segments, by its `sidx` box or evenly."""

import math
import struct
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

from telcocdn.formats.manifests.segment_urls import Listed, Location
from telcocdn.formats.manifests.timeline import Timeline
from telcocdn.formats.manifests.tracks import Track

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
        starts, durations, spans = [], [], []
        for number in range(count):
            size, duration = struct.unpack_from(">II", data, start + 20 + fields.size + 12 * number)
            if (size := size & 0x7FFFFFFF) and duration:
                starts.append(time)
                durations.append(duration)
                spans.append((offset, offset + size - 1))
            time, offset = time + duration, offset + size
        if spans and timescale:
            timeline = Timeline.of(timescale, range(len(spans) + 1), starts, durations)
            return _in_parts(track, timeline, spans)
    return None


def cut_evenly(track: Track, size_bytes: int) -> Track:
    """Without an index, parts of about two seconds stand in for the segments."""
    parts = max(1, min(math.ceil(track.period_s / _EVEN_S), size_bytes, _MAX_EVEN_PARTS))
    edges = pairwise(part * size_bytes // parts for part in range(parts + 1))
    spans = [(first, max(first, end - 1)) for first, end in edges]
    return _in_parts(track, Timeline.of(1, [0, parts], [0], [track.period_s / parts]), spans)


def _in_parts(track: Track, timeline: Timeline, spans: list[tuple[int, int]]) -> Track:
    return replace(track, timeline=timeline, media=Listed.of([track.url(0)] * len(spans), spans))
