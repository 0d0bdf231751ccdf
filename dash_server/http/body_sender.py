"""The sender of long bodies, at each viewer's pace and in bounded memory."""

import os
import tempfile
from collections import Counter
from collections.abc import Callable

from dash_server.http.server import Request, Work
from dash_server.storage.disk import Disk
from dash_server.storage.objects import Content

CHUNK_BYTES = 2**18
MAX_HELD_BYTES = 128 * 10**6


class BodySender:
    """One worker's sender of bodies. Past its memory limit it sends from files."""

    def __init__(self, files: Disk) -> None:
        self._disk = files
        self._held_bytes = 0
        self._senders: Counter[int] = Counter()

    def send(self, request: Request, key: str, content: Content, start: int, end: int) -> Work:
        """Return the work of sending part of a body. The caller must let go of the content."""
        body = content.body
        if end - start <= CHUNK_BYTES:
            part = body[start:end]
            return _send(request, lambda first, last: part, 0, len(part), lambda: None)
        if id(body) in self._senders or self._held_bytes + len(body) <= MAX_HELD_BYTES:
            self._count(body, 1)
            return _send(request, lambda a, b: body[a:b], start, end, lambda: self._count(body, -1))
        descriptor, offset = self._disk.open(content.name(key) or key, body) or self._spill(body)

        def read(first: int, last: int) -> bytes:
            return os.pread(descriptor, last - first, offset + first)

        return _send(request, read, start, end, lambda: os.close(descriptor))

    def _count(self, body: bytes, change: int) -> None:
        was_held = id(body) in self._senders
        self._senders[id(body)] += change
        if not self._senders[id(body)]:
            del self._senders[id(body)]
        self._held_bytes += len(body) * ((id(body) in self._senders) - was_held)

    def _spill(self, body: bytes) -> tuple[int, int]:
        try:
            with tempfile.TemporaryFile(dir=self._disk.folder) as file:
                file.write(body)
                file.flush()
                return os.dup(file.fileno()), 0
        except OSError as error:
            raise ConnectionAbortedError("neither memory nor the disk has room") from error


async def _send(
    request: Request,
    read: Callable[[int, int], bytes],
    start: int,
    end: int,
    release: Callable[[], None],
) -> None:
    try:
        for first in range(start, end, CHUNK_BYTES):
            await request.connection.drained()
            last, before = min(end, first + CHUNK_BYTES), request.sent_bytes
            request.write(read(first, last))
            if request.sent_bytes - before != last - first:
                raise ConnectionAbortedError("the file was cut short")
    finally:
        release()
