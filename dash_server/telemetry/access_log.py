"""The access log, and the counters of responses that workers report to the main process."""

import json
import logging
import os
import time
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from dash_server.http.semantics import begins_inside_slice, forbids_storing, is_from_peer
from dash_server.http.server import Request
from telcocdn.errors import InputError
from telcocdn.formats.http.cache_status import ACCESS_LOG_VERSION, Served
from telcocdn.formats.http.cmcd import HEADERS, read_cmcd, without_cmcd
from telcocdn.model.delivery import Source

CLIENT_HEADER = "Telcocdn-Client"

_CMCD_HEADERS = frozenset(name.lower().encode() for name in HEADERS)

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
    """Of those, how many were hits."""
    uncounted: dict[str, int] = field(default_factory=lambda: defaultdict(int))
    """Of the hits, those that priced caching must leave out of its counts."""
    shared: dict[str, int] = field(default_factory=lambda: defaultdict(int))
    """The other requests that caused no fetch: children's hits, and those that joined a fetch."""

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
        self._failing = False

    def note(
        self,
        request: Request,
        name: str = "",
        size: int | None = 0,
        served: Served | None = None,
        *,
        counted: bool = False,
    ) -> None:
        """Record a response. `name` is the first piece that it sent, and `size` the object's.

        `counted` says that priced caching has heard of the request already.
        """
        counters, sent, from_peer = self._counters, request.sent_bytes, is_from_peer(request)
        counters.responses[request.status] += 1
        if served:
            is_hit = not served.forwarded and served.source is Source.LOCAL
            if not from_peer:
                counters.viewer_bytes[served.source] += sent
                counters.asked[name] = counters.asked.pop(name, 0) + sent / (size or sent or 1)
                if is_hit or served.collapsed:
                    (counters.hits if is_hit else counters.shared)[name] += 1
                    if is_hit and (counted or ("#" in name and begins_inside_slice(request))):
                        counters.uncounted[name] += 1
            else:
                counters.peer_bytes += sent
                if b"telcocdn-relay" in request.headers and not forbids_storing(request):
                    # A child's request counts as a use, but is no demand of this site's.
                    counters.asked[name] = counters.asked.pop(name, 0)
                    counters.shared[name] += is_hit or served.collapsed
            if served.forwarded:
                counters.events["fallbacks"] += served.fallback and not from_peer
                counters.events["collapsed"] += served.collapsed
        if self._path or "CMCD=" in request.target or not _CMCD_HEADERS.isdisjoint(request.headers):
            self._describe(request, served, from_peer)

    def _describe(self, request: Request, served: Served | None, from_peer: bool) -> None:
        url, in_query = without_cmcd(request.target)
        texts = [in_query, *map(request.header, sorted(_CMCD_HEADERS))]
        cmcd = {key: value for text in texts for key, value in read_cmcd(text).items()}
        self._counters.events["cmcd"] += bool(cmcd)
        self._counters.events["starved"] += cmcd.get("bs") is True
        if not self._path:
            return
        entry = {
            "version": ACCESS_LOG_VERSION,
            "time": datetime.fromtimestamp(request.begun_s, UTC).isoformat(timespec="milliseconds"),
            "site": self.site,
            # Only the socket on which workers pass requests on has no address.
            "client": request.connection.client or request.header(CLIENT_HEADER.lower().encode()),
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
        }
        self._lines.append(json.dumps(entry, separators=(",", ":")) + "\n")

    def take(self) -> Counters:
        counters, self._counters = self._counters, Counters()
        return counters

    def write_log(self) -> None:
        """Append the pending lines. Opening the file each time lets it be rotated."""
        lines, self._lines = self._lines, []
        if lines and self._path:
            try:
                with os.fdopen(_open(self._path), "wb") as file:
                    file.write("".join(lines).encode())
                self._failing = False
            except OSError as error:
                if not self._failing:
                    log.warning("%s: cannot be written: %s", self._path, error.strerror)
                self._failing = True
