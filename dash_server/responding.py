"""Answering what is no plain hit: piece after piece, each passed on as it arrives."""

import asyncio
from collections.abc import Callable
from typing import Any
from urllib.parse import unquote

from dash_server.answers import Answer, asked_range, decide, for_players, head, is_from_peer
from dash_server.content import Content, Facts
from dash_server.delivery import Cache
from dash_server.hits import TRANSCODE_HEADER
from dash_server.ledger import Ledger
from dash_server.outbox import CHUNK_BYTES, Outbox
from dash_server.pieces import Piece
from dash_server.receiving import UpstreamError
from dash_server.transcoders import TranscodeError
from dash_server.transfer import Arrival, Claim, Coming, finished
from dash_server.upstream import HOME_HEADER, RELAY_HEADER
from dash_server.wire import Refusal, Request, Work
from telcocdn.errors import InputError
from telcocdn.formats.cache_keys import cache_key
from telcocdn.formats.cache_status import Served, served_headers

# What arrives whole within this time goes out in one write, and can still fail with a status.
_HOLD_S = 0.02


class Response:
    def __init__(
        self,
        request: Request,
        cache: Cache,
        outbox: Outbox,
        ledger: Ledger,
        admit_peer: Callable[[Request], None],
    ) -> None:
        self._request, self._cache, self._outbox, self._ledger = request, cache, outbox, ledger
        self._admit_peer = admit_peer
        self._key = self._name = ""
        self._facts: Facts | None = None
        self._served: Served | None = None
        self._answer = Answer(0, 0, None)

    async def run(self) -> None:
        request = self._request
        try:
            await self._send()
        except (Refusal, InputError, TranscodeError) as error:
            if request.status:
                raise ConnectionAbortedError from error
            request.refuse(for_players(self._refusal(error)))
        finally:
            size = self._facts and self._facts.size
            self._ledger.note(request, self._name, size, self._served)

    def _refusal(self, error: Exception) -> Refusal:
        if isinstance(error, UpstreamError):
            how = served_headers(self._ledger.site, Served("origin"))
            return Refusal(error.status, error, {**error.headers, **how})
        if isinstance(error, Refusal):
            return error
        return Refusal(400 if isinstance(error, InputError) else 503, error)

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
            if rest := await self._pass_on(self._cache.piece(self._key, asked)):
                await rest
            if self._answer.length is None:
                break
            if before == (request.status, request.sent_bytes):
                raise ConnectionAbortedError("the object has shrunk")
            asked = self._position, self._answer.first + self._answer.length - 1
        request.finish()

    def _open(self, piece: Piece) -> Coming:
        request, cache = self._request, self._cache
        if source := request.header(TRANSCODE_HEADER.lower().encode()):
            self._admit_peer(request)
            return cache.transcode_for_peer(piece.key, unquote(source))
        if not is_from_peer(request):
            return cache.deliver(piece)
        if hops := request.header(RELAY_HEADER.lower().encode()):
            self._admit_peer(request)
            if not (hops.isascii() and hops.isdecimal() and len(hops) < 5):
                raise Refusal(400, f"{RELAY_HEADER} must be a whole number")
            return cache.relay(piece, int(hops))
        if held := cache.fresh(piece):
            return held
        if HOME_HEADER.lower().encode() in request.headers and cache.keeper.keeps(piece.key):
            return cache.planned_copy(piece)
        raise Refusal(504, "not held here")

    async def _pass_on(self, piece: Piece) -> Work | None:
        """Send a piece while it arrives, and return the work of sending what is left of it."""
        request, coming = self._request, self._open(piece)
        sent = await self._stream(coming) if isinstance(coming, Claim) else None
        if self._is_complete:
            return None
        content, served = await finished(coming)
        if sent and not (sent.offset == content.offset and content.body.startswith(sent.data)):
            raise ConnectionAbortedError("another server sent other bytes")
        if not is_from_peer(request):
            content = self._cache.keeper.planned.steered(self._key, content)
        if name := content.name(self._key):
            if request.status and not is_from_peer(request):
                self._cache.keeper.store.refresh(name)
            self._name = self._name or name
        if not (sent and self._answer.length is None):
            self._begin(content.facts, served, content)
        start, end = self._position - content.offset, len(content.body)
        if self._answer.length is not None:
            end = min(end, self._answer.first + self._answer.length - content.offset)
        if self._is_complete or not 0 <= start < end:
            return None
        return self._outbox.send(request, self._key, content, start, end)

    def _begin(self, facts: Facts, served: Served, content: Content | None = None) -> None:
        """Send the head, or make sure that a later piece is of the same object."""
        request = self._request
        if self._facts:
            if self._facts.version != facts.version:
                self._cache.keeper.forget(self._key, max(facts.size or 0, self._facts.size or 0))
                raise ConnectionAbortedError("the object has changed at the origin")
            return
        self._facts, self._served = facts, served
        self._name = self._name or self._key
        answer = self._answer = decide(request, facts)
        lines, body = head(request, answer, facts, self._ledger.site, served), b""
        if content and (start := answer.first - content.offset) >= 0:
            body = content.body[start : start + min(answer.length or 0, CHUNK_BYTES)]
        request.respond(answer.status, lines, answer.length, body)

    async def _stream(self, claim: Claim) -> Arrival | None:
        """Follow the first response that arrives, until the transfer ends. Return that one."""
        transfer, request, followed = claim.transfer, self._request, None
        await asyncio.wait([transfer.task], timeout=_HOLD_S)
        while not (transfer.task.done() or self._is_complete):
            arrival, blocked = transfer.arrival, request.connection.blocked
            if arrival and not followed and (arrival.length is not None or self._takes_chunks):
                self._begin(arrival.facts, claim.served(arrival.served))
                followed = arrival
                continue
            if followed and not blocked and (part := self._next_part(followed)):
                request.write(part)
                continue
            waits: list[asyncio.Future[Any]] = [transfer.task, blocked or transfer.progress]
            await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
        return followed

    @property
    def _takes_chunks(self) -> bool:
        request = self._request
        return not (request.old or request.status or b"range" in request.headers)

    def _next_part(self, arrival: Arrival) -> bytes:
        start, length = self._position - arrival.offset, self._answer.length
        most = (
            CHUNK_BYTES if length is None else min(CHUNK_BYTES, length - self._request.sent_bytes)
        )
        return bytes(arrival.data[start : start + most]) if start >= 0 else b""
