"""The supervisor of a cache's extra worker processes."""

import asyncio
import logging
import mmap
import os
import socket
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress

from dash_server.child_process import ChildProcess, framed, receive
from dash_server.http.credentials import Credentials
from dash_server.http.listeners import Listener, Settings
from dash_server.telemetry.access_log import Counters

_SHARED_BYTES = 4096
_RESTART_S = 1.0

log = logging.getLogger(__name__)


class SharedState:
    """Memory that all workers share: the site's name, and an epoch.

    The epoch changes when a worker may no longer serve the copies in its memory.
    """

    def __init__(self, descriptor: int | None = None) -> None:
        self.descriptor = os.memfd_create("shared") if descriptor is None else descriptor
        os.ftruncate(self.descriptor, _SHARED_BYTES)
        self._memory = mmap.mmap(self.descriptor, _SHARED_BYTES)
        self.epoch = memoryview(self._memory)[:8].cast("Q")

    def close(self) -> None:
        self.epoch.release()
        self._memory.close()
        os.close(self.descriptor)

    def advance(self) -> None:
        self.epoch[0] += 1

    @property
    def site(self) -> str:
        return self._memory[8:].rstrip(b"\0").decode(errors="replace")

    @site.setter
    def site(self, name: str) -> None:
        if name != self.site:
            self._memory[8:] = name.encode().ljust(_SHARED_BYTES - 8, b"\0")[: _SHARED_BYTES - 8]
            self.advance()


class Supervisor:
    """The parent of the extra workers. It restarts them, and collects their counters."""

    def __init__(
        self, settings: Settings, credentials: Credentials, count: Callable[[Counters], None]
    ) -> None:
        self.shared = SharedState()
        self._settings, self._credentials, self._count = settings, credentials, count
        self._workers: set[ChildProcess] = set()
        self._tasks: list[asyncio.Task[None]] = []

    async def start(self, listeners: Sequence[Sequence[Listener]]) -> list[Listener]:
        """Return the socket on which they pass requests on, if there are any."""
        if not listeners:
            return []
        inner = socket.socket(socket.AF_UNIX)
        # Once its name is gone, only those who hold this descriptor can reach the socket.
        with tempfile.TemporaryDirectory() as folder:
            inner.bind(f"{folder}/s")
            inner_socket = os.open(f"{folder}/s", os.O_PATH)
        inner.listen()
        self._tasks = [
            asyncio.create_task(self._keep_running(own, inner_socket)) for own in listeners
        ]
        return [Listener(inner.detach(), False)]

    def share_certificate(self) -> None:
        """Send the workers the certificate in force. Its files may be bad by now."""
        for worker in self._workers:
            if not worker.writer.is_closing():
                worker.writer.write(framed(self._credentials.certificate))

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _keep_running(self, listeners: Sequence[Listener], inner_socket: int) -> None:
        inherited = [self.shared.descriptor, inner_socket, *(each.descriptor for each in listeners)]
        orders = self._settings, listeners, self.shared.descriptor, inner_socket
        while True:
            worker = await ChildProcess.start("dash_server.workers.worker", inherited)
            self._workers.add(worker)
            try:
                worker.writer.write(framed(orders) + framed(self._credentials.certificate))
                with suppress(EOFError, ConnectionError):
                    while True:
                        self._count(await receive(worker.reader))
            finally:
                self._workers.discard(worker)
                status = await worker.stop()
            log.error("a worker ended with status %s, and is being replaced", status)
            await asyncio.sleep(_RESTART_S)
