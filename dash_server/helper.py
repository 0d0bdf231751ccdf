"""A further worker of a cache. It serves hits, and passes all else on to the first process."""

import asyncio
import pickle
import signal
import socket
import string
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from urllib.parse import quote

import aiohttp
from yarl import URL

from dash_server.content import Content
from dash_server.control import bears
from dash_server.files import Files, Memory
from dash_server.helpers import Board
from dash_server.hits import Hits
from dash_server.ledger import CLIENT_HEADER, Ledger
from dash_server.listening import Listener, Settings, serve_until
from dash_server.outbox import Outbox
from dash_server.serving import run
from dash_server.wire import Refusal, Request, Server, Work

_OF_ONE_HOP = {b"connection", b"content-length", b"expect", b"keep-alive", b"transfer-encoding"}
_OF_ONE_HOP |= {b"upgrade", CLIENT_HEADER.lower().encode()}


class _Helper:
    def __init__(self, settings: Settings, board: Board, door: int) -> None:
        self._files, self._memory = (
            Files(settings.store),
            Memory(settings.memory_bytes / settings.workers),
        )
        self._board, self._epoch = board, 0
        self.ledger = Ledger(settings.access_log)
        self._hits = Hits(self._get, Outbox(self._files), self.ledger)
        self.http = aiohttp.ClientSession(
            connector=aiohttp.UnixConnector(f"/proc/self/fd/{door}", limit=0),
            cookie_jar=aiohttp.DummyCookieJar(),
            timeout=aiohttp.ClientTimeout(),
            skip_auto_headers=["Accept", "Accept-Encoding", "Content-Type", "User-Agent"],
            read_bufsize=2**16,
        )

    def handle(self, request: Request) -> Work | None:
        work = self._hits.answer(request)
        return self._pass_on(request) if work is False else work

    def _get(self, name: str) -> Content | None:
        if self._epoch != self._board.epoch[0]:
            self._epoch = self._board.epoch[0]
            self.ledger.site = self._board.site or self.ledger.site
            self._memory.clear()
        if (content := self._memory.get(name)) and content.facts.is_fresh(time.time()):
            return content
        with suppress(OSError, ValueError):
            self._memory.put(name, content := self._files.read(name))
            return content
        return None

    async def _pass_on(self, request: Request) -> None:
        passed = (each for each in request.headers.items() if each[0] not in _OF_ONE_HOP)
        headers = {name.decode(): value.decode("latin-1") for name, value in passed}
        headers[CLIENT_HEADER] = request.connection.client
        target = quote(
            request.target, string.punctuation.replace("#", ""), errors="surrogateescape"
        )
        if not target.startswith("/"):
            raise Refusal(400, "the target must be a path")
        url, body = URL(f"http://cache{target}", encoded=True), request.body and bytes(request.body)
        try:
            async with self.http.request(
                request.method, url, headers=headers, data=body or None, allow_redirects=False
            ) as response:
                kept = (each for each in response.raw_headers if each[0].lower() not in _OF_ONE_HOP)
                lines = b"".join(b"%b: %b\r\n" % each for each in kept).decode("latin-1")
                empty = response.status in (204, 304)
                request.respond(response.status, lines, 0 if empty else response.content_length)
                async for chunk in response.content.iter_any():
                    request.write(chunk)
                    await request.connection.drained()
                request.finish()
        except (aiohttp.ClientError, ValueError) as error:
            raise Refusal(
                502, f"the cache's first process failed: {type(error).__name__}"
            ) from None


async def _main(
    line: socket.socket, settings: Settings, listeners: Sequence[Listener], board: int, door: int
) -> None:
    helper = _Helper(settings, Board(board), door)
    reader, writer = await asyncio.open_connection(sock=line)

    def report() -> None:
        helper.ledger.write_log()
        if (tally := helper.ledger.take()).responses and not writer.is_closing():
            data = pickle.dumps(tally)
            writer.write(len(data).to_bytes(8) + data)

    async def orphaned() -> None:
        with suppress(ConnectionError):
            await reader.read()

    async with helper.http:
        server = Server(helper.handle, partial(bears, token=settings.token))
        await serve_until(orphaned(), server, listeners, report)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with socket.socket(fileno=int(sys.argv[1])) as parent, parent.makefile("rb") as orders:
        run(_main(parent, *pickle.load(orders)))
