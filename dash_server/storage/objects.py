"""Cached objects: their pieces and slices, their bodies, and their metadata."""

from bisect import bisect_right
from collections.abc import Mapping
from typing import NamedTuple

from dash_server.http.fields import http_time_s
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


_OF_THE_BODY = "Content-Digest", "Content-Encoding", "Content-Md5", "Digest", "Repr-Digest"


class Metadata(NamedTuple):
    """An object's size, headers and freshness. All its slices share them."""

    size: int | None
    """None while a response of unknown length arrives."""
    headers: Mapping[str, str]
    born_s: float
    """When the origin sent or last revalidated it, by the wall clock."""
    lifetime_s: float | None = None
    """None if it has no end."""
    status: int = 200
    vary: str = ""
    """The request headers on which the response depends."""
    variant: str = ""
    """A digest of their values."""
    is_manifest: bool = False
    transcoded: bool = False
    is_storable: bool = True
    is_shared: bool = True
    """Whether it is also for the viewers who have joined its fetch."""
    own_lines: str = ""
    """The headers that are only for the viewer whose request was sent, such as `Set-Cookie`."""

    def is_fresh(self, now_s: float) -> bool:
        return self.lifetime_s is None or now_s - self.born_s < self.lifetime_s

    @property
    def may_be_stored(self) -> bool:
        """False for transcodes too, which only some plans keep."""
        return self.is_storable and not self.transcoded

    @property
    def has_ranges(self) -> bool:
        """False for a transcode and its copies, as the next request may get other bytes."""
        return not (self.transcoded or "Accept-Ranges" in self.headers)

    def as_copy_of_transcode(self) -> "Metadata":
        """Return it in a form that may be stored, and that still has no ranges."""
        return self._replace(headers={**self.headers, "Accept-Ranges": "none"}, transcoded=False)

    def of_other_bytes(self, size: int, *, is_equivalent: bool) -> "Metadata":
        """Return it for a body made from this one. An equivalent keeps a weak validator."""
        headers = {name: text for name, text in self.headers.items() if name not in _OF_THE_BODY}
        if not is_equivalent:
            headers = {n: text for n, text in headers.items() if n not in ("ETag", "Last-Modified")}
        elif "ETag" in headers:
            headers["ETag"] = "W/" + headers["ETag"].removeprefix("W/")
        return self._replace(size=size, headers=headers)

    @property
    def is_plain(self) -> bool:
        """Whether every viewer gets it as it is."""
        is_special = self.vary or self.is_manifest or "Content-Encoding" in self.headers
        return self.status == 200 and not is_special

    @property
    def has_date(self) -> bool:
        """Whether `Last-Modified` is a strong validator: the second that it names had ended."""
        modified, sent = (self.headers.get(name, "") for name in ("Last-Modified", "Date"))
        return http_time_s(modified) < http_time_s(sent)

    @property
    def is_strong(self) -> bool:
        """Whether it has a strong validator, without which slices must not be joined."""
        return self.headers.get("ETag", "W/")[:2] not in ("W/", "") or self.has_date

    @property
    def version(self) -> object:
        """What all slices of one version of an object agree on."""
        headers = self.headers
        tag = headers.get("ETag") or "W/"
        modified = headers.get("Last-Modified") if tag.startswith("W/") else None
        return self.size, tag, modified, self.status, self.variant, headers.get("Content-Encoding")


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
