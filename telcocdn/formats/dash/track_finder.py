"""Reverse lookup from a segment's URL on the origin to its track and position."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import Generic, TypeVar
from urllib.parse import unquote

from telcocdn.errors import InputError
from telcocdn.formats.dash.tracks import Template, Track
from telcocdn.formats.http.cache_keys import cache_key

_DIGIT = re.compile("[0-9]")

T = TypeVar("T")


def origin_key(url: str) -> str | None:
    """Return the key for a URL in a manifest, or None if it leads away from the origin."""
    with suppress(InputError):
        return cache_key(url)
    return None


def track_keys(track: Track) -> Iterator[tuple[str, int]]:
    """Yield each of a track's media files once, with the position of its first segment."""
    seen = set()
    for position in range(len(track)):
        if (key := origin_key(track.url(position))) and key not in seen:
            if track.in_files:
                seen.add(key)
            yield key, position


class Finder(Generic[T]):
    """An index from a segment's cache key to the tracks that contain that segment.

    Each track is added with a value, which `find` yields with the segment's position.
    """

    def __init__(self) -> None:
        self._by_prefix: defaultdict[str, list[tuple[Track, T]]] = defaultdict(list)
        self._listed: defaultdict[str, list[tuple[T, int]]] = defaultdict(list)

    def add(self, track: Track, value: T) -> None:
        if isinstance(track.media, Template) and track.media.varying:
            self._by_prefix[track.media.varying[0]].append((track, value))
        else:
            for key, position in track_keys(track):
                self._listed[key].append((value, position))

    def find(self, key: str) -> Iterator[tuple[T, int]]:
        yield from self._listed.get(key, ())
        plain = unquote(key)
        for digit in _DIGIT.finditer(plain) if self._by_prefix else ():
            for track, value in self._by_prefix.get(plain[: digit.start()], ()):
                if (position := track.position_of(key)) is not None:
                    yield value, position
