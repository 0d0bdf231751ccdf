"""The start-up that all servers share: the event loop, TLS options and stop signals."""

import asyncio
import logging
import os
import signal
import ssl
from collections.abc import Coroutine, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import uvloop

from telcocdn.errors import InputError, RunError

if TYPE_CHECKING:
    from aiohttp import web

log = logging.getLogger(__name__)


class Tls(NamedTuple):
    """The files of a certificate and its key."""

    cert: Path
    key: Path | None

    def context(self) -> ssl.SSLContext:
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        context.set_alpn_protocols(["http/1.1"])
        try:
            context.load_cert_chain(self.cert, self.key, password="")
        except OSError as error:
            wrong = "not a certificate and its unencrypted key, in PEM"
            cause = wrong if isinstance(error, ssl.SSLError) else error.strerror
            raise InputError(f"{self.cert}, {self.key or 'no --tls-key'}: {cause}") from None
        return context


def tls_by_port(
    port: int, cert: Path | None, key: Path | None, tls_port: int | None
) -> dict[int, Tls | None]:
    if not cert:
        if key or tls_port:
            raise InputError("--tls-key and --tls-port need --tls-cert")
        return {port: None}
    (tls := Tls(cert, key)).context()
    return {port: None, tls_port or port: tls}


def cannot_listen(host: str, port: int, error: OSError) -> RunError:
    cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
    return RunError(f"cannot listen on {host} port {port}: {cause}")


def run(work: Coroutine[Any, Any, None]) -> None:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    uvloop.run(work)


def stop_signal() -> asyncio.Event:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


async def serve(
    app: "web.Application", hosts: list[str] | None, ports: Mapping[int, Tls | None]
) -> None:
    from aiohttp import web  # A cache does without it.

    stop, runner = stop_signal(), web.AppRunner(app, access_log=None, shutdown_timeout=2)
    await runner.setup()
    try:
        for host in hosts or ["127.0.0.1"]:
            for port, tls in ports.items():
                context = tls.context() if tls else None
                site = web.TCPSite(runner, host, port, backlog=1024, ssl_context=context)
                try:
                    await site.start()
                except OSError as error:
                    raise cannot_listen(host, port, error) from None
                log.info("listening on %s", site.name)
        await stop.wait()
    finally:
        await runner.cleanup()
