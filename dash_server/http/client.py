"""The cache's HTTP/1.1 client, on the llhttp parser.

A body of known length goes from the socket to its receiver in large chunks, without being parsed
or copied. aiohttp's client takes longer for one request than nginx does to pass 2 MB on.
"""

import asyncio
import socket
import ssl
import time
from base64 import b64encode
from collections.abc import Callable
from functools import cache, lru_cache
from typing import NamedTuple, Protocol
from urllib.parse import unquote_to_bytes

from aiohappyeyeballs import start_connection
from httptools import HttpParserError, HttpParserUpgrade, HttpResponseParser
from yarl import URL

from dash_server.http.fields import COOKIES
from dash_server.storage.objects import Chunk
from telcocdn.tls import client_context

MAX_ARRIVING_BYTES = 128 * 10**6
MAX_REQUESTS = 4096
"""These two hold for each server, so that a slow one takes nothing from the others."""
SAFE_METHODS = "GET", "HEAD", "OPTIONS"
UNSENT = "No connection was made."
"""The note on an error after which any request may be sent to another server."""

_READ_BYTES, _MAX_HEAD_BYTES, _READS_AT_ONCE = 2**19, 2**16, 64
_PROBE_AFTER_S = 1.0
_IDLE_S, _MOST_IDLE = 15.0, 256
_WOULD_WAIT = BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError
_NOT_HTTP = "its answer is not HTTP"
_SINGLE = "content-type", "date", "etag", "last-modified", "location"


class BadAnswerError(Exception):
    """The error for a server that was reached, but whose answer cannot be used."""


class BusyError(Exception):
    """The error for a server to which too many requests are under way."""


class Timeouts(NamedTuple):
    """How long a server may take to accept a connection, be silent, and finish."""

    connect_s: float
    silence_s: float
    total_s: float
    probe: str = ""
    """A target that the server answers at once. If it is silent there too, it gets no more time."""


class Receiver(Protocol):
    """What takes a response. An exception from either method ends the request with it."""

    def take_head(self, status: int, headers: dict[str, str]) -> None: ...

    def take_data(self, data: Chunk) -> bool:
        """Take part of the body, and say whether that is enough."""


Pace = Callable[[], asyncio.Future[None] | None]
"""The source of a future to wait for, whenever a receiver cannot take more of a body."""


class AnyAnswer:
    """The receiver of a response that matters only by coming."""

    def take_head(self, status: int, headers: dict[str, str]) -> None:
        pass

    def take_data(self, data: Chunk) -> bool:
        return True


@lru_cache(maxsize=256)
def _lower(name: bytes) -> str:
    return name.lower().decode("latin-1")


@cache
def _system_tls() -> ssl.SSLContext:
    return client_context(None)


class Client:
    """One process's connections to other servers. `tls` gives the context for a new one."""

    def __init__(self, tls: Callable[[], ssl.SSLContext | None]) -> None:
        self._tls, self._pools = tls, dict[str, _Pool]()

    async def request(
        self,
        method: str,
        url: str,
        target: str,
        lines: str,
        timeouts: Timeouts,
        receiver: Receiver,
        body: bytes = b"",
        pace: Pace | None = None,
    ) -> None:
        """Send a request to the server at `url`, and pass the response to the receiver.

        A viewer's headers among the `lines`, in lower case, take the place of the client's own.
        Raise OSError, of which TimeoutError is one, or `BadAnswerError` or `BusyError`.
        """
        is_last, is_safe = method == "HEAD" or "Connection: close" in lines, method in SAFE_METHODS
        if "user-agent: " not in lines:
            lines += "User-Agent: telcocdn\r\n"
        while True:
            if not (pool := self._pools.get(url)):
                pool = self._pools[url] = _Pool(url)
            if len(pool.busy) + pool.connecting >= MAX_REQUESTS:
                raise BusyError(f"{MAX_REQUESTS} requests to it are under way")
            # The cache's own password must not let viewers change the origin.
            own = pool.credentials if is_safe and "authorization: " not in lines else ""
            head = f"{method} {pool.path}{target} HTTP/1.1\r\n{pool.lines}{own}{lines}\r\n"
            message = head.encode("latin-1") + body
            is_new = not (pool.idle and is_safe)  # Only a safe request may be sent twice.
            connection = await self._connect(pool, timeouts) if is_new else pool.idle.popitem()[0]
            try:
                return await connection.exchange(message, timeouts, receiver, is_last, pace)
            except ConnectionError:
                # The server may have closed an idle connection as the request left.
                if is_new or connection.has_answered:
                    raise
            except asyncio.CancelledError:
                connection.end(None, keep=False)
                raise

    def check_times(self) -> None:
        """End the requests that have timed out, and close what has long been idle."""
        now_s = time.monotonic()
        for url, pool in [*self._pools.items()]:
            for connection in [*pool.busy, *pool.idle]:
                if connection.is_late(now_s):
                    connection.end(TimeoutError(), keep=False)
            if not pool.probing and now_s > pool.heard_s + _PROBE_AFTER_S:
                since_s = now_s - _PROBE_AFTER_S
                if silent := next((each for each in pool.busy if each.awaits_probe(since_s)), None):
                    pool.probing = asyncio.create_task(self._probe(url, pool, silent.timeouts))
            if not (pool.busy or pool.idle or pool.connecting):
                del self._pools[url]

    def close(self) -> None:
        for pool in self._pools.values():
            if pool.probing:
                pool.probing.cancel()
            for connection in [*pool.busy, *pool.idle]:
                connection.end(ConnectionAbortedError(), keep=False)

    async def _probe(self, url: str, pool: "_Pool", timeouts: Timeouts) -> None:
        """Tell a server that waits for another from one that has frozen or lost its power."""
        begun_s, limit_s = time.monotonic(), timeouts.connect_s
        try:
            brief = Timeouts(limit_s, limit_s, limit_s)
            await self.request("HEAD", url, timeouts.probe, "", brief, AnyAnswer())
        except TimeoutError:
            for connection in [*pool.busy] if pool.heard_s < begun_s else ():
                connection.end(TimeoutError(), keep=False)
        except (OSError, BadAnswerError, BusyError):
            await asyncio.sleep(_PROBE_AFTER_S)  # It may be draining, with its port closed.
        finally:
            pool.probing = None

    async def _connect(self, pool: "_Pool", timeouts: Timeouts) -> "_Connection":
        loop, url = asyncio.get_running_loop(), pool.url
        pool.connecting += 1
        try:
            async with asyncio.timeout(timeouts.connect_s):
                found = await loop.getaddrinfo(url.raw_host, url.port, type=socket.SOCK_STREAM)
                line = await start_connection(found, happy_eyeballs_delay=0.25)
                line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                if url.scheme == "https":
                    line = await _secured(line, self._tls() or _system_tls(), url.raw_host or "")
        except UnicodeError:
            raise OSError(socket.EAI_NONAME, "its name is not valid") from None
        except OSError as error:
            error.add_note(UNSENT)
            raise
        finally:
            pool.connecting -= 1
        return _Connection(pool, line)


async def _secured(plain: socket.socket, context: ssl.SSLContext, host: str) -> ssl.SSLSocket:
    with plain:
        line = context.wrap_socket(plain, server_hostname=host, do_handshake_on_connect=False)
    try:
        while True:
            try:
                line.do_handshake()
                return line
            except (ssl.SSLWantReadError, ssl.SSLWantWriteError) as error:
                await _ready(line.fileno(), to_write=isinstance(error, ssl.SSLWantWriteError))
    except BaseException:
        line.close()
        raise


async def _ready(descriptor: int, *, to_write: bool) -> None:
    loop, event = asyncio.get_running_loop(), asyncio.Event()
    (loop.add_writer if to_write else loop.add_reader)(descriptor, event.set)
    try:
        await event.wait()
    finally:
        (loop.remove_writer if to_write else loop.remove_reader)(descriptor)


class _Pool:
    """The connections to one server, and the bytes that its responses hold."""

    def __init__(self, url: str) -> None:
        self.url = URL(url)
        self.path = URL(url, encoded=True).raw_path.rstrip("/").encode().decode("latin-1")
        self.lines = f"Host: {self.url.host_port_subcomponent}\r\n"
        self.credentials = ""
        if self.url.raw_user or self.url.raw_password:
            secret = unquote_to_bytes(f"{self.url.raw_user or ''}:{self.url.raw_password or ''}")
            self.credentials = f"Authorization: Basic {b64encode(secret).decode()}\r\n"
        self.idle: dict[_Connection, None] = {}
        self.busy: dict[_Connection, None] = {}
        self.paused: list[_Connection] = []
        self.connecting = self.arriving_bytes = 0
        self.heard_s = 0.0
        self.probing: asyncio.Task[None] | None = None

    def oldest(self) -> "_Connection | None":
        return next((each for each in self.busy if not each.pace), None)


class _Connection:
    """One connection, and the response that is arriving on it."""

    def __init__(self, pool: _Pool, line: socket.socket) -> None:
        self._pool, self._line, self._loop = pool, line, asyncio.get_running_loop()
        self._is_secure, self._descriptor = isinstance(line, ssl.SSLSocket), line.fileno()
        self._receiver: Receiver | None = None
        self._is_reading = self._is_writing = self.has_answered = False
        self._heard_s = self._due_s = self._silence_s = 0.0
        self._read_on()

    def exchange(
        self,
        message: bytes,
        timeouts: Timeouts,
        receiver: Receiver,
        is_last: bool,
        pace: Pace | None,
    ) -> asyncio.Future[None]:
        self._done: asyncio.Future[None] = self._loop.create_future()
        self._receiver, self._is_last, self.has_answered = receiver, is_last, False
        self._is_head, self._heard_s = message.startswith(b"HEAD"), time.monotonic()
        self.timeouts, self.pace = timeouts, pace
        self._silence_s, self._due_s = timeouts.silence_s, self._heard_s + timeouts.total_s
        self._parser = HttpResponseParser(self)
        self._parser.set_dangerous_leniencies(
            lenient_optional_cr_before_lf=True, lenient_spaces_after_chunk_size=True
        )
        self._headers: dict[str, str] = {}
        self._in_body = self._is_whole = self._is_enough = False
        self._left: int | None = None
        self._arrived_bytes = 0
        self._pool.busy[self] = None
        done = self._done
        self._send(message)
        return done

    def is_late(self, now_s: float) -> bool:
        is_silent = self._is_reading and now_s > self._heard_s + self._silence_s
        return is_silent or now_s > self._due_s

    def awaits_probe(self, since_s: float) -> bool:
        return bool(self.timeouts.probe) and self._is_reading and self._heard_s < since_s

    def end(self, error: Exception | None, *, keep: bool) -> None:
        """End the exchange, if there is one, and close the connection or keep it for another."""
        pool = self._pool
        if self._receiver:
            self._receiver = self.pace = None
            del pool.busy[self], self._parser
            pool.arriving_bytes -= self._arrived_bytes
            done = self._done
            del self._done  # Its error's traceback would lead back here.
            if not done.done():
                done.set_exception(error) if error else done.set_result(None)
            while pool.paused:
                pool.paused.pop()._read_on()
        if keep and len(pool.idle) < _MOST_IDLE and not self._is_writing:
            pool.idle[self] = None
            self._silence_s, self._due_s = _IDLE_S, self._heard_s + _IDLE_S
        elif self._line.fileno() >= 0:
            pool.idle.pop(self, None)
            self._loop.remove_reader(self._descriptor)
            self._loop.remove_writer(self._descriptor)
            self._is_reading = False
            self._line.close()

    def _send(self, message: bytes) -> None:
        try:
            message = message[self._line.send(message) :]
        except _WOULD_WAIT:
            pass
        except OSError as error:
            return self.end(ConnectionResetError(*error.args), keep=False)
        if message:
            self._loop.add_writer(self._descriptor, self._send, message)
        elif self._is_writing:
            self._loop.remove_writer(self._descriptor)
        self._is_writing = bool(message)
        return None

    def _read_on(self) -> None:
        if not self._is_reading and self._line.fileno() >= 0:
            self._is_reading, self._heard_s = True, time.monotonic()
            self._loop.add_reader(self._descriptor, self._read)

    def _read(self) -> None:
        try:
            for _ in range(_READS_AT_ONCE):
                data = self._line.recv(_READ_BYTES)
                if not self._receiver:
                    return self.end(None, keep=False)
                if not data:
                    return self.end(self._cause_of_closing(), keep=False)
                self._take(data)
                if self._is_whole or self._is_enough:
                    return self.end(None, keep=self._is_whole and not self._is_last)
                if self.pace and (blocked := self.pace()):
                    blocked.add_done_callback(lambda _: self._read_on())
                    return self._pause()
                if len(data) < _READ_BYTES and not self._is_secure:
                    break
        except _WOULD_WAIT:
            pass
        except HttpParserError as error:
            cause = error.__context__
            failure = cause if isinstance(cause, Exception) else BadAnswerError(_NOT_HTTP)
            return self.end(failure, keep=False)
        except Exception as error:
            is_upgrade = isinstance(error, HttpParserUpgrade)
            return self.end(BadAnswerError(_NOT_HTTP) if is_upgrade else error, keep=False)
        # The oldest response goes on, so that the others get their turn when it ends.
        pool = self._pool
        is_full = pool.arriving_bytes > MAX_ARRIVING_BYTES
        if is_full and self._receiver and not self.pace and self is not pool.oldest():
            self._pause()
            pool.paused.append(self)
        return None

    def _pause(self) -> None:
        self._loop.remove_reader(self._descriptor)
        self._is_reading = False

    def _take(self, data: bytes) -> None:
        self._heard_s = self._pool.heard_s = time.monotonic()
        self.has_answered = True
        if not (self.pace and self._in_body):  # A receiver with a pace keeps nothing.
            self._arrived_bytes += len(data)
            self._pool.arriving_bytes += len(data)
        rest: Chunk = data
        if not self._in_body:
            cut = data.find(b"\r\n\r\n", 0, _MAX_HEAD_BYTES) + 4
            cut = len(data) if cut < 4 else cut
            self._parser.feed_data(data[:cut])
            if not self._in_body and self._arrived_bytes - len(data) + cut > _MAX_HEAD_BYTES:
                raise BadAnswerError("the head of its answer is too long")
            rest = memoryview(data)[cut:]
        if rest and self._is_whole:
            self._is_last = True
        elif rest and self._left is None:
            self._parser.feed_data(rest)
        elif rest:
            self.on_body(rest)

    def _cause_of_closing(self) -> Exception | None:
        if not self._in_body:
            return ConnectionResetError()
        is_chunked = "chunked" in self._headers.get("transfer-encoding", "").lower()
        return BadAnswerError("its answer was cut short") if self._left or is_chunked else None

    def on_header(self, name: bytes, value: bytes) -> None:
        if self._in_body:  # A trailer must not pass for a header.
            return
        headers, low, text = self._headers, _lower(name), value.decode("latin-1")
        if low not in headers:
            headers[low] = text.rstrip()
        elif low not in _SINGLE:
            headers[low] += ("\n" if low in COOKIES else ", ") + text.rstrip()

    def on_headers_complete(self) -> None:
        if self._in_body or not self._receiver:
            raise BadAnswerError("it sent two answers")
        if (status := self._parser.get_status_code()) < 200:
            self._headers = {}
            return
        self._in_body = True
        self._is_last |= not self._parser.should_keep_alive()
        if self._is_head or status in (204, 304):
            self._left = 0
        elif "content-length" in self._headers:
            self._left = int(self._headers["content-length"])
        self._is_whole = self._left == 0
        self._receiver.take_head(status, self._headers)

    def on_body(self, data: Chunk) -> None:
        if (left := self._left) is not None:
            if len(data) > left:
                data, self._is_last = data[:left], True
            self._left = left - len(data)
            self._is_whole = not self._left
        if data and self._receiver and not self._is_enough:
            self._is_enough = self._receiver.take_data(data)

    def on_message_complete(self) -> None:
        self._is_whole = self._in_body
