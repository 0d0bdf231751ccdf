"""The miss path: serving misses and stale copies as they arrive, and the hits that must wait."""

import asyncio
import time
from typing import NamedTuple
from urllib.parse import unquote

from dash_server.delivery.fetcher import Fetcher, in_memory
from dash_server.delivery.forwarding import asking_of
from dash_server.delivery.inflight import PartialResponse, Waiter
from dash_server.delivery.messages import (
    ANSWER_WITHIN_S,
    HIT,
    HOME_HEADER,
    RELAY_HEADER,
    SIBLING_HEADER,
    TRANSCODE_HEADER,
    Ask,
    NotSharedError,
    Role,
    Router,
    UpstreamError,
    origin_is_late,
)
from dash_server.delivery.pass_path import PassPath
from dash_server.delivery.presentation import Presenter, needs_decoding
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
from dash_server.providers.addressing import Address
from dash_server.storage.freshness import Asking
from dash_server.storage.objects import MAX_WHOLE_BYTES, Content, Metadata, Piece, stored_name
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
    presenter: Presenter
    pass_path: PassPath

    def serve(self, request: Request, address: Address) -> Work:
        return _Response(self, request, address).run()


class _UnsuitableError(Exception):
    """The news that a piece does not answer a request, and what to ask for instead, if anything."""

    def __init__(self, ask: Ask | None) -> None:
        self.ask = ask


class _Response:
    """One response, sent piece after piece."""

    _name = ""
    _metadata: Metadata | None = None
    _served: Served | None = None
    _answer = Answer(0, 0, None)

    def __init__(self, path: MissPath, request: Request, address: Address) -> None:
        self._path, self._request, self._address = path, request, address

    async def run(self) -> None:
        request = self._request
        try:
            self._ask = self._first_ask()
            self._is_viewer = self._ask.role is Role.VIEWER
            if await self._send_pieces():
                request.finish()
            elif self._is_viewer:
                self._served = Served(Source.ORIGIN)
                await self._path.pass_path.relay(request, self._address)
            else:
                raise HttpError(504, "not held here in a form that can be sent")
        except HttpError as error:
            if request.status:
                raise ConnectionAbortedError from error
            request.refuse(for_players(self._with_source(error)))
        finally:
            size = self._metadata and self._metadata.size
            self._path.request_log.note(request, self._name, size, self._served)

    async def _send_pieces(self) -> bool:
        """Send the response, or say before it begins that it cannot be made of pieces."""
        request = self._request
        while True:
            before = request.status, request.sent_bytes
            try:
                # No frame here holds the body while a slow viewer reads it.
                if rest := await self._pass_on():
                    await rest
            except NotSharedError:
                self._ask = self._ask._replace(counts=False, is_alone=True)
                continue
            except _UnsuitableError as unsuitable:
                if not unsuitable.ask:
                    return False
                self._ask = unsuitable.ask._replace(counts=False)
                continue
            except UpstreamError as error:
                if error.is_unsliceable and not request.status:
                    return False
                raise
            _, first, length = self._answer
            if length is None or self._is_complete:
                return True
            if before == (request.status, request.sent_bytes):
                raise ConnectionAbortedError("the object has shrunk")
            asked, counts = (first + request.sent_bytes, first + length - 1), self._is_viewer
            self._ask = self._ask._replace(asked=asked, counts=counts, piece=None)
            await request.connection.drained()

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
        request, address = self._request, self._address
        headers, asked = request.headers, asked_range(request)
        key, target = address.key, address.target
        if headers.get(_TRANSCODE):
            authorize(request, self._path.peer_token)
            return Ask(key, Role.TRANSCODE, source=unquote(request.header(_TRANSCODE)))
        if not is_from_peer(request):
            counts, asking = (
                not (asked and begins_inside_slice(request)),
                asking_of(request, address),
            )
            return Ask(key, Role.VIEWER, asked, counts, target=target, asking=asking)
        ask = Ask(key, Role.PEER, asked, target=target, asking=Asking(hidden=address.hidden))
        if not (hops := request.header(_RELAY)):
            return ask._replace(role=Role.HOME) if _HOME in headers else ask
        authorize(request, self._path.peer_token)
        if not (hops.isascii() and hops.isdecimal() and len(hops) < 5):
            raise HttpError(400, f"{RELAY_HEADER} must be a whole number")
        role = Role.SIBLING if _SIBLING in headers else Role.RELAY
        return ask._replace(role=role, hops=int(hops), no_store=forbids_storing(request))

    async def _pass_on(self) -> Work | None:
        """Send a piece while it arrives, and return the work of sending what is left of it."""
        request, pending, sent = self._request, await self._path.fetcher.get(self._ask), None
        piece: Content | OpenFile
        if isinstance(pending, Waiter):
            sent = await self._stream(pending)
            if self._is_complete:
                return None
            piece, served = await pending.finished()
            if sent and not _continues(piece, sent):
                raise ConnectionAbortedError("another server sent other bytes")
        else:
            piece, served = (pending, HIT) if isinstance(pending, OpenFile) else pending
        if not self._metadata:
            self._accept(piece.metadata, piece.offset, piece.length)
            if self._is_viewer and not piece.metadata.is_plain:
                piece = await self._presented(piece)
            self._begin(piece.metadata, served)
        elif self._answer.length is not None and not sent:
            await self._compare(piece.metadata)
        (first, length), offset, end = self._answer[1:], piece.offset, piece.length
        start = first + request.sent_bytes - offset
        if length is not None:
            end = min(end, first + length - offset)
        if self._is_complete or not 0 <= start < end:
            request.write(b"")
            return None
        if isinstance(piece, OpenFile):
            return send_file(request, piece, start, end, time.time())
        return self._path.sender.send(request, piece, start, end)

    def _accept(self, metadata: Metadata, offset: int, length: int | None) -> None:
        """Make sure that the first piece is the right one to begin with."""
        ask, size = self._ask, metadata.size
        if metadata.vary and (variant := ask.asking.variant(metadata.vary)) != metadata.variant:
            # No viewer's key has `<`. With the time, the other variants go when the first does.
            key = f"{ask.key}{'&' if '?' in ask.key else '?'}<{variant}{metadata.born_s:.3f}"
            other = ask._replace(key=key, piece=None, is_variant=True)
            raise _UnsuitableError(other if self._is_viewer and not ask.is_variant else None)
        if length != size and size is not None and length is not None:
            _, first, wanted = decide(self._request, metadata)
            is_longer = first + (wanted or 0) > offset + length and self._request.method == "GET"
            if (is_longer and not metadata.is_strong) or self._must_change(metadata):
                is_possible = size <= MAX_WHOLE_BYTES and not ask.piece
                raise _UnsuitableError(ask._replace(piece=Piece(ask.key)) if is_possible else None)
        self._name = stored_name(ask.key, size, offset, length or 0) or ask.key

    def _must_change(self, metadata: Metadata) -> bool:
        """Say whether the viewer can be answered only from all of an object."""
        if metadata.is_plain or not self._is_viewer:
            return False
        offered = self._request.header(b"accept-encoding")
        return metadata.is_manifest or needs_decoding(metadata, offered)

    async def _presented(self, piece: Content | OpenFile) -> Content | OpenFile:
        if not (self._must_change(piece.metadata) or "Location" in piece.metadata.headers):
            return piece
        content = await in_memory(piece) if isinstance(piece, OpenFile) else piece
        offered = self._request.header(b"accept-encoding")
        return await self._path.presenter.present(content, self._address, offered)

    def _begin(self, metadata: Metadata, served: Served) -> None:
        request, self._metadata, self._served = self._request, metadata, served
        answer = self._answer = decide(request, metadata)
        lines = head(request, answer, metadata, self._path.request_log.site, served)
        request.begin(answer.status, lines, answer.length)

    async def _compare(self, metadata: Metadata) -> None:
        """Make sure that a later piece is of the same object."""
        if metadata.status != 200:
            raise ConnectionAbortedError(f"the origin answered {metadata.status}")
        if self._metadata and self._metadata.version != metadata.version:
            size = max(metadata.size or 0, self._metadata.size or 0)
            await self._path.router.changed(self._ask.key, size)
            raise ConnectionAbortedError("the object has changed at the origin")

    async def _stream(self, waiter: Waiter) -> PartialResponse | None:
        """Follow the first response that arrives, until the transfer ends. Return that one."""
        inflight, request, followed = waiter.inflight, self._request, None
        joined_s = time.monotonic()
        while inflight.result is None and not self._is_complete:
            arriving = inflight.partial_response
            if arriving and not followed and self._may_follow(arriving):
                followed = arriving
                await self._follow(followed, waiter)
            elif not followed:
                since_s = max(inflight.origin_heard_s, joined_s)
                is_late = inflight.origin_heard_s and time.monotonic() > since_s + ANSWER_WITHIN_S
                if is_late and self._is_viewer and not request.status:
                    raise origin_is_late()  # The fetch goes on, and the player's next try joins it.
                await inflight.change()
            elif blocked := request.connection.blocked:
                await asyncio.wait([blocked, inflight.change()], return_when="FIRST_COMPLETED")
            elif not self._send_more(followed):
                await inflight.change()
        return followed

    async def _follow(self, arriving: PartialResponse, waiter: Waiter) -> None:
        metadata, served, offset, length, _ = arriving
        waiter.check(metadata)
        if self._metadata:
            await self._compare(metadata)
        else:
            self._accept(metadata, offset, length)
            self._begin(metadata, waiter.served(served))
            self._request.write(b"")

    def _may_follow(self, arriving: PartialResponse) -> bool:
        request = self._request
        takes_chunks = not (request.is_http_1_0 or request.status or b"range" in request.headers)
        is_framed = arriving.length is not None or takes_chunks
        return is_framed and not self._must_change(arriving.metadata)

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
