"""The access log, and the counters of responses that workers report to the main process."""

import asyncio
import json
import logging
import os
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from dash_server.delivery.messages import HIT
from dash_server.http.request import Request
from dash_server.http.semantics import forbids_storing, is_from_peer
from dash_server.storage.objects import SLICE_BYTES
from dash_server.storage.reader import OpenFile
from dash_server.storage.threads import Threads
from telcocdn.errors import InputError
from telcocdn.formats.http.cache_status import ACCESS_LOG_VERSION, Served
from telcocdn.formats.http.cmcd import HEADERS, read_cmcd, without_cmcd
from telcocdn.model.delivery import Source

_CMCD_HEADERS = frozenset(name.lower().encode() for name in HEADERS)
_LOCAL = Source.LOCAL
_MAX_UNWRITTEN, _LAST_WRITE_S = 200_000, 5.0

log = logging.getLogger(__name__)


@dataclass
class Counters:
    """Counts of the responses in one batch, or since the cache started."""

    # A Counter takes twice as long to count, which shows in the rate of hits.
    responses: dict[int, int] = field(default_factory=lambda: defaultdict(int))
    viewer_bytes: dict[str, int] = field(default_factory=lambda: defaultdict(int))
    """By source."""
    peer_bytes: int = 0
    events: dict[str, int] = field(default_factory=lambda: defaultdict(int))
    asked: dict[str, float] = field(default_factory=dict)
    """How many times viewers got each object, by its first piece, most recently used last."""
    hits: dict[str, int] = field(default_factory=lambda: defaultdict(int))
    """Of those, how many the hit path served. Priced caching has heard of all others already."""
    uncounted: dict[str, int] = field(default_factory=lambda: defaultdict(int))
    """Of the hits, those that priced caching must leave out of its counts."""
    shared: dict[str, int] = field(default_factory=lambda: defaultdict(int))
    """The other requests that caused no fetch: hits, and those that joined a fetch."""

    def add_counts(self, other: "Counters") -> None:
        _add(self.responses, other.responses)
        _add(self.viewer_bytes, other.viewer_bytes)
        self.peer_bytes += other.peer_bytes
        _add(self.events, other.events)


def _add(totals: dict[Any, int], counts: dict[Any, int]) -> None:
    for key, count in counts.items():
        totals[key] += count


def check_access_log(path: Path) -> None:
    try:
        os.close(_open(path))
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def _open(path: Path) -> int:
    return (
        os.dup(1)
        if str(path) == "-"
        else os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o640)
    )


class RequestLog:
    """One worker's record of its responses, which feeds the counters and the access log."""

    def __init__(self, access_log: Path | None) -> None:
        self.site = "telcocdn"
        self._counters, self._path = Counters(), access_log
        self._lines: list[str] = []
        self._failing, self._thread = False, Threads(1)
        self._writing: asyncio.Future[None] | None = None

    @property
    def has_hits(self) -> bool:
        return bool(self._counters.hits or self._counters.shared)

    def note(
        self, request: Request, name: str = "", size: int | None = 0, served: Served | None = None
    ) -> None:
        """Record any other response. `name` is its first piece, and `size` the object's."""
        counters, sent, from_peer = self._counters, request.sent_bytes, is_from_peer(request)
        counters.responses[request.status] += 1
        if served:
            is_hit = not served.forwarded and served.source is Source.LOCAL
            if from_peer:
                self._note_peer(request, name, is_shared=is_hit or served.collapsed)
            elif not name or request.status >= 400 or 300 <= request.status < 304:
                counters.viewer_bytes[served.source] += sent * (request.status < 300)
            else:
                counters.viewer_bytes[served.source] += sent
                counters.asked[name] = counters.asked.pop(name, 0) + sent / (size or sent or 1)
                if is_hit or served.collapsed:
                    counters.shared[name] += 1
            if served.forwarded and (served.fallback or served.collapsed):
                counters.events["fallbacks"] += served.fallback and not from_peer
                counters.events["collapsed"] += served.collapsed
        if self._path or "CMCD=" in request.target or not _CMCD_HEADERS.isdisjoint(request.headers):
            self._describe(request, served, from_peer)

    def note_hit(self, request: Request, files: Sequence[OpenFile], from_peer: bool) -> None:
        """Record a response of the hit path, which has sent these pieces."""
        counters, sent, file = self._counters, request.sent_bytes, files[0]
        counters.responses[request.status] += 1
        if from_peer:
            self._note_peer(request, file.name, is_shared=True)
        else:
            counters.viewer_bytes[_LOCAL] += sent
            share = sent / file.size
            for each in files:
                counters.asked[each.name] = counters.asked.pop(each.name, 0) + share
                counters.hits[each.name] += 1
                share = 0
            if request.asked and request.asked[0] % SLICE_BYTES and file.length < file.size:
                counters.uncounted[file.name] += 1
        if self._path or "CMCD=" in request.target or not _CMCD_HEADERS.isdisjoint(request.headers):
            self._describe(request, HIT, from_peer)

    def _note_peer(self, request: Request, name: str, *, is_shared: bool) -> None:
        counters = self._counters
        counters.peer_bytes += request.sent_bytes
        if b"telcocdn-relay" in request.headers and not forbids_storing(request):
            # A child's request counts as a use, but is no demand of this site's.
            counters.asked[name] = counters.asked.pop(name, 0)
            counters.shared[name] += is_shared

    def _describe(self, request: Request, served: Served | None, from_peer: bool) -> None:
        url, in_query = without_cmcd(request.target)
        texts = [in_query, *map(request.header, sorted(_CMCD_HEADERS))]
        cmcd = {key: value for text in texts for key, value in read_cmcd(text).items()}
        self._counters.events["cmcd"] += bool(cmcd)
        self._counters.events["starved"] += cmcd.get("bs") is True
        if not self._path:
            return
        if request.shown is not None:  # The next object's URL may have a token too.
            url, cmcd = request.shown, {key: value for key, value in cmcd.items() if key != "nor"}
        entry = {
            "version": ACCESS_LOG_VERSION,
            "time": datetime.fromtimestamp(request.begun_s, UTC).isoformat(timespec="milliseconds"),
            "site": self.site,
            "client": request.connection.client,
            "peer": from_peer,
            "method": request.method,
            "url": url,
            "range": request.header(b"range") or None,
            "status": request.status,
            "bytes": request.sent_bytes,
            "taken_s": round(time.time() - request.begun_s, 4),
            "source": served and served.source,
            "fallback": bool(served and served.fallback),
            "agent": request.header(b"user-agent"),
            "cmcd": cmcd,
        } | ({"tenant": request.tenant} if request.tenant else {})
        self._lines.append(json.dumps(entry, separators=(",", ":")) + "\n")

    def take(self) -> Counters:
        counters, self._counters = self._counters, Counters()
        return counters

    def write_log(self) -> None:
        """Have a thread append the pending lines, unless it is still at the last ones."""
        if self._lines and not (self._writing and not self._writing.done()):
            lines, self._lines = self._lines, []
            self._writing = self._thread.run(self._append, lines)
        elif len(self._lines) > _MAX_UNWRITTEN:
            log.warning("%s: %d lines are lost, as it hangs", self._path, len(self._lines))
            self._lines.clear()

    async def close(self) -> None:
        for _ in range(2):
            self.write_log()
            if self._writing:
                await asyncio.wait([self._writing], timeout=_LAST_WRITE_S)
        self._thread.close()

    def _append(self, lines: list[str]) -> None:
        """Opening the file each time lets it be rotated."""
        assert self._path
        try:
            with os.fdopen(_open(self._path), "wb") as file:
                file.write("".join(lines).encode())
            self._failing = False
        except OSError as error:
            if not self._failing:
                log.warning("%s: cannot be written: %s", self._path, error.strerror)
            self._failing = True
