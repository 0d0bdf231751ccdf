"""Running an HTTP application until it is told to stop."""

import asyncio
import logging
import os
import signal

import uvloop
from aiohttp import web

from telcocdn.errors import RunError

log = logging.getLogger(__name__)


def serve(app: web.Application, hosts: list[str] | None, port: int) -> None:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    uvloop.run(_serve(app, hosts or ["127.0.0.1"], port))


async def _serve(app: web.Application, hosts: list[str], port: int) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=2)
    await runner.setup()
    try:
        for host in hosts:
            site = web.TCPSite(runner, host, port, backlog=1024)
            try:
                await site.start()
            except OSError as error:
                code = error.errno or 0
                cause = os.strerror(code) if code > 0 else error.strerror
                raise RunError(f"cannot listen on {host} port {port}: {cause}") from None
            log.info("listening on %s", site.name)
        await stop.wait()
    finally:
        await runner.cleanup()
