"""The hit path: serving a request from fresh files. Every worker does this by itself.

Between two system calls the processor's caches go cold, and each call of a function then takes over
a microsecond. So the usual request, a GET of an object or of a range, takes few of them.
"""

import time

from dash_server.delivery.messages import HIT, TRANSCODE_HEADER
from dash_server.http.body_sender import send_file
from dash_server.http.request import Request
from dash_server.http.semantics import (
    CONDITIONS,
    Answer,
    asked_range,
    head,
    is_from_peer,
)
from dash_server.http.server import Work
from dash_server.storage.objects import SLICE_BYTES
from dash_server.storage.reader import OpenFile, Reader
from dash_server.telemetry.access_log import RequestLog

_UNUSUAL = {TRANSCODE_HEADER.lower().encode(), b"if-range", *CONDITIONS}
_WHOLE = Answer(200, 0, None)
_MOST_SLICES = 16
_CORKED_BYTES = 2**18
"""Past this, fuller packets save more than two system calls cost."""

Hit = tuple[list[OpenFile], int, int]
"""The fresh pieces that answer a request, and the first byte and the end of what it asks for."""


class HitPath:
    """The server of the usual hits. The miss path serves the others, with all of HTTP's rules."""

    def __init__(self, reader: Reader, request_log: RequestLog) -> None:
        self._reader, self._request_log = reader, request_log

    def find(self, request: Request, key: str) -> Hit | None:
        headers, now_s, at_hand = request.headers, request.begun_s, self._reader.at_hand
        if request.method != "GET" or not _UNUSUAL.isdisjoint(headers):
            return None
        if b"range" not in headers:
            file = at_hand(key, now_s)
            return ([file], 0, file.length) if file and now_s < file.usual_until_s else None
        if not (asked := asked_range(request)) or (first := asked[0]) < 0:
            return None
        name = f"{key}#{first // SLICE_BYTES}"
        file = (name not in self._reader.open_files and at_hand(key, now_s)) or at_hand(name, now_s)
        if not (file and now_s < file.usual_until_s and file.has_ranges):
            return None
        files, end = [file], file.size if asked[1] is None else min(asked[1] + 1, file.size)
        while (reached := files[-1].offset + files[-1].length) < end:
            more = at_hand(f"{key}#{reached // SLICE_BYTES}", now_s)
            if not (more and now_s < more.usual_until_s and len(files) < _MOST_SLICES):
                return None
            if more.version != file.version:
                return None
            files.append(more)
        return (files, first, end) if first < end else None

    def serve(self, request: Request, files: list[OpenFile], first: int, end: int) -> Work | None:
        """Answer at once, or return the work of sending what the client did not take."""
        file, log, now_s = files[0], self._request_log, request.begun_s
        from_peer = b"cache-control" in request.headers and is_from_peer(request)
        # The lines change only with the `Age`, in whole seconds.
        if file.lines_for != (terms := (int(now_s - file.metadata.born_s), from_peer, log.site)):
            file.lines, file.lines_for = head(request, _WHOLE, file.metadata, log.site, HIT), terms
        if request.asked:
            lines = f"{file.lines}Content-Range: bytes {first}-{end - 1}/{file.size}\r\n"
            request.begin(206, lines, end - first)
        else:
            request.begin(200, file.lines, end)
        if rest := _send(request, files, first, end, now_s):
            return self._finish(request, rest, files, first, end)
        log.note_hit(request, files, from_peer)
        return None

    async def _finish(
        self, request: Request, rest: Work | None, files: list[OpenFile], first: int, end: int
    ) -> None:
        try:
            while rest:
                await rest
                rest = _send(request, files, first, end, time.time())
        finally:
            self._request_log.note_hit(request, files, is_from_peer(request))


def _send(
    request: Request, files: list[OpenFile], first: int, end: int, now_s: float
) -> Work | None:
    """Send what is left of a span of an object, up to the first file for which that must wait."""
    rest, is_long = None, end - first > _CORKED_BYTES
    if is_long:
        request.connection.cork(True)
    for file in files:
        start, stop = first + request.sent_bytes - file.offset, min(end - file.offset, file.length)
        if start < stop and (rest := send_file(request, file, start, stop, now_s)):
            break
    if is_long:
        request.connection.cork(False)
    return rest
