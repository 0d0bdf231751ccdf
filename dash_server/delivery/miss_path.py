"""The miss path: serving misses and stale copies as they arrive, and the hits that must wait."""

import asyncio
import time
from typing import NamedTuple
from urllib.parse import unquote

from dash_server.delivery.fetcher import Fetcher
from dash_server.delivery.inflight import PartialResponse, Waiter
from dash_server.delivery.messages import (
    ANSWER_WITHIN_S,
    HIT,
    HOME_HEADER,
    RELAY_HEADER,
    SIBLING_HEADER,
    TRANSCODE_HEADER,
    Ask,
    Role,
    Router,
    UpstreamError,
    origin_is_late,
)
from dash_server.http.auth import authorize
from dash_server.http.body_sender import BodySender, send_file
from dash_server.http.request import HttpError, Request
from dash_server.http.semantics import (
    Answer,
    asked_range,
    begins_inside_slice,
    decide,
    for_players,
    forbids_storing,
    head,
    is_from_peer,
)
from dash_server.http.server import Work
from dash_server.storage.objects import Content, Metadata, stored_name
from dash_server.storage.reader import OpenFile
from dash_server.telemetry.access_log import RequestLog
from telcocdn.formats.http.cache_status import Served, served_headers
from telcocdn.model.delivery import Source

_HOME, _RELAY, _SIBLING, _TRANSCODE = (
    name.lower().encode() for name in (HOME_HEADER, RELAY_HEADER, SIBLING_HEADER, TRANSCODE_HEADER)
)


class MissPath(NamedTuple):
    """The parts of a worker that serve a request which is no plain hit."""

    fetcher: Fetcher
    router: Router
    sender: BodySender
    request_log: RequestLog
    peer_token: str

    def serve(self, request: Request, key: str) -> Work:
        return _Response(self, request, key).run()


class _Response:
    """One response, sent piece after piece."""

    _name = ""
    _metadata: Metadata | None = None
    _served: Served | None = None
    _answer = Answer(0, 0, None)

    def __init__(self, path: MissPath, request: Request, key: str) -> None:
        self._path, self._request, self._key = path, request, key

    async def run(self) -> None:
        request = self._request
        try:
            ask = self._first_ask()
            while True:
                before = request.status, request.sent_bytes
                # No frame here holds the body while a slow viewer reads it.
                if rest := await self._pass_on(ask):
                    await rest
                first, length = self._answer[1:]
                if length is None or self._is_complete:
                    break
                if before == (request.status, request.sent_bytes):
                    raise ConnectionAbortedError("the object has shrunk")
                asked = first + request.sent_bytes, first + length - 1
                ask = ask._replace(asked=asked, counts=ask.role is Role.VIEWER)
                await request.connection.drained()
            request.finish()
        except HttpError as error:
            if request.status:
                raise ConnectionAbortedError from error
            request.refuse(for_players(self._with_source(error)))
        finally:
            size = self._metadata and self._metadata.size
            self._path.request_log.note(request, self._name, size, self._served)

    def _with_source(self, error: HttpError) -> HttpError:
        if not isinstance(error, UpstreamError):
            return error
        how = served_headers(self._path.request_log.site, Served(Source.ORIGIN))
        return HttpError(error.status, error, {**error.headers, **how})

    @property
    def _is_complete(self) -> bool:
        request = self._request
        return bool(request.status) and (
            request.method == "HEAD" or request.sent_bytes == self._answer.length
        )

    def _first_ask(self) -> Ask:
        request, key = self._request, self._key
        headers, asked = request.headers, asked_range(request)
        if headers.get(_TRANSCODE):
            authorize(request, self._path.peer_token)
            return Ask(key, Role.TRANSCODE, source=unquote(request.header(_TRANSCODE)))
        if not is_from_peer(request):
            return Ask(key, Role.VIEWER, asked, not (asked and begins_inside_slice(request)))
        if not (hops := request.header(_RELAY)):
            return Ask(key, Role.HOME if _HOME in headers else Role.PEER, asked)
        authorize(request, self._path.peer_token)
        if not (hops.isascii() and hops.isdecimal() and len(hops) < 5):
            raise HttpError(400, f"{RELAY_HEADER} must be a whole number")
        role = Role.SIBLING if _SIBLING in headers else Role.RELAY
        return Ask(key, role, asked, hops=int(hops), no_store=forbids_storing(request))

    async def _pass_on(self, ask: Ask) -> Work | None:
        """Send a piece while it arrives, and return the work of sending what is left of it."""
        request, pending, sent = self._request, await self._path.fetcher.get(ask), None
        piece: Content | OpenFile
        if isinstance(pending, Waiter):
            sent = await self._stream(pending, ask.role is Role.VIEWER)
            if self._is_complete:
                return None
            piece, served = await pending.finished()
            if sent and not _continues(piece, sent):
                raise ConnectionAbortedError("another server sent other bytes")
        else:
            piece, served = (pending, HIT) if isinstance(pending, OpenFile) else pending
        metadata, offset, end = piece.metadata, piece.offset, piece.length
        self._name = self._name or stored_name(self._key, metadata.size, offset, end) or self._key
        if not self._metadata:
            self._begin(metadata, served)
        elif self._answer.length is not None:
            await self._compare(metadata)
        first, length = self._answer[1:]
        start = first + request.sent_bytes - offset
        if length is not None:
            end = min(end, first + length - offset)
        if self._is_complete or not 0 <= start < end:
            request.write(b"")
            return None
        if isinstance(piece, OpenFile):
            return send_file(request, piece, start, end, time.time())
        return self._path.sender.send(request, piece, start, end)

    def _begin(self, metadata: Metadata, served: Served) -> None:
        request, self._metadata, self._served = self._request, metadata, served
        answer = self._answer = decide(request, metadata)
        lines = head(request, answer, metadata, self._path.request_log.site, served)
        request.begin(answer.status, lines, answer.length)

    async def _compare(self, metadata: Metadata) -> None:
        """Make sure that a later piece is of the same object."""
        if self._metadata and self._metadata.version != metadata.version:
            size = max(metadata.size or 0, self._metadata.size or 0)
            await self._path.router.changed(self._key, size)
            raise ConnectionAbortedError("the object has changed at the origin")

    async def _stream(self, waiter: Waiter, is_viewer: bool) -> PartialResponse | None:
        """Follow the first response that arrives, until the transfer ends. Return that one."""
        inflight, request, followed = waiter.inflight, self._request, None
        joined_s = time.monotonic()
        while inflight.result is None and not self._is_complete:
            arriving = inflight.partial_response
            if arriving and not followed and (arriving.length is not None or self._takes_chunks):
                followed = arriving
                await self._follow(followed, waiter)
            elif not followed:
                since_s = max(inflight.origin_heard_s, joined_s)
                is_late = inflight.origin_heard_s and time.monotonic() > since_s + ANSWER_WITHIN_S
                if is_late and is_viewer and not request.status:
                    raise origin_is_late()  # The fetch goes on, and the player's next try joins it.
                await inflight.change()
            elif blocked := request.connection.blocked:
                await asyncio.wait([blocked, inflight.change()], return_when="FIRST_COMPLETED")
            elif not self._send_more(followed):
                await inflight.change()
        return followed

    async def _follow(self, arriving: PartialResponse, waiter: Waiter) -> None:
        metadata, served, offset, length, _ = arriving
        if self._metadata:
            await self._compare(metadata)
        else:
            self._name = stored_name(self._key, metadata.size, offset, length or 0) or self._key
            self._begin(metadata, waiter.served(served))
            self._request.write(b"")

    @property
    def _takes_chunks(self) -> bool:
        request = self._request
        return not (request.is_http_1_0 or request.status or b"range" in request.headers)

    def _send_more(self, arriving: PartialResponse) -> bool:
        first, length = self._answer[1:]
        start, end = first + self._request.sent_bytes - arriving.offset, arriving.body.size
        if length is not None:
            end = min(end, first + length - arriving.offset)
        if has_more := 0 <= start < end:
            self._request.offer(arriving.body.parts(start, end))
        return has_more


def _continues(whole: Content, begun: PartialResponse) -> bool:
    """Say whether a piece starts with what had arrived of another response."""
    if whole.body is begun.body:
        return True
    return whole.offset == begun.offset and bytes(whole.body).startswith(bytes(begun.body))
