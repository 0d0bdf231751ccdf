"""A fetch or a transcode under way, which all requests for its piece share."""

import asyncio
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dash_server.storage.objects import Delivery, Metadata
from telcocdn.formats.http.cache_status import Served


@dataclass
class PartialResponse:
    """One server's response, as far as it has come. If it breaks off, another may follow."""

    metadata: Metadata
    served: Served
    offset: int
    length: int | None
    data: bytearray = field(default_factory=bytearray)


class InflightFetch:
    """It outlives any one request."""

    def __init__(self, work: Callable[["InflightFetch"], Coroutine[Any, Any, Delivery]]) -> None:
        self.partial_response: PartialResponse | None = None
        self.fallback = self.stale = self.purged = False
        self.progress: asyncio.Future[None] = asyncio.Future()
        """Done, and replaced, whenever more has arrived."""
        self.task = asyncio.create_task(work(self))
        self.task.add_done_callback(self._end)

    def announce(self, partial_response: PartialResponse | None) -> None:
        self.partial_response = partial_response
        done, self.progress = self.progress, asyncio.Future()
        done.set_result(None)

    def _end(self, task: asyncio.Task[Delivery]) -> None:
        if not task.cancelled():
            task.exception()  # Every viewer may have left; that is no unhandled error.
        self.announce(None)


class Waiter(NamedTuple):
    """One request's part in a transfer."""

    inflight: InflightFetch
    collapsed: bool

    def served(self, served: Served) -> Served:
        fallback, stale = self.inflight.fallback, self.inflight.stale
        return served._replace(collapsed=self.collapsed, fallback=fallback, stale=stale)


Pending = Delivery | Waiter


async def finished(pending: Pending) -> Delivery:
    if isinstance(pending, Delivery):
        return pending
    content, served = await asyncio.shield(pending.inflight.task)
    return Delivery(content, pending.served(served))
