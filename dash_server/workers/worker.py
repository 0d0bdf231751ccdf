"""A worker process. It serves all content, and passes control requests to the main process."""

import asyncio
import os
import signal
import socket
import string
from urllib.parse import quote

import aiohttp
from yarl import URL

from dash_server.child_process import receive
from dash_server.delivery.messages import (
    Advance,
    Ask,
    Outcome,
    Route,
    Steering,
    UpstreamError,
    Write,
)
from dash_server.http.client import Client
from dash_server.http.credentials import Certificate, RenewableContext, trusting
from dash_server.http.listeners import serve_until
from dash_server.http.request import HttpError, Request
from dash_server.http.runner import Stop, run
from dash_server.pacing import tune_process
from dash_server.providers.addressing import Tenancy
from dash_server.storage.layout import SharedState, disk_for
from dash_server.storage.reader import Reader
from dash_server.workers.frontend import Frontend
from dash_server.workers.link import Link
from dash_server.workers.supervisor import Orders
from telcocdn.tls import connection_failure

_HOP_BY_HOP = {b"connection", b"content-length", b"expect", b"keep-alive", b"transfer-encoding"}
_HOP_BY_HOP |= {b"upgrade"}


class _MainProcess:
    """The `Router` at the other end of a link."""

    def __init__(self, link: Link) -> None:
        self._link = link

    async def route(self, worker: int, ask: Ask) -> Route:
        route: Route = await self._link.call("route", worker, ask)
        return route

    async def advance(self, ticket: int, failure: UpstreamError | None) -> Advance:
        advance: Advance = await self._link.call("advance", ticket, failure)
        return advance

    async def finish(self, ticket: int, outcome: Outcome | None) -> Write | None:
        write: Write | None = await self._link.call("finish", ticket, outcome)
        return write

    async def written(self, path: str, error: OSError | None) -> None:
        await self._link.call("written", path, error)

    async def cannot_read(self, name: str, disk: int, error: Exception) -> None:
        await self._link.call("cannot_read", name, disk, error)

    async def changed(self, key: str, size: int) -> None:
        await self._link.call("changed", key, size)

    async def invalidate(self, key: str) -> None:
        await self._link.call("invalidate", key)

    async def steering(self, key: str) -> Steering:
        steering: Steering = await self._link.call("steering", key)
        return steering


class _Worker:
    def __init__(
        self, orders: Orders, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self._orders, self._shared, settings = orders, SharedState(orders.shared), orders.settings
        self._stop, self._server_tls = Stop(), RenewableContext()
        self._client_tls: RenewableContext | None = None
        self._renew(*orders.tls)
        link = self._link = Link(
            reader, writer, {"stop": self._stop.set, "renew": self._renew, "follow": self._follow}
        )
        memory_bytes = settings.memory_bytes / settings.workers
        self._frontend = Frontend(
            orders.number,
            settings,
            self._shared,
            _MainProcess(link),
            Reader(orders.folders, self._shared, self._locate, memory_bytes),
            Client(lambda: self._client_tls),
            self._pass_on,
            lambda counters: link.tell("account", counters),
        )
        self._http = aiohttp.ClientSession(
            connector=aiohttp.UnixConnector(orders.control.address, limit=0),
            cookie_jar=aiohttp.DummyCookieJar(),
            timeout=aiohttp.ClientTimeout(),
            skip_auto_headers=["Accept", "Accept-Encoding", "Content-Type", "User-Agent"],
        )

    async def run(self) -> None:
        orders, frontend, stop = self._orders, self._frontend, self._stop
        # Without the main process the store has no lock, and a new cache needs the port.
        linked = asyncio.create_task(self._link.run())
        linked.add_done_callback(lambda _: stop.at_once())
        addresses = [each.address for each in orders.sharing]
        await frontend.fetcher.sharing.start(orders.sharing[orders.number].listening, addresses)
        async with self._http:
            server, drain_s = frontend.server, orders.settings.drain_s
            await serve_until(
                stop, server, orders.listeners, self._server_tls, frontend.tick, drain_s
            )
        await frontend.close()
        self._link.flush()

    def _locate(self, digest: int) -> int:
        """Guess a piece's disk. If the file is not there, the main process knows."""
        return disk_for(digest, self._orders.folders, self._shared.readable)

    def _follow(self, tenancy: Tenancy) -> None:
        self._frontend.follow(tenancy)

    def _renew(self, certificate: Certificate | None, authority: bytes | None) -> None:
        if certificate:
            self._server_tls.current = certificate.context()
        if authority:
            self._client_tls = RenewableContext()
            self._client_tls.current = trusting(authority)

    async def _pass_on(self, request: Request) -> None:
        self._link.flush()  # A status must count what this worker has served.
        passed = (each for each in request.headers.items() if each[0] not in _HOP_BY_HOP)
        headers = {name.decode(): value.decode("latin-1") for name, value in passed}
        target = quote(
            request.target, string.punctuation.replace("#", ""), errors="surrogateescape"
        )
        url, body = URL(f"http://cache{target}", encoded=True), request.body and bytes(request.body)
        try:
            async with self._http.request(
                request.method, url, headers=headers, data=body or None, allow_redirects=False
            ) as response:
                kept = (each for each in response.raw_headers if each[0].lower() not in _HOP_BY_HOP)
                lines = b"".join(b"%b: %b\r\n" % each for each in kept).decode("latin-1")
                request.respond(response.status, lines, response.content_length)
                async for chunk in response.content.iter_any():
                    request.write(chunk)
                    await request.connection.drained()
                request.finish()
        except (aiohttp.ClientError, ValueError) as error:
            raise HttpError(
                502, f"the cache's main process failed: {connection_failure(error)}"
            ) from None


async def _main(parent: socket.socket) -> None:
    reader, writer = await asyncio.open_connection(sock=parent, limit=2**20)
    await _Worker(await receive(reader), reader, writer).run()
    writer.close()


if __name__ == "__main__":
    # These may be sent to the whole group, and the main process passes them on.
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, signal.SIG_IGN)
    tune_process()
    # uvloop never closes the three standard descriptors.
    run(_main(socket.socket(fileno=os.dup(0))))
