"""The start-up that all servers share: the event loop, the ports and the signals."""

import asyncio
import logging
import os
import signal
from collections.abc import Callable, Coroutine, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import uvloop

from dash_server.http.credentials import Credentials, TlsFiles
from telcocdn.errors import InputError, RunError

if TYPE_CHECKING:
    from aiohttp import web

log = logging.getLogger(__name__)


def tls_by_port(port: int, tls_port: int | None, files: TlsFiles) -> dict[int, bool]:
    """Return the ports to listen on, and whether each speaks TLS."""
    if not files.cert:
        if files.key or tls_port:
            raise InputError("--tls-key and --tls-port need --tls-cert")
        return {port: False}
    return {port: False, tls_port or port: True}


def cannot_listen(host: str, port: int, error: OSError) -> RunError:
    cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
    return RunError(f"cannot listen on {host} port {port}: {cause}")


def run(work: Coroutine[Any, Any, None]) -> None:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    uvloop.run(work)


class Stop:
    """The order to stop. A server drains after the first, and stops at once after the second."""

    def __init__(self) -> None:
        self.begun, self.hurried = asyncio.Event(), asyncio.Event()

    def set(self) -> None:
        (self.hurried if self.begun.is_set() else self.begun).set()

    def at_once(self) -> None:
        self.begun.set()
        self.hurried.set()


def stop_signal() -> Stop:
    stop = Stop()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


def on_hangup(renew: Callable[[], None]) -> None:
    """Call `renew` on SIGHUP. Do this before the files are first read, or a change may be lost."""
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, renew)


async def serve(
    make_app: "Callable[[Credentials], web.Application]",
    hosts: Sequence[str],
    ports: Mapping[int, bool],
    files: TlsFiles,
    read_again: Callable[[], None] = lambda: None,
) -> None:
    from aiohttp import web  # A cache does without it.

    def renew() -> None:
        credentials.renew()
        read_again()

    on_hangup(renew)
    stop, credentials = stop_signal(), Credentials(files)
    runner = web.AppRunner(make_app(credentials), access_log=None, shutdown_timeout=2)
    await runner.setup()
    try:
        for host in hosts:
            for port, secure in ports.items():
                context = credentials.server if secure else None
                site = web.TCPSite(runner, host, port, backlog=1024, ssl_context=context)
                try:
                    await site.start()
                except OSError as error:
                    raise cannot_listen(host, port, error) from None
                log.info("listening on %s", site.name)
        await stop.begun.wait()
    finally:
        await runner.cleanup()
