"""Answering from one fresh piece in the store. Every worker can do this by itself."""

from collections.abc import Callable
from typing import Literal

from dash_server.answers import asked_range, decide, head
from dash_server.content import Content
from dash_server.ledger import Ledger
from dash_server.outbox import CHUNK_BYTES, Outbox
from dash_server.pieces import Piece
from dash_server.wire import Request, Work
from telcocdn.errors import InputError
from telcocdn.formats.cache_keys import cache_key
from telcocdn.formats.cache_status import Served

HIT = Served("local", forwarded=False)
TRANSCODE_HEADER = "Telcocdn-Transcode-From"

_TRANSCODE = TRANSCODE_HEADER.lower().encode()


class Hits:
    def __init__(
        self, get: Callable[[str], Content | None], outbox: Outbox, ledger: Ledger
    ) -> None:
        self._get, self._outbox, self._ledger = get, outbox, ledger

    def answer(self, request: Request) -> Work | Literal[False] | None:
        """Return False if it is no hit, and any work that is left if it is."""
        if request.method not in ("GET", "HEAD") or _TRANSCODE in request.headers:
            return False
        try:
            name = key = cache_key(request.target)
        except InputError:
            return False
        if not (content := self._get(name)) and (asked := asked_range(request)) and asked[0] >= 0:
            content = self._get(name := Piece.slice_at(key, asked[0]).name)
        if not (content and content.facts.is_fresh(request.begun_s)):
            return False
        body, facts, offset = content
        answer = decide(request, facts)
        start, length = answer.first - offset, answer.length or 0
        if length and not 0 <= start <= len(body) - length:
            return False
        lines = head(request, answer, facts, self._ledger.site, HIT)
        if length > CHUNK_BYTES and request.method == "GET":
            request.respond(answer.status, lines, length)
            sending = self._outbox.send(request, key, content, start, start + length)
            return self._finish(request, sending, name, facts.size)
        request.respond(answer.status, lines, length, body[start : start + length])
        self._ledger.note(request, name, facts.size, HIT)
        return None

    async def _finish(self, request: Request, sending: Work, name: str, size: int | None) -> None:
        try:
            await sending
        finally:
            self._ledger.note(request, name, size, HIT)
