"""A cache's settings and its listening sockets."""

import asyncio
import logging
import resource
import socket
import ssl
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from dash_server.http.credentials import TlsFiles
from dash_server.http.runner import cannot_listen
from dash_server.http.server import MAX_CONNECTIONS, Server

_BACKLOG = 4096
_TICK_S, _SWEEP_S = 0.1, 5.0

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    """The options of `telcocdn cache`, checked and in base units."""

    origin_url: str
    store: Path
    storage_bytes: float
    memory_bytes: float
    cores: float
    workers: int
    hosts: Sequence[str]
    ports: dict[int, bool]
    """Whether each speaks TLS."""
    access_log: Path | None
    token: str
    tls: TlsFiles
    site: str | None


class Listener(NamedTuple):
    """A listening socket, and whether it speaks TLS."""

    descriptor: int
    secure: bool


def open_listeners(settings: Settings) -> list[list[Listener]]:
    """Return each worker's sockets. The kernel spreads connections over those of one address."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 4 * MAX_CONNECTIONS), most))
    listeners: list[list[Listener]] = [[] for _ in range(settings.workers)]
    for host in settings.hosts:
        for port, secure in settings.ports.items():
            try:
                found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
                for family, address in dict.fromkeys((each[0], each[4]) for each in found):
                    # This one fails if the port is taken, even by a cache that would share it.
                    with socket.socket(family) as probe:
                        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                        if family == socket.AF_INET6:
                            probe.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
                        probe.bind(address)
                    for own in listeners:
                        opened = socket.create_server(
                            address,
                            family=family,
                            backlog=_BACKLOG,
                            reuse_port=settings.workers > 1,
                        )
                        own.append(Listener(opened.detach(), secure))
            except OSError as error:
                raise cannot_listen(host, port, error) from None
    return listeners


async def serve_until(
    stop: Awaitable[object],
    server: Server,
    listeners: Sequence[Listener],
    context: ssl.SSLContext,
    tick: Callable[[], None],
) -> None:
    loop, opened = asyncio.get_running_loop(), []
    for descriptor, secure in listeners:
        listening = socket.socket(fileno=descriptor)
        if isinstance(address := listening.getsockname(), tuple):
            log.info("listening on %s port %d%s", *address[:2], " with TLS" * secure)
        options = {"sock": listening, "ssl": context if secure else None, "backlog": _BACKLOG}
        opened.append(await loop.create_server(server, **options))  # type: ignore[call-overload]
    stopping, swept_s = asyncio.ensure_future(stop), time.time()
    try:
        while not stopping.done():
            await asyncio.wait([stopping], timeout=_TICK_S)
            tick()
            if abs(time.time() - swept_s) > _SWEEP_S:
                server.drop_stalled(swept_s := time.time())
    finally:
        for each in opened:
            each.close()
        await server.close()
        tick()
