"""A fetch or a transcode under way, which all requests for its piece share."""

import asyncio
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dash_server.content import Delivery, Facts
from telcocdn.formats.cache_status import Served


@dataclass
class Arrival:
    """One server's response, as far as it has come. If it breaks off, another may follow."""

    facts: Facts
    served: Served
    offset: int
    length: int | None
    data: bytearray = field(default_factory=bytearray)


class Transfer:
    """It outlives any one request."""

    def __init__(self, work: Callable[["Transfer"], Coroutine[Any, Any, Delivery]]) -> None:
        self.arrival: Arrival | None = None
        self.fallback = self.stale = self.purged = False
        self.progress: asyncio.Future[None] = asyncio.Future()
        """Done, and replaced, whenever more has arrived."""
        self.task = asyncio.create_task(work(self))
        self.task.add_done_callback(self._end)

    def announce(self, arrival: Arrival | None) -> None:
        self.arrival = arrival
        done, self.progress = self.progress, asyncio.Future()
        done.set_result(None)

    def _end(self, task: asyncio.Task[Delivery]) -> None:
        if not task.cancelled():
            task.exception()  # Every viewer may have left; that is no unhandled error.
        self.announce(None)


class Claim(NamedTuple):
    """One request's part in a transfer."""

    transfer: Transfer
    collapsed: bool

    def served(self, served: Served) -> Served:
        fallback, stale = self.transfer.fallback, self.transfer.stale
        return served._replace(collapsed=self.collapsed, fallback=fallback, stale=stale)


Coming = Delivery | Claim


async def finished(coming: Coming) -> Delivery:
    if isinstance(coming, Delivery):
        return coming
    content, served = await asyncio.shield(coming.transfer.task)
    return Delivery(content, coming.served(served))
