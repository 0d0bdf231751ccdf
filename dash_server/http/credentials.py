"""A server's certificate and the authorities that it trusts, which can be renewed while it runs."""

import logging
import os
import ssl
from pathlib import Path
from typing import Any, NamedTuple, Self

from telcocdn.errors import InputError
from telcocdn.tls import client_context, server_context, trust

_MAX_PEM_BYTES = 10**6

log = logging.getLogger(__name__)


class TlsFiles(NamedTuple):
    """The files that a server's TLS options name."""

    cert: Path | None = None
    key: Path | None = None
    authority: Path | None = None
    trusts_system: bool = True
    """Whether the system's authorities count beside `authority`."""


class Certificate(NamedTuple):
    """A certificate and its key in PEM, as they were read. Their files may have changed since."""

    chain: bytes
    key: bytes

    @classmethod
    def read(cls, cert: Path, key: Path | None) -> Self:
        return cls(_read(cert), _read(key or cert))

    def context(self) -> ssl.SSLContext:
        # Python loads a certificate only from a path, and the key must not touch a disk.
        with (
            os.fdopen(os.memfd_create("chain"), "wb", 0) as chain,
            os.fdopen(os.memfd_create("key"), "wb", 0) as key,
        ):
            chain.write(self.chain)
            key.write(self.key)
            context = server_context(*(Path(f"/proc/self/fd/{f.fileno()}") for f in (chain, key)))
        context.set_alpn_protocols(["http/1.1"])
        return context


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(_MAX_PEM_BYTES)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def trusting(authority: bytes) -> ssl.SSLContext:
    """Return a client's context that trusts these authorities beside the system's."""
    with os.fdopen(os.memfd_create("authority"), "wb", 0) as file:
        file.write(authority)
        return trust(client_context(None), Path(f"/proc/self/fd/{file.fileno()}"))


class RenewableContext(ssl.SSLContext):
    """A stand-in that gives each new connection to the context in `current`.

    An event loop keeps the context that it was given. Loading into that one would not do: it
    forgets no authority and no key of another type, and a load that fails leaves it broken.
    """

    current: ssl.SSLContext

    def __new__(cls) -> Self:
        return super().__new__(cls, ssl.PROTOCOL_TLS_CLIENT)

    def wrap_bio(self, *arguments: Any, **options: Any) -> ssl.SSLObject:
        return self.current.wrap_bio(*arguments, **options)

    def wrap_socket(self, *arguments: Any, **options: Any) -> ssl.SSLSocket:
        return self.current.wrap_socket(*arguments, **options)


class Credentials:
    """The contexts in which one process accepts and opens connections."""

    def __init__(self, files: TlsFiles) -> None:
        self._files = files
        self.server, self._client = RenewableContext(), RenewableContext()
        self.certificate: Certificate | None = None
        self.authority: bytes | None = None
        """The private authorities in PEM, as they were read."""
        self.error: str | None = None
        """Why the last renewal failed, in whole or in part."""
        self._read_certificate()
        self._read_authority()

    @property
    def client(self) -> ssl.SSLContext | bool:
        """The value for aiohttp's `ssl` option."""
        return self._client if self._files.authority else True

    def renew(self) -> None:
        """Read the files again. What cannot be used leaves the last good one in force."""
        errors = []
        for kind, path, read in (
            ("certificate", self._files.cert, self._read_certificate),
            ("authority", self._files.authority, self._read_authority),
        ):
            try:
                if path:
                    read()
                    log.info("read the %s in %s again", kind, path)
            except InputError as error:
                errors.append(f"{error}; the last good {kind} stays in use")
                log.error("%s", errors[-1])
        self.error = "; ".join(errors) or None

    def _read_certificate(self) -> None:
        if cert := self._files.cert:
            certificate = Certificate.read(cert, self._files.key)
            try:
                self.server.current = certificate.context()
            except InputError as error:
                cause = str(error).partition(": ")[2]
                raise InputError(f"{cert}, {self._files.key or 'no --tls-key'}: {cause}") from None
            self.certificate = certificate

    def _read_authority(self) -> None:
        if (path := self._files.authority) and self._files.trusts_system:
            self._client.current = trust(client_context(None), path)
            self.authority = _read(path)
        elif path:
            self._client.current = client_context(path)
