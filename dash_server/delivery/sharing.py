"""Request collapsing across workers: one passes what it fetches to another, as it arrives."""

import asyncio
import socket
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from typing import NamedTuple

from dash_server.child_process import framed, receive
from dash_server.delivery.inflight import InflightFetch, PartialResponse
from dash_server.storage.objects import Body, Delivery

_BUFFER_BYTES = 2**20


class _News(NamedTuple):
    """What has happened to a fetch since the last message."""

    marks: tuple[bool, bool, float]
    """Its `fallback`, `stale` and `origin_heard_s`."""
    begun: PartialResponse | None
    """A response that has begun, without its body."""
    data: bytes
    result: Delivery | Exception | None
    """A delivery has no body if that is the one that has been sent."""
    is_sent: bool


class Sharing:
    """One worker's end of the sockets on which workers share their fetches."""

    def __init__(self, find: Callable[[int], InflightFetch | None]) -> None:
        self._find, self._addresses = find, list[str]()
        self._server: asyncio.Server | None = None

    async def start(self, listening: int, addresses: Sequence[str]) -> None:
        """`addresses` has the socket of every worker, by number."""
        self._addresses = [*addresses]
        line = socket.socket(fileno=listening)
        self._server = await asyncio.start_unix_server(self._tell, sock=line, backlog=4096)

    async def close(self) -> None:
        if self._server:
            self._server.close()

    async def mirror(
        self, inflight: InflightFetch, ticket: int, leader: int
    ) -> Delivery | Exception | None:
        """Repeat another worker's fetch in `inflight`, and return its result if it gets one."""
        arriving = None
        with suppress(OSError, EOFError):
            address = self._addresses[leader]
            reader, writer = await asyncio.open_unix_connection(address, limit=_BUFFER_BYTES)
            with closing(writer):
                writer.write(framed(ticket))
                while True:
                    news: _News = await receive(reader)
                    inflight.fallback, inflight.stale, inflight.origin_heard_s = news.marks
                    if arriving := news.begun or arriving:
                        if news.data:
                            arriving.body.append(news.data)
                        if news.is_sent and isinstance(whole := news.result, Delivery):
                            return whole._replace(
                                content=whole.content._replace(body=arriving.body)
                            )
                        inflight.announce(arriving)
                    if news.result is not None:
                        return news.result
        return None

    async def _tell(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(OSError, EOFError, RuntimeError, asyncio.CancelledError):
            inflight, body, sent = self._find(await receive(reader)), None, 0
            while inflight:
                changed, result, begun = inflight.change(), inflight.result, None
                if (arriving := inflight.partial_response) and arriving.body is not body:
                    begun, body, sent = arriving._replace(body=Body()), arriving.body, 0
                data = b""
                while body and sent + len(data) < body.size:
                    data += b"".join(body.parts(sent + len(data), body.size))
                sent += len(data)
                is_sent = isinstance(result, Delivery) and result.content.body is body
                if is_sent and isinstance(result, Delivery):
                    result = result._replace(content=result.content._replace(body=Body()))
                marks = inflight.fallback, inflight.stale, inflight.origin_heard_s
                writer.write(framed(_News(marks, begun, data, result, is_sent)))
                await writer.drain()
                if result is not None:
                    return
                await changed
