"""The cache's HTTP/1.1 server, on the llhttp parser.

A handler may answer within the call, so a hit costs no task. aiohttp's server, which starts one for
each request, reaches about 0.8 of nginx's rate with an empty handler.
"""

import asyncio
import logging
import re
import socket
import time
from collections import deque
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, cast

from httptools import HttpParserError, HttpParserUpgrade, HttpRequestParser

from dash_server.http.failures import RareLog
from dash_server.http.request import STEP_BYTES, HttpError, Request

MAX_CONNECTIONS = 10_000
MAX_TARGET_BYTES, MAX_HEAD_BYTES = 8192, 32_768
IDLE_TIMEOUT_S = 60.0

_MAX_PIPELINED = 100
_HOST = re.compile(rb"(?:[\w.~%-]*|\[[\w:.%]+\])(?::[0-9]*)?[ \t]*")
_ABSOLUTE = re.compile(r"https?://([^/?#]+)/?(.*)", re.IGNORECASE | re.DOTALL)
_WAKE_BYTES = 4096
"""What the event loop is given for a full socket, so that it tells when there is room again."""

log = logging.getLogger(__name__)

Work = Coroutine[Any, Any, None]


class Server:
    """The protocol factory for asyncio, and the set of open connections.

    `handle` answers at once, or returns the work that will. `body_limit` gives the most bytes that
    a request's body may have, or 0 to drop it. That of a GET is always dropped.
    """

    def __init__(
        self, handle: Callable[[Request], Work | None], body_limit: Callable[[Request], int]
    ) -> None:
        self.handle, self.body_limit = handle, body_limit
        self.connections: set[Connection] = set()
        self.tasks: set[asyncio.Task[None]] = set()
        self.is_draining, self.warnings = False, RareLog(log)

    def __call__(self) -> "Connection":
        return Connection(self)

    def drop_stalled(self, now_s: float) -> None:
        for connection in [*self.connections]:
            if connection.is_stalled(now_s):
                connection.abort()

    def drain(self) -> int:
        """Close each connection once it has nothing under way, and return how many still have."""
        self.is_draining = True
        return sum([not connection.close_if_idle() for connection in [*self.connections]])

    async def close(self) -> None:
        for connection in [*self.connections]:
            connection.abort()
        for task in self.tasks:
            task.cancel()
        await asyncio.gather(*self.tasks, return_exceptions=True)


class Connection(asyncio.Protocol):
    """One client's connection. It takes the next request once the last answer has been read."""

    def __init__(self, server: Server) -> None:
        self._server, self._parser = server, HttpRequestParser(self)
        self._loop, self._waiting = asyncio.get_running_loop(), deque[Request]()
        self._working = self._paused = self._ending = self._in_body = False
        self._head_bytes = self._unsent_bytes = self._body_limit = 0
        self._good_host = b""
        self._active_s = time.time()
        self.blocked: asyncio.Future[None] | None = None
        """Set while the client has too much to read, and done when that ends."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        address = transport.get_extra_info("peername")
        self.client: str = address[0] if isinstance(address, tuple) else ""
        self._socket: socket.socket | None = None
        self.step_bytes = STEP_BYTES
        if not transport.get_extra_info("sslcontext"):
            # The loop's own object for this descriptor does not send.
            self._socket = socket.socket(fileno=transport.get_extra_info("socket").fileno())
            self._transport.set_write_buffer_limits(0)
            self.step_bytes = _WAKE_BYTES
        if len(self._server.connections) >= MAX_CONNECTIONS:
            self._server.warnings.warn("refusing connections past the limit of %d", MAX_CONNECTIONS)
            self.abort()
        self._server.connections.add(self)

    def connection_lost(self, error: Exception | None) -> None:
        self._server.connections.discard(self)
        self._waiting.clear()
        self.resume_writing()
        if self._socket:
            self._socket.detach()
        self._socket = None
        self._request = Request(self)
        del self._parser, self._request  # They refer back to this.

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
                self._loop.call_soon(self._advance)

    def write(self, *parts: bytes) -> None:
        if self._transport.is_closing():
            raise ConnectionResetError
        self._transport.writelines(parts)

    def free_socket(self) -> socket.socket | None:
        """Return the socket, if it has no TLS and nothing waits to be sent on it."""
        transport = self._transport
        return None if transport.is_closing() or transport.get_write_buffer_size() else self._socket

    def cork(self, is_on: bool) -> None:
        """Have the kernel send only full packets, or everything again."""
        if self._socket and not self._transport.is_closing():
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, is_on)

    def close_if_idle(self) -> bool:
        is_busy = self._working or self._waiting or self._head_bytes or self._in_body
        if not (is_busy or self._transport.is_closing()):
            self._transport.close()
        return not (is_busy or self._transport.get_write_buffer_size())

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
            self._parser.feed_data(data)
            if self._head_bytes > MAX_HEAD_BYTES:
                self._reject(HttpError(431, "the request's head is too long"))
        except HttpParserUpgrade:
            pass  # A request to change protocols is answered like any other, and is the last.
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
        if self._in_body:  # A trailer must not pass for a header.
            self._head_bytes += len(name) + len(value)
            return
        headers, name = self._request.headers, name.lower()
        if name in headers:
            value = headers[name] + (b"; " if name == b"cookie" else b", ") + value
        headers[name] = value
        if len(headers) > 100 or len(value) > MAX_TARGET_BYTES:
            raise HttpError(431, "the request's head is too long")

    def on_headers_complete(self) -> None:
        request, parser = self._request, self._parser
        self._in_body, self._head_bytes = True, 0
        request.method, request.is_http_1_0 = (
            parser.get_method().decode(),
            parser.get_http_version() < "1.1",
        )
        if not parser.should_keep_alive() or parser.should_upgrade() or self._server.is_draining:
            request.closes = True
        if request.headers.get(b"host") != self._good_host or request.target[:1] != "/":
            self._read_host(request)
        if request.method != "GET" or b"transfer-encoding" in request.headers:
            self._await_body(request)

    def _read_host(self, request: Request) -> None:
        """Insist on one `Host`. A target in absolute form overrides it (RFC 9112, section 3.2)."""
        given = [request.headers.get(b"host", b"" if request.is_http_1_0 else b",")]
        if found := _ABSOLUTE.fullmatch(request.target):
            given.append(found[1].encode(errors="replace"))
            request.headers[b"host"], request.target = given[-1], f"/{found[2]}"
        if not all(map(_HOST.fullmatch, given)):
            raise HttpError(400, "the request must have one Host header, with a host and a port")
        self._good_host = given[0]

    def _await_body(self, request: Request) -> None:
        coding = request.headers.get(b"transfer-encoding", b"").strip().lower()
        if coding and (request.is_http_1_0 or not coding.endswith(b"chunked")):
            raise HttpError(400, "the end of the request's body cannot be found")
        if coding and coding != b"chunked":
            raise HttpError(501, "a body may have no other transfer coding than chunked")
        self._body_limit = self._server.body_limit(request) * (request.method != "GET")
        if self._body_limit:
            self._check_size(int(request.headers.get(b"content-length", 0)))
            request.body = bytearray()
            is_next = not (self._working or self._waiting or request.is_http_1_0)
            if b"expect" in request.headers and is_next:
                self.write(b"HTTP/1.1 100 Continue\r\n\r\n")

    def _check_size(self, body_bytes: int) -> None:
        if body_bytes > self._body_limit:
            raise HttpError(413, f"the body is past the limit of {self._body_limit // 10**6} MB")

    def on_body(self, part: bytes) -> None:
        if self._request.body is not None:
            self._request.body += part
            self._active_s = time.time()
            self._check_size(len(self._request.body))

    def on_message_complete(self) -> None:
        self._in_body, self._head_bytes = False, 0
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
                self._task = self._loop.create_task(self._do(request, work))
                self._server.tasks.add(self._task)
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
        finally:
            self._server.tasks.discard(self._task)
            del self._task
        self._working, self._active_s = False, time.time()
        self._ending |= request.closes
        self._advance()

    def _fail(self, request: Request, error: Exception) -> None:
        if not isinstance(error, HttpError | ConnectionError):
            log.error("cannot answer %.200r", request.path, exc_info=error)
        if request.status or isinstance(error, ConnectionError) or self._transport.is_closing():
            self.abort()
        else:
            request.refuse(
                error if isinstance(error, HttpError) else HttpError(500, "internal error")
            )
