"""Cached objects: their pieces and slices, their bodies, and their metadata (RFC 9111)."""

import math
import re
from collections.abc import Mapping
from email.utils import formatdate, mktime_tz, parsedate_tz
from typing import NamedTuple

from telcocdn.formats.http.cache_status import Served

SLICE_BYTES = 2**20
MAX_WHOLE_BYTES = 32 * SLICE_BYTES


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
_KEPT = "Cache-Control", "Content-Language", "Content-Type", "ETag", "Expires", "Last-Modified"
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
        return not _directives(self.headers).keys().isdisjoint(directives)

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
        return self.headers["Content-Type"].startswith(MANIFEST_TYPE)

    @property
    def version(self) -> object:
        """The size and validator, on which all slices of one version of an object agree."""
        return self.size, self.headers.get("ETag") or self.headers.get("Last-Modified")


class Content(NamedTuple):
    """The bytes of a piece, with their offset in the object and the object's metadata."""

    body: bytes
    metadata: Metadata
    offset: int = 0

    def name(self, key: str) -> str | None:
        """Return what to store it as, if it is a whole object or a whole slice."""
        size = self.metadata.size or 0
        if len(self.body) == size:
            return key
        whole = not self.offset % SLICE_BYTES and len(self.body) == min(
            SLICE_BYTES, size - self.offset
        )
        return Piece.slice_at(key, self.offset).name if whole else None


class Delivery(NamedTuple):
    """A piece's content, and how the cache got it."""

    content: Content
    served: Served


def suffix_of(key: str) -> str:
    return key.partition("?")[0].rpartition(".")[2].lower()


def read_metadata(key: str, size: int | None, given: Mapping[str, str], asked_s: float) -> Metadata:
    sound = {name: given.get(name, "") for name in (*_KEPT, "Date")}
    headers = {name: text for name, text in sound.items() if text and _is_plain(text)}
    headers.setdefault("Date", formatdate(asked_s, usegmt=True))
    kind, suffix = headers.get("Content-Type", ""), suffix_of(key)
    if kind.partition(";")[0].strip().lower() in _VAGUE_TYPES or suffix == "mpd":
        headers["Content-Type"] = TYPES.get(suffix) or kind or "application/octet-stream"
    if "*" in given.get("Vary", ""):
        headers["Cache-Control"] = "no-store"
    return Metadata(size, headers, asked_s - _seconds(given.get("Age", "")), _lifetime_s(headers))


def _is_plain(text: str) -> bool:
    return text.isascii() and text.isprintable() and len(text) < 1000


def _directives(headers: Mapping[str, str]) -> dict[str, str]:
    found = _DIRECTIVE.findall(headers.get("Cache-Control", ""))
    return {name.lower(): quoted or bare for name, quoted, bare in reversed(found)}


def _lifetime_s(headers: Mapping[str, str]) -> float | None:
    directives = _directives(headers)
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
