"""The cache keys of a track's segments, and the reverse lookup from a key to track and position."""

from collections.abc import Iterable, Iterator
from itertools import count
from os.path import commonprefix
from typing import Generic, TypeVar
from urllib.parse import unquote

from telcocdn.errors import InputError
from telcocdn.formats.http.cache_keys import TENANT_MARK, cache_key, split_tenant, tenant_key
from telcocdn.formats.manifests.segment_urls import UNFINISHED_ESCAPE, Listed, Template
from telcocdn.formats.manifests.timeline import Timeline
from telcocdn.formats.manifests.tracks import Track

_STAND_IN = "SegmentNumber0"
"""Text that a cache key keeps as it is, like the digits of a number."""
_SHARDS = 1024
_POSITION_BITS = 32

T = TypeVar("T")


def origin_key(url: str) -> str | None:
    """Return the key for a URL in a manifest, or None if it leads away from the origin."""
    try:
        if url.startswith(TENANT_MARK):
            tenant, path = split_tenant(url)
            return tenant_key(tenant, cache_key(path)) if tenant else None
        return cache_key(url)
    except InputError:
        return None


def track_keys(track: Track) -> Iterator[tuple[str, int]]:
    """Yield each of a track's media files once, with the position of its first segment."""
    media, positions = track.media, range(len(track))
    if isinstance(media, Listed):
        urls = media.urls()[: len(track)] if media.rests or not track.in_files else [media.head]
        return _distinct_keys(urls) if track.in_files else _keys(urls)
    if media.tail is not None:
        if not (key := origin_key(media.head + _STAND_IN + media.tail)):
            return iter(())
        if key.count(_STAND_IN) == 1:
            head, _, tail = key.partition(_STAND_IN)
            return zip((f"{head}{each}{tail}" for each in media.numerals(track.timeline)), count())
    return _keys(map(track.url, positions))


def _keys(urls: Iterable[str]) -> Iterator[tuple[str, int]]:
    return ((key, position) for position, key in enumerate(map(origin_key, urls)) if key)


def _distinct_keys(urls: Iterable[str]) -> Iterator[tuple[str, int]]:
    seen = set()
    for key, position in _keys(urls):
        if key not in seen:
            seen.add(key)
            yield key, position


def key_prefix(track: Track) -> str:
    """Return a long text without `?` that starts the key of each of a track's media files.

    It is empty if they are all on another server.
    """
    if not (head := track.media.head):  # Some of the files may still be on the origin.
        paths = [key.partition("?")[0] for key, _ in track_keys(track)]
        return commonprefix(paths)  # noqa: RUF071
    path = UNFINISHED_ESCAPE.sub("", head.partition("?")[0])
    return (origin_key(path + _STAND_IN) or "").removesuffix(_STAND_IN)


class Finder(Generic[T]):
    """An index from a segment's cache key to the tracks that contain that segment.

    Each track is added with a value, which `find` yields with the segment's position.
    """

    def __init__(self) -> None:
        self._by_head: dict[str, list[tuple[Template, Timeline, T]]] = {}
        self._lengths_in: dict[str, tuple[int, ...]] = {}
        """By folder, the lengths of the heads of the templates that name files in it."""
        self._lengths_anywhere: tuple[int, ...] = ()
        """Those of the templates in which the folder varies."""
        self._listed: dict[int, dict[str, tuple[int, ...]]] = {}
        """For a key, each value's number packed with a position. One dict would pause to grow."""
        self._values: list[T] = []

    def add(self, track: Track, value: T) -> None:
        if isinstance(media := track.media, Listed):
            number = len(self._values) << _POSITION_BITS
            self._values.append(value)
            for key, position in track_keys(track):
                shard = self._listed.setdefault(hash(key) % _SHARDS, {})
                shard[key] = (*shard.get(key, ()), number | position)
            return
        head = media.plain_head
        self._by_head.setdefault(head, []).append((media, track.timeline, value))
        if media.tail is None or "/" in media.plain_tail:
            self._lengths_anywhere = _merged(self._lengths_anywhere, (len(head),))
        else:
            folder = head.rpartition("/")[0]
            self._lengths_in[folder] = _merged(self._lengths_in.get(folder, ()), (len(head),))

    def find(self, key: str) -> Iterator[tuple[T, int]]:
        if self._listed and (shard := self._listed.get(hash(key) % _SHARDS)):
            for entry in shard.get(key, ()):
                yield self._values[entry >> _POSITION_BITS], entry % (1 << _POSITION_BITS)
        plain = unquote(key) if "%" in key else key
        lengths = self._lengths_in.get(plain.rpartition("/")[0], ())
        if self._lengths_anywhere:
            lengths = _merged(lengths, self._lengths_anywhere)
        for length in lengths:
            if length >= len(plain):
                return
            for template, timeline, value in self._by_head.get(plain[:length], ()):
                if (position := template.position_of(plain, timeline)) is not None:
                    yield value, position


def _merged(some: tuple[int, ...], others: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(sorted({*some, *others}))
