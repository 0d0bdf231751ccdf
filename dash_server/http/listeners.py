"""A cache's settings and its listening sockets."""

import asyncio
import errno
import logging
import os
import resource
import socket
import ssl
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from dash_server.http.credentials import TlsFiles
from dash_server.http.runner import Stop, cannot_listen
from dash_server.http.server import MAX_CONNECTIONS, Server

if TYPE_CHECKING:
    from dash_server.providers.addressing import Tenancy

_BACKLOG = 4096
_TICK_S, _DRAIN_POLL_S, _SWEEP_S = 0.1, 0.02, 5.0

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    """The options of `telcocdn cache`, checked and in base units."""

    tenancy: "Tenancy"
    stores: Sequence[Path]
    """A folder on each disk."""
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
    drain_s: float


class Listener(NamedTuple):
    """A listening socket, and whether it speaks TLS."""

    descriptor: int
    secure: bool


def open_listeners(settings: Settings) -> list[list[Listener]]:
    """Return each worker's sockets. The kernel spreads connections over those of one address."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 5 * MAX_CONNECTIONS), most))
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
    stop: Stop,
    server: Server,
    listeners: Sequence[Listener],
    context: ssl.SSLContext,
    tick: Callable[[], None],
    drain_s: float,
) -> None:
    """Serve until told to stop, and then let responses finish for at most `drain_s`."""
    loop, opened = asyncio.get_running_loop(), []
    for descriptor, secure in listeners:
        listening = socket.socket(fileno=descriptor)
        if isinstance(address := listening.getsockname(), tuple):
            log.info("listening on %s port %d%s", *address[:2], " with TLS" * secure)
        options = {"sock": listening, "ssl": context if secure else None, "backlog": _BACKLOG}
        opened.append(await loop.create_server(server, **options))  # type: ignore[call-overload]
    swept_s = time.time()
    try:
        while not await _is_set_soon(stop.begun, _TICK_S):
            tick()
            if abs(time.time() - swept_s) > _SWEEP_S:
                server.drop_stalled(swept_s := time.time())
        for each in opened:
            each.close()
        until_s = time.monotonic() + drain_s
        while (busy := server.drain()) and time.monotonic() < until_s:
            if await _is_set_soon(stop.hurried, _DRAIN_POLL_S):
                break
            tick()
        if busy:
            log.warning("stopping cuts %d responses short", busy)
    finally:
        for each in opened:
            each.close()
        await server.close()
        tick()


def lacks_descriptors() -> bool:
    """Say whether no file can be opened. The event loop then drops connections in silence."""
    try:
        os.close(os.eventfd(0))
    except OSError as error:
        return error.errno in (errno.EMFILE, errno.ENFILE)
    return False


async def _is_set_soon(event: asyncio.Event, within_s: float) -> bool:
    with suppress(TimeoutError):
        async with asyncio.timeout(within_s):
            await event.wait()
    return event.is_set()
