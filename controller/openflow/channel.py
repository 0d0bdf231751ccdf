"""The TCP or TLS connection to a switch, as the socket that the framework reads and writes."""

import socket
import ssl
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from controller.journal import Journal
from controller.sockets import listen

IDLE_TIMEOUT_S = 15.0
"""Every switch is asked something every few seconds, so one that says nothing for this is gone."""

_TLS_HANDSHAKE = b"\x16\x03"


class Channel:
    """A plain TCP connection to a switch, which ends when the switch falls silent."""

    def __init__(self, connection: socket.socket) -> None:
        self._socket = connection
        self.setsockopt, self.shutdown = connection.setsockopt, connection.shutdown
        self.close = connection.close
        connection.settimeout(IDLE_TIMEOUT_S)
        self.wants_tls: bool | None = None
        """Whether the switch began with a TLS handshake. None until it has spoken."""

    def settimeout(self, seconds: float) -> None:
        """Ignore the framework's time-out, after which it would only go on waiting."""

    def recv(self, size: int) -> bytes:
        data = self._read(size)
        if self.wants_tls is None:
            self.wants_tls = data.startswith(_TLS_HANDSHAKE)
        return b"" if self.wants_tls else data

    def _read(self, size: int) -> bytes:
        try:
            return self._socket.recv(size)
        except TimeoutError:
            return b""

    def sendall(self, data: bytes) -> None:
        self._socket.sendall(data)


class _TlsChannel(Channel):
    """One thread reads while another writes, which OpenSSL allows only under a lock."""

    def __init__(self, connection: socket.socket, context: ssl.SSLContext) -> None:
        super().__init__(connection)
        self._in, self._out = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._in, self._out, server_side=True)
        self._ciphering, self._sending = threading.Lock(), threading.Lock()
        self._until_done(self._tls.do_handshake, self._flush)

    def _until_done(self, step: Callable[[], Any], after_each: Callable[[], None]) -> Any:
        while True:
            try:
                with suppress(ssl.SSLWantReadError), self._ciphering:
                    return step()
            finally:
                after_each()
            if not (data := self._read(65536)):
                raise ConnectionError("the switch closed the connection")
            with self._ciphering:
                self._in.write(data)

    def _flush(self) -> None:
        with self._sending:
            with self._ciphering:
                data = self._out.read()
            super().sendall(data)

    def recv(self, size: int) -> bytes:
        try:
            return bytes(self._until_done(lambda: self._tls.read(size), lambda: None))
        except OSError:  # The framework would retry an SSLError without end.
            return b""

    def sendall(self, data: bytes) -> None:
        with self._ciphering:
            if data:
                self._tls.write(data)
        self._flush()


class Listener:
    """The socket on which switches connect. `tls` gives the context for each new connection."""

    def __init__(self, host: str, port: int, tls: Callable[[], ssl.SSLContext | None]) -> None:
        self._socket, self._tls = listen(host, port), tls
        self._connections: set[socket.socket] = set()
        self._closed = False

    def start(self, serve: Callable[[Channel, Any], None], journal: Journal) -> None:
        def greet(connection: socket.socket, address: Any) -> None:
            with connection:
                self._connections.add(connection)
                try:
                    tls = self._tls()
                    channel = _TlsChannel(connection, tls) if tls else Channel(connection)
                    serve(channel, address)
                    if channel.wants_tls:
                        raise OSError("it speaks TLS; give --tls-cert, --tls-key and --tls-ca")
                except OSError as error:
                    journal.error(f"the connection from {address[0]} failed: {error}")
                finally:
                    self._connections.discard(connection)

        def accept() -> None:
            while not self._closed:
                try:
                    threading.Thread(target=greet, args=self._socket.accept(), daemon=True).start()
                except OSError as error:
                    if not self._closed:
                        journal.error(f"cannot accept a switch: {error.strerror}")
                        time.sleep(1)

        threading.Thread(target=accept, daemon=True).start()

    def close(self) -> None:
        """Give up the port, and hang up on every switch."""
        self._closed = True
        for each in self._socket, *self._connections:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
        self._socket.close()
