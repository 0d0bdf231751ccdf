"""The hit path: serving a request from one fresh piece. Every worker can do this by itself."""

from collections.abc import Callable
from typing import NamedTuple

from dash_server.http.body_sender import CHUNK_BYTES, BodySender
from dash_server.http.semantics import Answer, asked_range, decide, head
from dash_server.http.server import Request, Work
from dash_server.storage.objects import Content, Piece
from dash_server.telemetry.access_log import RequestLog
from telcocdn.errors import InputError
from telcocdn.formats.http.cache_keys import cache_key
from telcocdn.formats.http.cache_status import Served
from telcocdn.model.delivery import Source

HIT = Served(Source.LOCAL, forwarded=False)
TRANSCODE_HEADER = "Telcocdn-Transcode-From"

_TRANSCODE = TRANSCODE_HEADER.lower().encode()


class Hit(NamedTuple):
    """A fresh piece that answers a request by itself."""

    key: str
    name: str
    content: Content
    answer: Answer


class HitPath:
    """The server of cache hits in one worker process."""

    def __init__(
        self, get: Callable[[str], Content | None], sender: BodySender, request_log: RequestLog
    ) -> None:
        self._get, self._sender, self._request_log = get, sender, request_log

    def find(self, request: Request) -> Hit | None:
        if request.method not in ("GET", "HEAD") or _TRANSCODE in request.headers:
            return None
        try:
            name = key = cache_key(request.target)
        except InputError:
            return None
        if not (content := self._get(name)) and (asked := asked_range(request)) and asked[0] >= 0:
            content = self._get(name := Piece.slice_at(key, asked[0]).name)
        if not (content and content.metadata.is_fresh(request.begun_s)):
            return None
        answer = decide(request, content.metadata)
        start, length = answer.first - content.offset, answer.length
        if length and not 0 <= start <= len(content.body) - length:
            return None
        return Hit(key, name, content, answer)

    def serve(self, request: Request, hit: Hit) -> Work | None:
        """Answer at once, or for a long body, return the work of sending it."""
        key, name, content, answer = hit
        body, metadata, offset = content
        start, length = answer.first - offset, answer.length or 0
        lines = head(request, answer, metadata, self._request_log.site, HIT)
        if length > CHUNK_BYTES and request.method == "GET":
            request.respond(answer.status, lines, length)
            sending = self._sender.send(request, key, content, start, start + length)
            return self._finish(request, sending, name, metadata.size)
        request.respond(answer.status, lines, length, body[start : start + length])
        self._request_log.note(request, name, metadata.size, HIT)
        return None

    async def _finish(self, request: Request, sending: Work, name: str, size: int | None) -> None:
        try:
            await sending
        finally:
            self._request_log.note(request, name, size, HIT)
