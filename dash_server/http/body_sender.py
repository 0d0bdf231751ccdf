"""The sender of bodies, at each viewer's pace and in bounded memory."""

import asyncio
import time
from collections import Counter

from dash_server.http.request import Request
from dash_server.http.server import Work
from dash_server.storage.objects import Body, Content
from dash_server.storage.reader import OpenFile, Reader

MAX_HELD_BYTES = 128 * 10**6

_BURST_BYTES = 2**22


def send_file(request: Request, file: OpenFile, start: int, end: int, now_s: float) -> Work | None:
    """Send part of a stored body, and return the work of sending what must wait."""
    before = request.sent_bytes
    if request.connection.blocked:
        return _send_file(request, file, start, end)
    if file.small:
        request.write(file.small[start:end])
    elif end - start <= _BURST_BYTES and (
        now_s < file.cached_until_s or file.is_cached(start, end, now_s)
    ):
        request.offer_file(file.descriptor, file.start + start, end - start)
    start += request.sent_bytes - before
    return _send_file(request, file, start, end) if start < end else None


async def _send_file(request: Request, file: OpenFile, start: int, end: int) -> None:
    while start < end:
        await request.connection.drained()
        last, before = min(end, start + _BURST_BYTES), request.sent_bytes
        if not file.is_cached(start, last, time.time()):
            try:
                await file.bring_in(start, last)
            except OSError as error:
                raise ConnectionAbortedError from error
        request.offer_file(file.descriptor, file.start + start, last - start)
        start += request.sent_bytes - before
        if start < end and not request.connection.blocked:
            await asyncio.sleep(0)


class BodySender:
    """One worker's sender of bodies that are in memory. Past its limit it moves them to files."""

    def __init__(self, reader: Reader) -> None:
        self._reader, self._held_bytes = reader, 0
        self._senders: Counter[Body] = Counter()
        self._spilling: dict[Body, asyncio.Task[OpenFile]] = {}

    def send(self, request: Request, content: Content, start: int, end: int) -> Work | None:
        """Send part of a body, and return the work of sending what must wait.

        The caller must let go of the content.
        """
        body, before = content.body, request.sent_bytes
        if not request.connection.blocked:
            request.offer(body.parts(start, end))
        if (start := start + request.sent_bytes - before) == end:
            return None
        if body in self._senders or self._held_bytes + body.size <= MAX_HELD_BYTES:
            self._held_bytes += body.size * (body not in self._senders)
            self._senders[body] += 1
            return self._from_memory(request, body, start, end)
        if not (spilling := self._spilling.get(body)):
            spilling = self._spilling[body] = asyncio.create_task(self._spill(content))
        return _from_spilt(request, spilling, start, end)

    async def _from_memory(self, request: Request, body: Body, start: int, end: int) -> None:
        try:
            while start < end:
                await request.connection.drained()
                before = request.sent_bytes
                request.offer(body.parts(start, end))
                start += request.sent_bytes - before
        finally:
            self._senders[body] -= 1
            if not self._senders[body]:
                del self._senders[body]
                self._held_bytes -= body.size

    async def _spill(self, content: Content) -> OpenFile:
        try:
            return await self._reader.spill(content)
        except OSError as error:
            raise ConnectionAbortedError("neither memory nor the disk has room") from error
        finally:
            del self._spilling[content.body]


async def _from_spilt(
    request: Request, spilt: asyncio.Task[OpenFile], start: int, end: int
) -> None:
    await _send_file(request, await spilt, start, end)
