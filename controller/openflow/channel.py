"""The TCP or TLS connection to a switch, as the socket that the framework reads and writes."""

import socket
import ssl
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from controller.journal import Journal
from telcocdn.errors import InputError, RunError

IDLE_TIMEOUT_S = 15.0
"""Every switch is asked something every few seconds, so one that says nothing for this is gone."""


def tls_context(certificate: Path, key: Path, authority: Path) -> ssl.SSLContext:
    """Return a context that accepts only switches whose certificate the authority signed."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.verify_mode = ssl.CERT_REQUIRED
    try:
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        message = f"{certificate}, {key}: not a PEM certificate and its unencrypted key: {error}"
        raise InputError(message) from None
    try:
        context.load_verify_locations(authority)
    except OSError as error:
        raise InputError(f"{authority}: not a PEM certificate: {error}") from None
    return context


class Channel:
    """A plain TCP connection to a switch, which ends when the switch falls silent."""

    def __init__(self, connection: socket.socket) -> None:
        self._socket = connection
        self.setsockopt, self.shutdown = connection.setsockopt, connection.shutdown
        self.close = connection.close
        connection.settimeout(IDLE_TIMEOUT_S)

    def settimeout(self, seconds: float) -> None:
        """Ignore the framework's time-out, after which it would only go on waiting."""

    def recv(self, size: int) -> bytes:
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
            if not (data := super().recv(65536)):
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


def listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, backlog=1024)
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0]
        raise RunError(f"cannot listen on {host} port {port}: {cause}") from None


class Listener:
    """The socket on which switches connect, with or without TLS."""

    def __init__(self, host: str, port: int, tls: ssl.SSLContext | None) -> None:
        self._socket, self._tls = listen(host, port), tls

    def accept_for_ever(self, serve: Callable[[Channel, Any], None], journal: Journal) -> None:
        def greet(connection: socket.socket, address: Any) -> None:
            with connection:
                try:
                    tls = self._tls
                    serve(_TlsChannel(connection, tls) if tls else Channel(connection), address)
                except OSError as error:
                    journal.error(f"the connection from {address[0]} failed: {error}")

        while True:
            try:
                threading.Thread(target=greet, args=self._socket.accept(), daemon=True).start()
            except OSError as error:
                journal.error(f"cannot accept a switch: {error.strerror}")
                time.sleep(1)
