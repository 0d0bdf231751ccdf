"""Request collapsing: simultaneous requests for one piece share one fetch or transcode."""

import asyncio
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple

from dash_server.storage.objects import Delivery, Metadata, Piece
from telcocdn.formats.http.cache_status import Served


class Purpose(Enum):
    """Why a piece is fetched. Purposes differ in their sources, and so share no fetch."""

    VIEWER = auto()
    RELAY = auto()
    """For a child, where this site's own viewers would take the plan's ways."""
    PASS_THROUGH = auto()
    """For a child's pushed copy, which this site must not store."""
    FILL = auto()
    FILL_FROM_LEAD = auto()
    MASTER = auto()
    """As the input of a transcoder."""
    MASTER_AHEAD = auto()
    """The same, for a segment that no viewer has asked for yet."""
    TRANSCODE_FOR_PEER = auto()
    REVALIDATE = auto()


class FetchKey(NamedTuple):
    """What two requests must have in common to share one fetch."""

    piece: Piece
    purpose: Purpose
    hops: int = 0
    """Through how many more parents the request may pass."""
    peer: str | None = None
    """The site that must send it, if only one may."""


@dataclass
class PartialResponse:
    """One server's response, as far as it has come. If it breaks off, another may follow."""

    metadata: Metadata
    served: Served
    offset: int
    length: int | None
    data: bytearray = field(default_factory=bytearray)


class InflightFetch:
    """One fetch, shared by all who wait for it. It continues if a viewer disconnects."""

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
    """One request that waits for a fetch, having started it or joined it."""

    inflight: InflightFetch
    collapsed: bool

    def served(self, served: Served) -> Served:
        fallback, stale = self.inflight.fallback, self.inflight.stale
        return served._replace(collapsed=self.collapsed, fallback=fallback, stale=stale)


Pending = Delivery | Waiter
"""A piece that is at hand, or a place among those who wait for it."""


class InflightFetches:
    """A cache's fetches under way, by key."""

    def __init__(self) -> None:
        self._fetches: dict[FetchKey, InflightFetch] = {}

    def join(
        self, key: FetchKey, work: Callable[[InflightFetch], Coroutine[Any, Any, Delivery]]
    ) -> Waiter:
        """Wait for the fetch that has this key. If there is none, start `work` as that fetch."""
        if (shared := self._fetches.get(key)) and not shared.task.done():
            return Waiter(shared, collapsed=True)

        def finish(task: object) -> None:
            if self._fetches.get(key) is inflight:
                del self._fetches[key]

        inflight = self._fetches[key] = InflightFetch(work)
        inflight.task.add_done_callback(finish)
        return Waiter(inflight, collapsed=False)

    def disown(self, matches: Callable[[str], bool]) -> None:
        """Mark the fetches of matching objects as purged, and let no further request join them."""
        for key in [each for each in self._fetches if matches(each.piece.key)]:
            self._fetches.pop(key).purged = True

    async def close(self) -> None:
        tasks = [inflight.task for inflight in self._fetches.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def finished(pending: Pending) -> Delivery:
    if isinstance(pending, Delivery):
        return pending
    content, served = await asyncio.shield(pending.inflight.task)
    return Delivery(content, pending.served(served))
