"""An extra worker process. It serves hits, and passes all else on to the main process."""

import asyncio
import os
import signal
import socket
import string
import time
from contextlib import suppress
from functools import partial
from urllib.parse import quote

import aiohttp
from yarl import URL

from dash_server.child_process import framed, receive
from dash_server.delivery.hit_path import HitPath
from dash_server.http.auth import has_token
from dash_server.http.body_sender import BodySender
from dash_server.http.credentials import RenewableContext
from dash_server.http.listeners import Settings, serve_until
from dash_server.http.runner import run
from dash_server.http.server import HttpError, Request, Server, Work
from dash_server.storage.disk import Disk, MemoryCache
from dash_server.storage.objects import Content
from dash_server.telemetry.access_log import CLIENT_HEADER, RequestLog
from dash_server.workers.supervisor import SharedState
from telcocdn.tls import connection_failure

_HOP_BY_HOP = {b"connection", b"content-length", b"expect", b"keep-alive", b"transfer-encoding"}
_HOP_BY_HOP |= {b"upgrade", CLIENT_HEADER.lower().encode()}


class _Worker:
    def __init__(self, settings: Settings, shared: SharedState, inner_socket: int) -> None:
        self._disk, self._memory = (
            Disk(settings.store),
            MemoryCache(settings.memory_bytes / settings.workers),
        )
        self._shared, self._epoch = shared, 0
        self.request_log = RequestLog(settings.access_log)
        self._hit_path = HitPath(self._get, BodySender(self._disk), self.request_log)
        self.http = aiohttp.ClientSession(
            connector=aiohttp.UnixConnector(f"/proc/self/fd/{inner_socket}", limit=0),
            cookie_jar=aiohttp.DummyCookieJar(),
            timeout=aiohttp.ClientTimeout(),
            skip_auto_headers=["Accept", "Accept-Encoding", "Content-Type", "User-Agent"],
            read_bufsize=2**16,
        )

    def handle(self, request: Request) -> Work | None:
        hit = self._hit_path.find(request)
        return self._hit_path.serve(request, hit) if hit else self._pass_on(request)

    def _get(self, name: str) -> Content | None:
        if self._epoch != self._shared.epoch[0]:
            self._epoch = self._shared.epoch[0]
            self.request_log.site = self._shared.site or self.request_log.site
            self._memory.clear()
        if (content := self._memory.get(name)) and content.metadata.is_fresh(time.time()):
            return content
        with suppress(OSError, ValueError):
            self._memory.put(name, content := self._disk.read(name))
            return content
        return None

    async def _pass_on(self, request: Request) -> None:
        passed = (each for each in request.headers.items() if each[0] not in _HOP_BY_HOP)
        headers = {name.decode(): value.decode("latin-1") for name, value in passed}
        headers[CLIENT_HEADER] = request.connection.client
        target = quote(
            request.target, string.punctuation.replace("#", ""), errors="surrogateescape"
        )
        if not target.startswith("/"):
            raise HttpError(400, "the target must be a path")
        url, body = URL(f"http://cache{target}", encoded=True), request.body and bytes(request.body)
        try:
            async with self.http.request(
                request.method, url, headers=headers, data=body or None, allow_redirects=False
            ) as response:
                kept = (each for each in response.raw_headers if each[0].lower() not in _HOP_BY_HOP)
                lines = b"".join(b"%b: %b\r\n" % each for each in kept).decode("latin-1")
                empty = response.status in (204, 304)
                request.respond(response.status, lines, 0 if empty else response.content_length)
                async for chunk in response.content.iter_any():
                    request.write(chunk)
                    await request.connection.drained()
                request.finish()
        except (aiohttp.ClientError, ValueError) as error:
            raise HttpError(
                502, f"the cache's main process failed: {connection_failure(error)}"
            ) from None


async def _main(parent: socket.socket) -> None:
    reader, writer = await asyncio.open_connection(sock=parent)
    settings, listeners, shared, inner_socket = await receive(reader)
    worker, context = _Worker(settings, SharedState(shared), inner_socket), RenewableContext()

    def report() -> None:
        worker.request_log.write_log()
        if (counters := worker.request_log.take()).responses and not writer.is_closing():
            writer.write(framed(counters))

    async def take_certificate() -> None:
        if certificate := await receive(reader):
            context.current = certificate.context()

    async def orphaned() -> None:
        with suppress(EOFError, ConnectionError):
            while True:
                await take_certificate()

    async with worker.http:
        await take_certificate()
        server = Server(worker.handle, partial(has_token, token=settings.token))
        await serve_until(orphaned(), server, listeners, context, report)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # uvloop never closes the three standard descriptors.
    run(_main(socket.socket(fileno=os.dup(0))))
