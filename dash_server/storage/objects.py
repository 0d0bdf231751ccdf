"""Cached objects: their pieces and slices, their bodies, and their metadata (RFC 9111)."""

import math
import re
from bisect import bisect_right
from collections.abc import Mapping
from email.utils import formatdate, mktime_tz, parsedate_tz
from typing import NamedTuple

from telcocdn.formats.http.cache_status import Served

SLICE_BYTES = 2**20
MAX_WHOLE_BYTES = 32 * SLICE_BYTES
MAX_PARTS = 1000
"""A system call takes at most 1,024 buffers."""

Chunk = bytes | memoryview


class Piece(NamedTuple):
    """The unit that is fetched or stored at once: a whole object, or bytes of one of its slices."""

    key: str
    span: tuple[int, int] | None = None
    """The first and the last byte."""

    @classmethod
    def slice_at(cls, key: str, offset: int) -> "Piece":
        first = offset - offset % SLICE_BYTES
        return cls(key, (first, first + SLICE_BYTES - 1))

    @property
    def name(self) -> str:
        """The name in the store: the object's, or that of the slice that holds the span."""
        return f"{self.key}#{self.span[0] // SLICE_BYTES}" if self.span else self.key


def key_of(name: str) -> str:
    return name.partition("#")[0]


MANIFEST_TYPE = "application/dash+xml"
TYPES = {
    "mpd": MANIFEST_TYPE,
    "m3u8": "application/vnd.apple.mpegurl",
    "m4s": "video/iso.segment",
    **dict.fromkeys(["mp4", "m4v", "cmfv"], "video/mp4"),
    **dict.fromkeys(["m4a", "cmfa"], "audio/mp4"),
    "cmft": "application/mp4",
    "webm": "video/webm",
    "ts": "video/mp2t",
    "vtt": "text/vtt",
    "ttml": "application/ttml+xml",
    **dict.fromkeys(["jpg", "jpeg"], "image/jpeg"),
    "png": "image/png",
}

_VAGUE_TYPES = "", "application/octet-stream", "binary/octet-stream", "text/plain"
_KEPT_NAMES = "Cache-Control Content-Language Content-Type ETag Expires Last-Modified Date"
_KEPT = {name.lower(): name for name in _KEPT_NAMES.split()}
_DIRECTIVE = re.compile(r'([\w-]+)(?:\s*=\s*(?:"([^"]*)"|([^,\s]*)))?')


class Metadata(NamedTuple):
    """An object's size, headers and freshness. All its slices share them."""

    size: int | None
    """None while a response of unknown length arrives."""
    headers: Mapping[str, str]
    born_s: float
    """When the origin sent or last revalidated it, by the wall clock."""
    lifetime_s: float | None = None
    """None if it has no end."""
    transcoded: bool = False

    def is_fresh(self, now_s: float) -> bool:
        return self.lifetime_s is None or now_s - self.born_s < self.lifetime_s

    def _says(self, *directives: str) -> bool:
        headers = self.headers
        return "Cache-Control" in headers and not _directives(headers).keys().isdisjoint(directives)

    @property
    def may_be_stored(self) -> bool:
        """False for `no-store`, `private` and transcodes, which only some plans keep."""
        return not (self.transcoded or self._says("no-store", "private"))

    @property
    def has_ranges(self) -> bool:
        """False for a transcode and its copies, as the next request may get other bytes."""
        return not (self.transcoded or "Accept-Ranges" in self.headers)

    def as_copy_of_transcode(self) -> "Metadata":
        """Return it in a form that may be stored, and that still has no ranges."""
        return self._replace(headers={**self.headers, "Accept-Ranges": "none"}, transcoded=False)

    @property
    def may_be_served_stale(self) -> bool:
        return not self._says("must-revalidate", "proxy-revalidate", "no-cache", "s-maxage")

    @property
    def is_manifest(self) -> bool:
        return any(
            each in self.headers["Content-Type"].lower() for each in (MANIFEST_TYPE, "mpegurl")
        )

    @property
    def version(self) -> object:
        """The size and validator, on which all slices of one version of an object agree."""
        return self.size, self.headers.get("ETag") or self.headers.get("Last-Modified")


class Body:
    """Bytes in memory, in the chunks in which they arrived. Joining them would cost a copy."""

    __slots__ = "_ends", "chunks", "file", "size"

    def __init__(self, data: bytes = b"") -> None:
        self.file: object = None
        """The same bytes in an open file, once they have been stored."""
        self.chunks: list[Chunk] = [data] if data else []
        self._ends, self.size = [len(data)] if data else [], len(data)

    def __bytes__(self) -> bytes:
        return b"".join(self.chunks)

    def __reduce__(self) -> tuple[type["Body"], tuple[bytes]]:
        return Body, (bytes(self),)

    def append(self, chunk: Chunk) -> None:
        self.size += len(chunk)
        self.chunks.append(chunk)
        self._ends.append(self.size)

    def parts(self, start: int, end: int) -> list[Chunk]:
        """Return views of a span, or of its start if it has more than one system call takes."""
        chunks, ends = self.chunks, self._ends
        if not start and end >= self.size:
            return chunks[:MAX_PARTS]
        parts: list[Chunk] = []
        at = bisect_right(ends, start)
        while start < min(end, self.size) and len(parts) < MAX_PARTS:
            begins = ends[at] - len(chunks[at])
            parts.append(memoryview(chunks[at])[start - begins : end - begins])
            start, at = ends[at], at + 1
        return parts


class Content(NamedTuple):
    """The bytes of a piece, with their offset in the object and the object's metadata."""

    body: Body
    metadata: Metadata
    offset: int = 0

    @property
    def length(self) -> int:
        return self.body.size


def stored_name(key: str, size: int | None, offset: int, length: int) -> str | None:
    """Return what to store some bytes of an object as, if they are all of it or a whole slice."""
    if length == (size or 0):
        return key
    whole = not offset % SLICE_BYTES and length == min(SLICE_BYTES, (size or 0) - offset)
    return Piece.slice_at(key, offset).name if whole else None


class Delivery(NamedTuple):
    """A piece's content, and how the cache got it."""

    content: Content
    served: Served


def suffix_of(key: str) -> str:
    return key.partition("?")[0].rpartition(".")[2].lower()


def read_metadata(key: str, size: int | None, given: Mapping[str, str], asked_s: float) -> Metadata:
    """`given` has a response's headers, by their names in lower case."""
    headers = {name: given[low] for low, name in _KEPT.items() if given.get(low)}
    if not _is_plain("".join(headers.values())):
        headers = {name: text for name, text in headers.items() if _is_plain(text)}
    if "Date" not in headers:
        headers["Date"] = formatdate(asked_s, usegmt=True)
    kind, suffix = headers.get("Content-Type", ""), suffix_of(key)
    if kind.partition(";")[0].strip().lower() in _VAGUE_TYPES or suffix == "mpd":
        headers["Content-Type"] = TYPES.get(suffix) or kind or "application/octet-stream"
    if "*" in given.get("vary", ""):
        headers["Cache-Control"] = "no-store"
    return Metadata(size, headers, asked_s - _seconds(given.get("age", "")), _lifetime_s(headers))


def _is_plain(text: str) -> bool:
    return text.isascii() and text.isprintable() and len(text) < 1000


def _directives(headers: Mapping[str, str]) -> dict[str, str]:
    found = _DIRECTIVE.findall(headers.get("Cache-Control", ""))
    return {name.lower(): quoted or bare for name, quoted, bare in reversed(found)}


def _lifetime_s(headers: Mapping[str, str]) -> float | None:
    directives = _directives(headers) if "Cache-Control" in headers else {}
    if "no-cache" in directives:
        return 0
    for name in "s-maxage", "max-age":
        if name in directives:
            return _seconds(directives[name])
    if "Expires" in headers:
        left_s = http_time_s(headers["Expires"]) - http_time_s(headers["Date"])
        return left_s if left_s > 0 else 0
    return None


def _seconds(text: str) -> int:
    return int(text[:12]) if text.isascii() and text.isdigit() else 0


def http_time_s(text: str) -> float:
    """Return NaN for what is no date, so that every comparison with it fails."""
    try:
        return mktime_tz(parsed) if (parsed := parsedate_tz(text)) else math.nan
    except (ValueError, OverflowError):
        return math.nan
