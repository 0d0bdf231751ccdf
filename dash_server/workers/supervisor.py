"""The supervisor of a cache's worker processes."""

import asyncio
import logging
import os
import socket
import tempfile
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from dash_server.child_process import ChildProcess, framed
from dash_server.http.credentials import Certificate, Credentials
from dash_server.http.listeners import Listener, Settings
from dash_server.http.runner import Stop
from dash_server.storage.layout import Folder, SharedState
from dash_server.workers.link import Link

_RESTART_S = 1.0

log = logging.getLogger(__name__)


class PrivateSocket(NamedTuple):
    """A listening Unix socket without a name. Only those who hold `handle` can reach it."""

    listening: int
    handle: int

    @classmethod
    def open(cls) -> "PrivateSocket":
        line = socket.socket(socket.AF_UNIX)
        with tempfile.TemporaryDirectory() as folder:
            line.bind(f"{folder}/s")
            handle = os.open(f"{folder}/s", os.O_PATH)
        line.listen(4096)
        return cls(line.detach(), handle)

    @property
    def address(self) -> str:
        return f"/proc/self/fd/{self.handle}"


class Orders(NamedTuple):
    """What a worker needs to start. It has inherited the descriptors."""

    number: int
    settings: Settings
    folders: Sequence[Folder]
    shared: int
    listeners: Sequence[Listener]
    control: PrivateSocket
    sharing: Sequence[PrivateSocket]
    """By worker, the main process first."""
    tls: tuple[Certificate | None, bytes | None]


class Supervisor:
    """The parent of the workers, which replaces one that dies and tells `on_death` its number.

    `handlers` are what workers may call.
    """

    def __init__(
        self,
        settings: Settings,
        folders: Sequence[Folder],
        shared: SharedState,
        credentials: Credentials,
        handlers: Mapping[str, Callable[..., Any]],
        on_death: Callable[[int], None],
    ) -> None:
        self._settings, self._folders, self._shared = settings, folders, shared
        self._credentials, self._handlers, self._on_death = credentials, handlers, on_death
        self._links: set[Link] = set()
        self.control = PrivateSocket.open()
        self.sharing = [PrivateSocket.open() for _ in range(settings.workers + 1)]

    async def run(self, listeners: Sequence[Sequence[Listener]], stop: Stop) -> None:
        """Keep a worker on each set of sockets until `stop`, and wait for them to drain."""
        async with asyncio.TaskGroup() as group:
            workers = [
                group.create_task(self._keep_running(number, own, stop))
                for number, own in enumerate(listeners, 1)
            ]
            await stop.begun.wait()
            for listener in (each for own in listeners for each in own):
                os.close(listener.descriptor)
            self._tell("stop")
            hurry = group.create_task(stop.hurried.wait())
            hurry.add_done_callback(lambda _: self._tell("stop"))
            await asyncio.wait(workers)
            hurry.cancel()

    def share_credentials(self) -> None:
        """Send the workers the certificate and the authority in force. Their files may be bad."""
        self._tell("renew", *self._tls())

    def share_settings(self, settings: Settings) -> None:
        """Send the workers the providers in force."""
        self._settings = settings
        self._tell("follow", settings.tenancy)

    def _tls(self) -> tuple[Certificate | None, bytes | None]:
        return self._credentials.certificate, self._credentials.authority

    def _tell(self, name: str, *arguments: object) -> None:
        for link in self._links:
            link.tell(name, *arguments)

    async def _keep_running(self, number: int, listeners: Sequence[Listener], stop: Stop) -> None:
        shared, own = self._shared.descriptor, self.sharing[number].listening
        inherited = [shared, own, *(each.handle for each in (self.control, *self.sharing))]
        inherited += (each.descriptor for each in listeners)
        while not stop.begun.is_set():
            try:
                worker = await ChildProcess.start("dash_server.workers.worker", inherited)
            except OSError as error:
                log.error("a worker cannot be started: %s", error.strerror)
            else:
                known = self._settings, self._folders, shared, listeners, self.control, self.sharing
                status = await self._attend(worker, Orders(number, *known, self._tls()), stop)
                if stop.begun.is_set():
                    return
                log.error("a worker ended with status %s, and is being replaced", status)
            await asyncio.sleep(_RESTART_S)

    async def _attend(self, worker: ChildProcess, orders: Orders, stop: Stop) -> int:
        worker.writer.write(framed(orders))
        self._links.add(link := Link(worker.reader, worker.writer, self._handlers))
        try:
            if stop.begun.is_set():
                link.tell("stop")
            await link.run()
        finally:
            self._links.discard(link)
            self._on_death(orders.number)
            status = await worker.stop()
        return status
