"""Mapping of logged requests to segments of the catalog's representations."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from operator import mul
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from telcocdn.errors import InputError, at, caution, unknown
from telcocdn.formats.io.schema import plain_name
from telcocdn.formats.logs.entry import ASSUMED_BYTES, Entry, LeftOutError
from telcocdn.formats.manifests.limits import MAX_MANIFEST_BYTES
from telcocdn.formats.manifests.presentation import Document, load_tracks
from telcocdn.formats.manifests.references import without_server
from telcocdn.formats.manifests.segment_urls import Listed, Template
from telcocdn.formats.manifests.sharing import combined
from telcocdn.formats.manifests.track_finder import Finder, origin_key
from telcocdn.formats.manifests.tracks import Track
from telcocdn.formats.scenario.catalog import MAX_REPRESENTATIONS
from telcocdn.model.arrays import Ints
from telcocdn.model.catalog import Catalog, Representation, Video
from telcocdn.model.variation import WEEK_S

WHOLE = -1
NOT_MEDIA = "for a manifest or an init segment"

_NO_RANGE = "for a byte range that the log does not state"
_ASSUMED_BPS = 4e6
_OBJECT_S, _SEGMENT_S = 1.0, 4.0
_SPAN = re.compile(r"(?:bytes[= ])?(\d{1,18})-")

Watched = tuple[int, int, int]
"""A representation, the first segment and the number of segments."""


def _segments(duration_s: float, segment_s: float) -> int:
    if duration_s > WEEK_S:
        raise LeftOutError("that last over a week", f"{duration_s:g} s")
    return max(1, math.ceil(duration_s / segment_s - 1e-9))


class OwnObjects:
    """A request mapper for a log without a catalog, which builds one from the logged objects.

    Each object becomes a video with one representation.
    """

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}
        self._sizes: list[int] = []
        self._lengths: list[int] = []
        self._requests: list[int] = []
        self._timed, self._logged_bytes = False, 0

    def watched(self, entry: Entry) -> list[Watched]:
        if entry.size == 0:
            raise LeftOutError("with no bytes", repr(entry.url))
        name = f"{entry.url}/{entry.representation}" if entry.representation else entry.url
        if entry.status == 206 or entry.span:
            if not entry.span:
                raise LeftOutError(_NO_RANGE, repr(entry.url))
            name += f" [{entry.span}]"
        length = WHOLE if entry.duration_s is None else _segments(entry.duration_s, _SEGMENT_S)
        if (number := self._numbers.setdefault(name, len(self._numbers))) == len(self._sizes):
            if number == MAX_REPRESENTATIONS:
                raise InputError(
                    f"has more objects than the limit of {MAX_REPRESENTATIONS:,}; "
                    "set ignore_query, or give a catalog and manifests"
                )
            self._sizes.append(0)
            self._lengths.append(1)
            self._requests.append(0)
        self._requests[number] += 1
        self._logged_bytes += entry.size or 0
        self._sizes[number] = max(self._sizes[number], entry.size or 0)
        self._lengths[number] = max(self._lengths[number], length)
        self._timed |= length != WHOLE
        return [(number, 0, length)]

    def catalog(self, source: object) -> tuple[Catalog, Ints]:
        """Return the catalog, and each object's index in it.

        Videos are sorted by name, so the order of the log's lines does not matter.
        """
        segment_s, names = _SEGMENT_S if self._timed else _OBJECT_S, sorted(self._numbers)
        if not all(self._sizes):
            assumed = "has 4 Mbps" if self._timed else "counts as 1 MB"
            caution(f"{source}: has no sizes, so each object {assumed}")
        elif not self._timed:
            excess = sum(map(mul, self._sizes, self._requests)) / self._logged_bytes - 1
            if excess > 0.01:
                caution(
                    f"{source}: each object has the largest size that was logged for it, so the "
                    f"replay moves {excess:.0%} more bytes than the log"
                )
        videos: dict[str, Video] = {}
        for key in names:
            number, name = self._numbers[key], plain_name(key) or "object"
            duration_s = self._lengths[number] * segment_s
            size = self._sizes[number] or (
                _ASSUMED_BPS * duration_s / 8 if self._timed else ASSUMED_BYTES
            )
            while name in videos:
                name = f"{name[:180]} #{len(videos)}"
            only = Representation("only", 8 * size / duration_s, None, size)
            videos[name] = Video(name, duration_s, (only,))
        places: Ints = np.argsort([self._numbers[name] for name in names])
        return Catalog(segment_s, tuple(videos.values())), places


class NamedVideos:
    """A request mapper for logs that name catalog entries, as `video` or `video/representation`.

    Each request is a session that starts at the beginning of the video.
    """

    def __init__(self, catalog: Catalog) -> None:
        self.as_master = 0
        self._catalog, self._keys = catalog, {key: n for n, key in enumerate(catalog.keys)}
        masters = np.unique(catalog.master).tolist()
        self._masters = {video.name: n for video, n in zip(catalog.videos, masters, strict=True)}
        sounds = np.flatnonzero(catalog.is_sound_track).tolist()
        self._sounds = {int(catalog.video[sound]): sound for sound in sounds}
        self._missed = ""

    def watched(self, entry: Entry) -> list[Watched]:
        catalog = self._catalog
        key = f"{entry.url}/{entry.representation}" if entry.representation else entry.url
        if (rep := self._keys.get(key, self._masters.get(key))) is None:
            self._missed = self._missed or str(unknown("video", key, [*self._masters, *self._keys]))
            raise LeftOutError("for what the catalog lacks", self._missed)
        self.as_master += key not in self._keys and len(catalog.entries[rep][0].ladder) > 1
        count = whole = int(catalog.segments[rep])
        if entry.duration_s is not None:
            count = _segments(entry.duration_s, catalog.segment_s)
        elif entry.size is not None:
            count = max(1, round(entry.size * whole / catalog.size_bytes[rep]))
        sound = self._sounds.get(int(catalog.video[rep])) if catalog.in_ladder[rep] else None
        return [(each, 0, min(count, whole)) for each in (rep, sound) if each is not None]


class Manifests:
    """A request mapper that looks up logged URLs in the manifests of the catalog's videos.

    A URL is either one segment or a whole media file of a track.
    """

    def __init__(self, catalog: Catalog, root: Path) -> None:
        self._catalog, self._finder = catalog, Finder[tuple[int, Track, float]]()
        self._others: set[str | None] = set()
        self._find = lru_cache(2**16)(self._search)
        if not root.is_dir():
            raise InputError(f"{root}: no such folder")
        for video in catalog.videos:
            url, known = video.manifests[0], {rep.name for rep in video.representations}
            tracks = combined([self._tracks(root, each) for each in video.manifests])
            for name in sorted(known - {track.name for track in tracks}):
                with at(url):
                    raise unknown("representation", name, [track.name for track in tracks])
            for track, start_s in _with_starts(tracks):
                if track.name in known:
                    rep = catalog.number(f"{video.name}/{track.name}")
                    self._finder.add(_on_origin(track), (rep, track, start_s))
                self._others.add(track.init and origin_key(without_server(track.init.url)))

    def _tracks(self, root: Path, url: str) -> list[Track]:
        def read(url: str) -> bytes:
            self._others.add(origin_key(url := without_server(url)))
            try:
                with _file(root, url).open("rb") as file:
                    return file.read(MAX_MANIFEST_BYTES + 1)
            except (OSError, ValueError) as error:
                cause = getattr(error, "strerror", error)
                raise InputError(f"{_file(root, url)}: cannot be read: {cause}") from None

        def playlist(url: str) -> bytes | None:
            is_elsewhere = url != (path := without_server(url)) and not _file(root, path).exists()
            return None if is_elsewhere else read(url)

        return load_tracks(Document(read(url), url), playlist, str(_file(root, url)))

    def _search(self, url: str) -> tuple[tuple[int, Track, float], int] | str:
        """Look up a URL with its query, then without, since queries may hold per-viewer tokens."""
        keys = [*filter(None, map(origin_key, (url, url.partition("?")[0])))]
        for key in keys:
            if found := next(self._finder.find(key), None):
                return found
        return "for what no manifest lists" if self._others.isdisjoint(keys) else NOT_MEDIA

    def watched(self, entry: Entry) -> list[Watched]:
        if isinstance(found := self._find(without_server(entry.url)), str):
            raise LeftOutError(found, repr(entry.url))
        ((rep, track, start_s), position), catalog = found, self._catalog
        since_s = track.time_s(position)
        until_s = since_s + track.duration_s(position)
        if track.in_files:
            since_s, until_s = self._in_file(entry, rep, track, since_s)
        first, end = (round((start_s + s) / catalog.segment_s) for s in (since_s, until_s))
        whole = int(catalog.segments[rep])
        if start_s + until_s > catalog.entries[rep][0].duration_s - 1e-3:
            end = whole
        # A segment shorter than the catalog's may round to zero; its neighbours compensate.
        return [(rep, first, min(end, whole) - first)] * (first < min(end, whole))

    def _in_file(self, entry: Entry, rep: int, track: Track, from_s: float) -> tuple[float, float]:
        """Return the time span that a request for a media file covers, at constant bitrate."""
        if entry.status != 206 and not entry.span:
            return from_s, from_s + track.length_s / track.files
        if not (span := _SPAN.match(entry.span)) or entry.size is None:
            raise LeftOutError(_NO_RANGE, repr(entry.url))
        head = [at.span[1] for at in (track.init, track.index) if at and at.span]
        if int(span[1]) + entry.size <= max(head, default=-1) + 1:
            raise LeftOutError(NOT_MEDIA, repr(entry.url))
        per_byte_s = self._catalog.entries[rep][0].duration_s / self._catalog.size_bytes[rep]
        since_s = from_s + int(span[1]) * float(per_byte_s)
        return since_s, since_s + entry.size * float(per_byte_s)


def _file(root: Path, url: str) -> Path:
    return root / unquote(url.partition("?")[0], errors="surrogateescape").lstrip("/")


def _with_starts(tracks: list[Track]) -> Iterator[tuple[Track, float]]:
    starts_s, end_s = dict[int, float](), 0.0
    for track in tracks:
        if track.period not in starts_s:
            starts_s[track.period], end_s = end_s, end_s + track.period_s
        yield track, starts_s[track.period]


def _on_origin(track: Track) -> Track:
    """Reduce a track's URLs to paths: a manifest may name the CDN's host, but logs hold paths."""
    if isinstance(media := track.media, Listed):
        spans = [*map(media.span, range(len(media)))]
        return replace(track, media=Listed.of([*map(without_server, media.urls())], spans))
    # A template whose only identifier is in the host's name is left as it is, and matches nothing.
    return replace(
        track, media=Template.of(without_server(media.text), media.first_number) or media
    )
