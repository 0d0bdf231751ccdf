"""The cache's HTTP/1.1 server, on the llhttp parser.

A handler may answer within the call, so a hit costs no task. aiohttp's server, which starts one for
each request, reaches about 0.8 of nginx's rate with an empty handler.
"""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable, Coroutine, Mapping
from contextlib import suppress
from http import HTTPStatus
from typing import Any, cast

from httptools import HttpParserError, HttpParserUpgrade, HttpRequestParser

MAX_CONNECTIONS = 10_000
MAX_TARGET_BYTES, MAX_HEAD_BYTES, MAX_BODY_BYTES = 8192, 32_768, 128 * 10**6
IDLE_TIMEOUT_S = 60.0

_MAX_PIPELINED = 100
_REASONS = {status.value: status.phrase for status in HTTPStatus}

log = logging.getLogger(__name__)

Work = Coroutine[Any, Any, None]


class HttpError(Exception):
    """An error response with one line of text. A handler raises it before it has sent anything."""

    def __init__(self, status: int, text: object, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(text)
        self.status, self.headers = status, headers or {}


def header_lines(headers: Mapping[str, str]) -> str:
    return "".join([f"{name}: {value}\r\n" for name, value in headers.items()])


class Request:
    """One HTTP request, with the means to answer it.

    `headers` has names in lower case. `status` and `sent_bytes` describe the response.
    """

    def __init__(self, connection: "Connection") -> None:
        self.connection = connection
        self.method = self.target = ""
        self.headers: dict[bytes, bytes] = {}
        self.body: bytearray | None = None
        self.closes = self.is_http_1_0 = self.chunked = False
        self.status = self.sent_bytes = 0
        self.begun_s = time.time()

    def header(self, name: bytes) -> str:
        return self.headers.get(name, b"").decode("latin-1")

    def respond(
        self, status: int, lines: str, length: int | None, body: bytes | memoryview = b""
    ) -> None:
        """Send the head, with any start of the body. Without a length, `finish` must follow."""
        if length is not None:
            lines += "" if status in (204, 304) else f"Content-Length: {length}\r\n"
        elif self.is_http_1_0:
            self.closes = True
        else:
            lines, self.chunked = lines + "Transfer-Encoding: chunked\r\n", True
        if self.closes or self.is_http_1_0:
            lines += f"Connection: {'close' if self.closes else 'keep-alive'}\r\n"
        self.status = status
        head = f"HTTP/1.1 {status} {_REASONS.get(status, '')}\r\n{lines}\r\n".encode("latin-1")
        if body and self.method != "HEAD":
            self.connection.write(head, body)
            self.sent_bytes = len(body)
        else:
            self.connection.write(head)

    def reply(self, status: int, kind: str, body: bytes, lines: str = "") -> None:
        lines += f"Content-Type: {kind}\r\nX-Content-Type-Options: nosniff\r\n"
        self.respond(status, lines, len(body), body)

    def refuse(self, failure: HttpError) -> None:
        text = f"{failure}\n".encode(errors="replace")
        self.reply(failure.status, "text/plain; charset=utf-8", text, header_lines(failure.headers))

    def write(self, data: bytes | memoryview) -> None:
        if data and self.method != "HEAD":
            self.connection.write(
                *(b"%x\r\n" % len(data), data, b"\r\n") if self.chunked else (data,)
            )
            self.sent_bytes += len(data)

    def finish(self) -> None:
        if self.chunked and self.method != "HEAD":
            self.connection.write(b"0\r\n\r\n")


class Server:
    """The protocol factory for asyncio, and the set of open connections.

    `handle` answers at once, or returns the work that will. A request's body is dropped unless
    `wants_body` accepts the request.
    """

    def __init__(
        self, handle: Callable[[Request], Work | None], wants_body: Callable[[Request], bool]
    ) -> None:
        self.handle, self.wants_body = handle, wants_body
        self.connections: set[Connection] = set()
        self.tasks: set[asyncio.Task[None]] = set()

    def __call__(self) -> "Connection":
        return Connection(self)

    def drop_stalled(self, now_s: float) -> None:
        for connection in [*self.connections]:
            if connection.is_stalled(now_s):
                connection.abort()

    async def close(self) -> None:
        """Give the responses that are under way a moment."""
        if self.tasks:
            await asyncio.wait(self.tasks, timeout=2)
        for connection in [*self.connections]:
            connection.abort()
        for task in self.tasks:
            task.cancel()
        await asyncio.gather(*self.tasks, return_exceptions=True)


class Connection(asyncio.Protocol):
    """One client's connection. It takes the next request once the last answer has been read."""

    def __init__(self, server: Server) -> None:
        self._server, self._parser = server, HttpRequestParser(self)
        self._waiting: deque[Request] = deque()
        self._working = self._paused = self._ending = self._in_body = False
        self._head_bytes, self._unsent_bytes = 0, 0
        self._active_s = time.time()
        self.blocked: asyncio.Future[None] | None = None
        """Set while the client has too much to read, and done when that ends."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        address = transport.get_extra_info("peername")
        self.client: str = address[0] if isinstance(address, tuple) else ""
        if len(self._server.connections) >= MAX_CONNECTIONS:
            self.abort()
        self._server.connections.add(self)

    def connection_lost(self, error: Exception | None) -> None:
        self._server.connections.discard(self)
        self._waiting.clear()
        self.resume_writing()
        del self._parser  # It refers back to this.

    def eof_received(self) -> bool:
        self._ending = True
        secure = self._transport.get_extra_info("sslcontext")
        return bool(self._working or self._waiting) and not secure

    def pause_writing(self) -> None:
        self.blocked, self._active_s = asyncio.Future(), time.time()

    def resume_writing(self) -> None:
        if blocked := self.blocked:
            self.blocked, self._active_s = None, time.time()
            blocked.set_result(None)
            if self._waiting or self._paused:
                asyncio.get_running_loop().call_soon(self._advance)

    def write(self, *parts: bytes | memoryview) -> None:
        if self._transport.is_closing():
            raise ConnectionResetError
        self._transport.writelines(parts)

    async def drained(self) -> None:
        if self.blocked:
            await asyncio.shield(self.blocked)

    def abort(self) -> None:
        """Close at once, so that the client sees that the response is cut short."""
        self._transport.abort()

    def is_stalled(self, now_s: float) -> bool:
        """Say whether the client has long sent no whole request, or read nothing."""
        unsent, self._unsent_bytes = self._unsent_bytes, self._transport.get_write_buffer_size()
        if unsent != self._unsent_bytes or (self._working and not self.blocked):
            self._active_s = now_s
        return now_s - self._active_s > IDLE_TIMEOUT_S

    def data_received(self, data: bytes) -> None:
        if self._ending:
            return
        self._head_bytes += 0 if self._in_body else len(data)
        try:
            # A request to change protocols is answered like any other, and is the last.
            with suppress(HttpParserUpgrade):
                self._parser.feed_data(data)
            if self._head_bytes > MAX_HEAD_BYTES:
                self._reject(HttpError(431, "the request's head is too long"))
        except HttpParserError as error:
            cause = error.__context__
            self._reject(
                cause if isinstance(cause, HttpError) else HttpError(400, "not an HTTP request")
            )
        self._advance()

    def on_message_begin(self) -> None:
        self._request = Request(self)

    def on_url(self, part: bytes) -> None:
        self._request.target += part.decode(errors="surrogateescape")
        if len(self._request.target) > MAX_TARGET_BYTES:
            raise HttpError(414, "the URL is too long")

    def on_header(self, name: bytes, value: bytes) -> None:
        headers, name = self._request.headers, name.lower()
        headers[name] = b"%b, %b" % (headers[name], value) if name in headers else value
        if len(headers) > 100 or len(headers[name]) > MAX_TARGET_BYTES:
            raise HttpError(431, "the request's head is too long")

    def on_headers_complete(self) -> None:
        request, parser = self._request, self._parser
        self._in_body, self._head_bytes = True, 0
        request.method, request.is_http_1_0 = (
            parser.get_method().decode(),
            parser.get_http_version() < "1.1",
        )
        request.closes = not parser.should_keep_alive() or parser.should_upgrade()
        if request.method != "GET" and self._server.wants_body(request):
            request.body = bytearray()
            if b"expect" in request.headers and not (self._working or self._waiting):
                self.write(b"HTTP/1.1 100 Continue\r\n\r\n")

    def on_body(self, part: bytes) -> None:
        if self._request.body is not None:
            self._request.body += part
            self._active_s = time.time()
            if len(self._request.body) > MAX_BODY_BYTES:
                raise HttpError(413, f"the body is past the limit of {MAX_BODY_BYTES // 10**6} MB")

    def on_message_complete(self) -> None:
        self._in_body = False
        self._waiting.append(self._request)
        self._active_s = self._request.begun_s
        if len(self._waiting) > _MAX_PIPELINED:
            raise HttpError(429, "too many requests at once on one connection")

    def _reject(self, failure: HttpError) -> None:
        self._ending = True
        if not (self._working or self._waiting):
            request = Request(self)
            request.closes = True
            with suppress(ConnectionError):
                request.refuse(failure)

    def _advance(self) -> None:
        while self._waiting and not (self._working or self.blocked):
            request = self._waiting.popleft()
            try:
                work = self._server.handle(request)
            except Exception as error:
                self._fail(request, error)
                work = None
            if work:
                self._working = True
                self._server.tasks.add(task := asyncio.create_task(self._do(request, work)))
                task.add_done_callback(self._server.tasks.discard)
            if request.closes:
                self._ending = True
                self._waiting.clear()
        if self._transport.is_closing():
            return
        if self._ending and not (self._working or self._waiting):
            self._transport.close()
        elif self._paused != bool(self._waiting):
            self._paused = not self._paused
            (self._transport.pause_reading if self._paused else self._transport.resume_reading)()

    async def _do(self, request: Request, work: Work) -> None:
        try:
            await work
        except Exception as error:
            self._fail(request, error)
        self._working, self._active_s = False, time.time()
        self._ending |= request.closes
        self._advance()

    def _fail(self, request: Request, error: Exception) -> None:
        if not isinstance(error, HttpError | ConnectionError):
            log.error("cannot answer %.200r", request.target, exc_info=error)
        if request.status or isinstance(error, ConnectionError) or self._transport.is_closing():
            self.abort()
        else:
            request.refuse(
                error if isinstance(error, HttpError) else HttpError(500, "internal error")
            )
