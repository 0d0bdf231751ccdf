"""Real caches and origins inside the test's own process, on loopback.

They start in milliseconds, and a test can set their clock and look into them. A test that needs a
process of its own, to kill, freeze or measure it, uses `programs`.
"""

import asyncio
import socket
import threading
from contextlib import ExitStack
from functools import cache

import uvloop
from aiohttp import web

from dash_server.cache import Cache
from dash_server.http.credentials import TlsFiles
from dash_server.http.listeners import Listener, Settings
from dash_server.http.runner import Stop
from dash_server.origin import origin_app
from dash_server.providers.addressing import Tenancy
from telcocdn.model.units import SIZE
from tests.support.clock import FakeClock
from tests.support.programs import TOKEN, HttpServer


@cache
def _loop():
    loop = uvloop.new_event_loop()
    threading.Thread(target=loop.run_forever, daemon=True).start()
    return loop


def on_loop(function):
    """Call a function, plain or async, in the servers' thread, and return its result."""

    async def call():
        result = function()
        return await result if asyncio.iscoroutine(result) else result

    return asyncio.run_coroutine_threadsafe(call(), _loop()).result(60)


def _listen():
    listening = socket.create_server(("127.0.0.1", 0))
    return listening, listening.getsockname()[1]


class LocalOrigin(HttpServer):
    def __init__(self, folder):
        listening, port = _listen()
        super().__init__(port)

        async def start():
            runner = web.AppRunner(origin_app(folder), access_log=None, shutdown_timeout=0.1)
            await runner.setup()
            await web.SockSite(runner, listening).start()
            return runner

        self._runner = on_loop(start)

    def stop(self):
        if self._runner.sites:
            on_loop(self._runner.cleanup)


class LocalCache(HttpServer):
    """`cache` is the product's own object. Touch it only through `on_loop`."""

    def __init__(self, settings, clock):
        listening, port = _listen()
        super().__init__(port)

        def start():
            self.cache, self._stop = Cache(settings, lambda: clock.monotonic_s), Stop()
            listeners = [[Listener(listening.detach(), False)]]
            self._serving = asyncio.create_task(self.cache.serve(listeners, self._stop))

        on_loop(start)

    def stop(self):
        async def stop():
            self._stop.begun.set()
            await self._serving

        on_loop(stop)


class LocalServers(ExitStack):
    """The servers of one test. Their `clock` moves only when the test advances it."""

    def __init__(self, folder):
        super().__init__()
        self._folder, self.clock = folder, FakeClock()

    def origin(self, folder):
        self.callback((origin := LocalOrigin(folder)).stop)
        return origin

    def cache(
        self,
        origin,
        name="store",
        *,
        storage="10 MB",
        cores=1,
        token=TOKEN,
        is_open=True,
        **tenancy,
    ):
        settings = Settings(
            tenancy=Tenancy(origin and origin.url, **tenancy).read(),
            stores=[self._folder / each for each in name.split("+")],
            storage_bytes=SIZE.parse(storage),
            memory_bytes=256e6,
            cores=cores,
            workers=1,
            hosts=[],
            ports={},
            access_log=None,
            token=token,
            tls=TlsFiles(),
            site=None,
            drain_s=0.1,
        )
        self.callback((cache := LocalCache(settings, self.clock)).stop)
        if is_open:
            on_loop(cache.cache.store.opened.wait)
        return cache
