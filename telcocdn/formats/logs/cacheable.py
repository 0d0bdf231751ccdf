"""The input of the cacheability analysis: a log's requests with their caching directives."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

from telcocdn.errors import InputError, caution
from telcocdn.formats.io.schema import normal_text
from telcocdn.formats.logs import Log, LogOptions
from telcocdn.formats.logs.entry import ASSUMED_BYTES, Entry
from telcocdn.formats.logs.ordering import Sorter
from telcocdn.formats.logs.request_table import FOR_CACHEABILITY
from telcocdn.model.arrays import Records

REQUEST = np.dtype(
    [("time_s", "f8"), ("object", "i8"), ("size", "i8"), ("ttl_s", "f8"), ("kind", "i8")]
)
PLAIN, RELOAD, FORBIDDEN, UNSTORABLE = range(4)
"""Request kinds: normal, the client demands a fresh copy, reuse is forbidden, not storable."""

_LIFETIME = re.compile(r"(?<![\w-])(s-maxage|max-age)\s*=\s*\"?(-?\d{1,15})")


class RequestLog:
    """A log's requests in time order, each with its object, size, TTL and cacheability.

    Memory use grows with the number of objects, not with the number of lines.
    """

    def __init__(self, paths: Sequence[Path], options: LogOptions | None = None) -> None:
        self.sources: dict[str, int] = {}
        self.source_of: list[int] = []
        """By object."""
        self.unstorable = 0
        self.log = Log(paths, options or LogOptions(), FOR_CACHEABILITY)
        self._objects: dict[tuple[str, str, str], int] = {}
        self._sorter, sizeless, from_peers = Sorter(REQUEST), False, 0
        for entry in self.log:
            sizeless |= entry.size is None
            from_peers += entry.from_peer
            if not entry.from_peer:
                self._sorter.add(self._request(entry))
        if not len(self):
            raise InputError(f"{self.log}: has no requests by viewers")
        if sizeless:
            caution(f"{self.log}: has no sizes, so each object counts as 1 MB")
        if from_peers:
            caution(f"{self.log}: requests by other caches are left out: {from_peers:,}")
        if self.unstorable > len(self) / 10:
            caution(
                f"{self.log}: {self.unstorable / len(self):.0%} of the requests count as misses, "
                "being no GET with status 200, or with 206 and a `range`"
            )

    def __len__(self) -> int:
        return len(self._sorter)

    def _request(self, entry: Entry) -> tuple[float, int, int, float, int]:
        forbidden, ttl_s = _directives(entry.cache_control)
        kind = FORBIDDEN if forbidden else RELOAD * ("no-cache" in entry.pragma.lower())
        whole = entry.status == 200 or (entry.status == 206 and entry.span)
        if entry.method != "GET" or not whole:
            kind, self.unstorable = UNSTORABLE, self.unstorable + 1
        # Unstorable requests share one key, or scanners' endless new URLs would fill memory.
        key = (entry.source, *(("", "") if kind == UNSTORABLE else (entry.url, entry.span)))
        if (number := self._objects.setdefault(key, len(self._objects))) == len(self.source_of):
            source = source_key(entry.source)
            self.source_of.append(self.sources.setdefault(source, len(self.sources)))
        size = ASSUMED_BYTES if entry.size is None else entry.size
        return entry.time_s, number, size, ttl_s if entry.ttl_s is None else entry.ttl_s, kind

    def in_order(self) -> Iterator[Records]:
        return self._sorter.in_order()


def source_key(name: str) -> str:
    """Normalize a source's name, so that `AS64500`, `as64500` and `64500` are the same."""
    return re.sub(r"^(?:as ?)?([0-9]+)(?:\.0)?$", r"\1", normal_text(name).casefold())


@lru_cache(4096)
def _directives(header: str) -> tuple[bool, float]:
    """Return whether a response's Cache-Control forbids reuse, and its lifetime."""
    header = header.lower()
    given = dict(_LIFETIME.findall(header))
    forbidden = any(word in header for word in ("no-cache", "no-store", "private"))
    return forbidden, float(given.get("s-maxage", given.get("max-age", "inf")))
