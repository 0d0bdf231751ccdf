"""The miss path: serving misses, ranges over several slices and stale copies as they arrive."""

import asyncio
from typing import Any, NamedTuple
from urllib.parse import unquote

from dash_server.delivery.hit_path import TRANSCODE_HEADER
from dash_server.delivery.inflight import PartialResponse, Pending, Waiter, finished
from dash_server.delivery.resolver import Resolver
from dash_server.delivery.upstream import HOME_HEADER, RELAY_HEADER
from dash_server.delivery.upstream_response import UpstreamError
from dash_server.http.auth import authorize
from dash_server.http.body_sender import CHUNK_BYTES, BodySender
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
from dash_server.http.server import HttpError, Request, Work
from dash_server.plan.state import PlanState
from dash_server.storage.admission import Admission
from dash_server.storage.eviction import Areas
from dash_server.storage.objects import Content, Metadata, Piece
from dash_server.telemetry.access_log import RequestLog
from dash_server.transcoding.pool import TranscodeError
from telcocdn.errors import InputError
from telcocdn.formats.http.cache_keys import cache_key
from telcocdn.formats.http.cache_status import Served, served_headers
from telcocdn.model.delivery import Source

# What arrives whole within this time goes out in one write, and can still fail with a status.
_HOLD_S = 0.02


class MissPath(NamedTuple):
    """The parts of a cache that serve a request which is no plain hit."""

    resolver: Resolver
    plans: PlanState
    admission: Admission
    areas: Areas
    sender: BodySender
    request_log: RequestLog
    peer_token: str

    def serve(self, request: Request) -> Work:
        return _Response(self, request).run()


class _Response:
    """One response, sent piece after piece."""

    def __init__(self, path: MissPath, request: Request) -> None:
        self._path, self._request = path, request
        self._key = self._name = ""
        self._metadata: Metadata | None = None
        self._served: Served | None = None
        self._answer = Answer(0, 0, None)

    async def run(self) -> None:
        request = self._request
        try:
            await self._send()
        except (HttpError, InputError, TranscodeError) as error:
            if request.status:
                raise ConnectionAbortedError from error
            request.refuse(for_players(self._as_http_error(error)))
        finally:
            size = self._metadata and self._metadata.size
            self._path.request_log.note(request, self._name, size, self._served, counted=True)

    def _as_http_error(self, error: Exception) -> HttpError:
        if isinstance(error, UpstreamError):
            how = served_headers(self._path.request_log.site, Served(Source.ORIGIN))
            return HttpError(error.status, error, {**error.headers, **how})
        if isinstance(error, HttpError):
            return error
        return HttpError(400 if isinstance(error, InputError) else 503, error)

    @property
    def _position(self) -> int:
        return self._answer.first + self._request.sent_bytes

    @property
    def _is_complete(self) -> bool:
        request = self._request
        return bool(request.status) and (
            request.method == "HEAD" or request.sent_bytes == self._answer.length
        )

    async def _send(self) -> None:
        request = self._request
        self._key, asked = cache_key(request.target), asked_range(request)
        while not self._is_complete:
            # No frame here holds the body while a slow viewer reads it.
            await request.connection.drained()
            before = request.status, request.sent_bytes
            if rest := await self._pass_on(self._path.resolver.piece(self._key, asked)):
                await rest
            if self._answer.length is None:
                break
            if before == (request.status, request.sent_bytes):
                raise ConnectionAbortedError("the object has shrunk")
            asked = self._position, self._answer.first + self._answer.length - 1
        request.finish()

    def _open(self, piece: Piece) -> Pending:
        request, resolver = self._request, self._path.resolver
        if source := request.header(TRANSCODE_HEADER.lower().encode()):
            authorize(request, self._path.peer_token)
            return resolver.transcode_for_peer(piece.key, unquote(source))
        if not is_from_peer(request):
            priced = self._path.plans.priced
            # A hit is counted with its batch. A miss cannot wait, as it decides what is kept.
            if priced and (request.status or not (piece.span and begins_inside_slice(request))):
                priced.count({piece.name: 1})
            return resolver.deliver(piece)
        if hops := request.header(RELAY_HEADER.lower().encode()):
            authorize(request, self._path.peer_token)
            if not (hops.isascii() and hops.isdecimal() and len(hops) < 5):
                raise HttpError(400, f"{RELAY_HEADER} must be a whole number")
            return resolver.relay(piece, int(hops), no_store=forbids_storing(request))
        if held := resolver.fresh(piece):
            return held
        if HOME_HEADER.lower().encode() in request.headers and self._path.plans.pins(piece.key):
            return resolver.planned_copy(piece)
        raise HttpError(504, "not held here")

    async def _pass_on(self, piece: Piece) -> Work | None:
        """Send a piece while it arrives, and return the work of sending what is left of it."""
        request, pending = self._request, self._open(piece)
        sent = await self._stream(pending) if isinstance(pending, Waiter) else None
        if self._is_complete:
            return None
        content, served = await finished(pending)
        if sent and not (sent.offset == content.offset and content.body.startswith(sent.data)):
            raise ConnectionAbortedError("another server sent other bytes")
        if not is_from_peer(request):
            content = self._path.plans.current.steered(self._key, content)
        if name := content.name(self._key):
            if request.status and not is_from_peer(request):
                self._path.areas.refresh(name, 0)
            self._name = self._name or name
        if not (sent and self._answer.length is None):
            self._begin(content.metadata, served, content)
        start, end = self._position - content.offset, len(content.body)
        if self._answer.length is not None:
            end = min(end, self._answer.first + self._answer.length - content.offset)
        if self._is_complete or not 0 <= start < end:
            return None
        return self._path.sender.send(request, self._key, content, start, end)

    def _begin(self, metadata: Metadata, served: Served, content: Content | None = None) -> None:
        """Send the head, or make sure that a later piece is of the same object."""
        request = self._request
        if self._metadata:
            if self._metadata.version != metadata.version:
                self._path.admission.invalidate(
                    self._key, max(metadata.size or 0, self._metadata.size or 0)
                )
                raise ConnectionAbortedError("the object has changed at the origin")
            return
        self._metadata, self._served = metadata, served
        self._name = self._name or self._key
        answer = self._answer = decide(request, metadata)
        lines, body = head(request, answer, metadata, self._path.request_log.site, served), b""
        if content and (start := answer.first - content.offset) >= 0:
            body = content.body[start : start + min(answer.length or 0, CHUNK_BYTES)]
        request.respond(answer.status, lines, answer.length, body)

    async def _stream(self, waiter: Waiter) -> PartialResponse | None:
        """Follow the first response that arrives, until the transfer ends. Return that one."""
        inflight, request, followed = waiter.inflight, self._request, None
        await asyncio.wait([inflight.task], timeout=_HOLD_S)
        while not (inflight.task.done() or self._is_complete):
            partial_response, blocked = inflight.partial_response, request.connection.blocked
            if (
                partial_response
                and not followed
                and (partial_response.length is not None or self._takes_chunks)
            ):
                self._begin(partial_response.metadata, waiter.served(partial_response.served))
                followed = partial_response
                continue
            if followed and not blocked and (part := self._next_part(followed)):
                request.write(part)
                continue
            waits: list[asyncio.Future[Any]] = [inflight.task, blocked or inflight.progress]
            await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
        return followed

    @property
    def _takes_chunks(self) -> bool:
        request = self._request
        return not (request.is_http_1_0 or request.status or b"range" in request.headers)

    def _next_part(self, partial_response: PartialResponse) -> bytes:
        start, length = self._position - partial_response.offset, self._answer.length
        most = (
            CHUNK_BYTES if length is None else min(CHUNK_BYTES, length - self._request.sent_bytes)
        )
        return bytes(partial_response.data[start : start + most]) if start >= 0 else b""
