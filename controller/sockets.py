"""The controller's listening sockets, and the certificates that protect its connections."""

import socket
import ssl
from pathlib import Path
from typing import NamedTuple

from telcocdn.errors import InputError, RunError
from telcocdn.tls import client_context, server_context, trust


def listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, backlog=1024)
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0]
        raise RunError(f"cannot listen on {host} port {port}: {cause}") from None


class Contexts(NamedTuple):
    """The TLS settings of each kind of connection. None means that it is not encrypted."""

    switches: ssl.SSLContext | None
    api: ssl.SSLContext | None
    caches: ssl.SSLContext
    """For the caches whose URL says https."""


class TlsFiles(NamedTuple):
    """The options `--tls-cert`, `--tls-key`, `--tls-ca`, `--api-cert` and `--api-key`."""

    cert: Path | None = None
    key: Path | None = None
    authority: Path | None = None
    api_cert: Path | None = None
    api_key: Path | None = None

    def read(self) -> Contexts:
        switches = None
        if self.cert or self.key:
            if not (self.cert and self.key and self.authority):
                raise InputError(
                    "TLS to switches takes all three of --tls-cert, --tls-key and --tls-ca; "
                    "the API's certificate is --api-cert"
                )
            switches = server_context(self.cert, self.key)
            trust(switches, self.authority).verify_mode = ssl.CERT_REQUIRED
        if self.api_key and not self.api_cert:
            raise InputError("--api-key needs --api-cert")
        api = server_context(self.api_cert, self.api_key) if self.api_cert else None
        return Contexts(switches, api, client_context(self.authority))
