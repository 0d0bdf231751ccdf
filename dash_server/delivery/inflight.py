"""Request collapsing in one worker: all who ask for a piece at once watch one fetch."""

import asyncio
import copy
import time
from typing import NamedTuple

from dash_server.delivery.messages import NotSharedError
from dash_server.storage.objects import Body, Delivery, Metadata
from dash_server.storage.reader import OpenFile
from telcocdn.formats.http.cache_status import Served

HOLD_S = 0.02
"""What arrives whole within this time goes out in one write, and can still fail with a status."""


class PartialResponse(NamedTuple):
    """One server's response, as far as it has come. If it breaks off, another may follow."""

    metadata: Metadata
    served: Served
    offset: int
    length: int | None
    body: Body


class InflightFetch:
    """One fetch, shared by all who wait for it. It continues if a viewer disconnects."""

    partial_response: PartialResponse | None = None
    """Set once the response may be passed on."""
    result: Delivery | Exception | None = None
    fallback = stale = False
    origin_heard_s = 0.0
    """If the fetch waits for the origin, when it asked or last got part of the body."""
    _arriving: PartialResponse | None = None
    _hold: asyncio.TimerHandle | None = None

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop, self._begun_s = loop, time.monotonic()
        self._watchers: list[asyncio.Future[None]] = []

    def change(self) -> asyncio.Future[None]:
        """Return a future that is done when there is more to see."""
        self._watchers.append(future := self._loop.create_future())
        return future

    def announce(self, arriving: PartialResponse | None) -> None:
        """Say that more of a response has come, or with None, that it has broken off."""
        self._arriving = arriving
        if self.partial_response or not arriving:
            self._show()
        elif not self._hold:
            left_s = self._begun_s + HOLD_S - time.monotonic()
            self._hold = self._loop.call_later(max(left_s, 0), self._show)

    def end(self, result: Delivery | Exception) -> None:
        self.result, self._arriving = result, None
        self._show()

    def wake(self) -> None:
        watchers, self._watchers = self._watchers, []
        for watcher in watchers:
            if not watcher.done():
                watcher.set_result(None)

    def _show(self) -> None:
        if self._hold:
            self._hold.cancel()
        self.partial_response, self._hold = self._arriving, None
        self.wake()


class Waiter(NamedTuple):
    """One request that waits for a fetch, having started it or joined it."""

    inflight: InflightFetch
    collapsed: bool

    def served(self, served: Served) -> Served:
        fallback, stale = self.inflight.fallback, self.inflight.stale
        if not (self.collapsed or fallback or stale):
            return served
        return served._replace(collapsed=self.collapsed, fallback=fallback, stale=stale)

    def check(self, metadata: Metadata) -> None:
        if self.collapsed and not metadata.is_shared:
            raise NotSharedError

    async def finished(self) -> Delivery:
        while (result := self.inflight.result) is None:
            await self.inflight.change()
        if isinstance(result, Exception):
            raise copy.copy(result)  # A shared one would gather every waiter's frames.
        self.check(result.content.metadata)
        return Delivery(result.content, self.served(result.served))


Pending = Delivery | OpenFile | Waiter
"""A piece that is at hand, in memory or in the store, or a place among those who wait for it."""
