"""An HTTP request at the cache's server, and the ways to send its response."""

import os
import socket
import time
from collections.abc import Mapping, Sequence
from email.utils import formatdate
from http import HTTPStatus
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dash_server.http.server import Connection

STEP_BYTES = 2**18
"""How much is copied at a time for a connection to which the kernel cannot send by itself."""

_REASONS = {status.value: status.phrase for status in HTTPStatus}
_MORE = int(socket.MSG_MORE)


class HttpError(Exception):
    """An error response with one line of text. A handler raises it before it has sent anything."""

    def __init__(self, status: int, text: object, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(text)
        self.status, self.headers = status, headers or {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.status, str(self)), self.__dict__


def header_lines(headers: Mapping[str, str]) -> str:
    return "".join([f"{name}: {value}\r\n" for name, value in headers.items()])


class Request:
    """One HTTP request, with the means to answer it.

    `headers` has names in lower case. `status` and `sent_bytes` describe the response.
    """

    method = target = ""
    body: bytearray | None = None
    closes = is_http_1_0 = chunked = False
    status = sent_bytes = 0
    asked: tuple[int, int | None] | None = None
    """The range, once `asked_range` has read it."""
    shown: str | None = None
    """The target as a log may have it, if that is not the same."""
    tenant = ""
    _head = b""

    def __init__(self, connection: "Connection") -> None:
        self.connection, self.begun_s = connection, time.time()
        self.headers: dict[bytes, bytes] = {}

    def header(self, name: bytes) -> str:
        return self.headers.get(name, b"").decode("latin-1")

    @property
    def path(self) -> str:
        """The path, without what may be a token."""
        return (self.shown or self.target).partition("?")[0]

    def begin(self, status: int, lines: str, length: int | None) -> None:
        """Make the head, which leaves with the next call that sends.

        Without a length, `finish` must follow the body.
        """
        if status == 204 or status == 304:
            pass
        elif length is not None:
            lines += f"Content-Length: {length}\r\n"
        elif self.is_http_1_0:
            self.closes = True
        else:
            lines, self.chunked = lines + "Transfer-Encoding: chunked\r\n", True
        if self.closes or self.is_http_1_0:
            lines += f"Connection: {'close' if self.closes else 'keep-alive'}\r\n"
        self.status = status
        self._head = f"HTTP/1.1 {status} {_REASONS.get(status, '')}\r\n{lines}\r\n".encode(
            "latin-1"
        )

    def respond(self, status: int, lines: str, length: int | None, body: bytes = b"") -> None:
        """Send the head, with any start of the body."""
        self.begin(status, lines, length)
        self.write(body)

    def reply(self, status: int, kind: str, body: bytes, lines: str = "") -> None:
        lines += f"Content-Type: {kind}\r\nX-Content-Type-Options: nosniff\r\n"
        lines += f"Date: {formatdate(usegmt=True)}\r\n"
        self.respond(status, lines, len(body), body)

    def refuse(self, failure: HttpError) -> None:
        text = f"{failure}\n".encode(errors="replace")
        self.reply(failure.status, "text/plain; charset=utf-8", text, header_lines(failure.headers))

    def write(self, data: bytes) -> None:
        """Send data, and keep in memory what the client does not take at once."""
        head, self._head = self._head, b""
        if data and self.method != "HEAD":
            framed = (b"%x\r\n" % len(data), data, b"\r\n") if self.chunked else (data,)
            self.connection.write(head, *framed)
            self.sent_bytes += len(data)
        elif head:
            self.connection.write(head)

    def offer(self, parts: Sequence[bytes | memoryview]) -> None:
        """Send as much of these as the client takes at once, and at least a little."""
        connection, sent = self.connection, 0
        if not self.chunked and (line := connection.free_socket()):
            try:
                sent = line.sendmsg([self._head, *parts])
            except OSError as error:
                _unless_full(error)
            sent, self._head = max(sent - len(self._head), 0), self._head[sent:]
            self.sent_bytes += sent
        for part in parts:
            if sent < len(part):
                step = STEP_BYTES if self.chunked else connection.step_bytes
                return self.write(bytes(part[sent : sent + step]))
            sent -= len(part)
        return None

    def offer_file(self, descriptor: int, offset: int, length: int) -> None:
        """Do as `offer` with a span of a file, which must be in the kernel's memory."""
        connection, sent = self.connection, 0
        if not self.chunked and (line := connection.free_socket()):
            try:
                if head := self._head:
                    self._head = head[line.send(head, _MORE) :]
                if not self._head:
                    sent = os.sendfile(line.fileno(), descriptor, offset, length)
            except OSError as error:
                _unless_full(error)
            self.sent_bytes += sent
        if sent < length:
            step = min(length - sent, STEP_BYTES if self.chunked else connection.step_bytes)
            if not (data := os.pread(descriptor, step, offset + sent)):
                raise ConnectionAbortedError("the file was cut short")
            self.write(data)

    def finish(self) -> None:
        if self.chunked and self.method != "HEAD":
            self.connection.write(b"0\r\n\r\n")


def _unless_full(error: OSError) -> None:
    if not isinstance(error, BlockingIOError):
        raise ConnectionAbortedError from error
