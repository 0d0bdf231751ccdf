"""The sender of a cache's holdings: all of them to a new subscriber, and then the changes."""

import asyncio
from array import array
from collections.abc import AsyncGenerator
from contextlib import suppress
from typing import TYPE_CHECKING

from dash_server.holdings.fingerprints import SHARDS, Fingerprints, change_lines
from dash_server.pacing import give_way
from dash_server.storage.store import Store
from telcocdn.model.delivery import ANNOUNCE_EVERY_S

if TYPE_CHECKING:
    from dash_server.priced.exchange import Exchange

HEARTBEAT_S = 2.0

_MAX_PENDING = 200_000
_NAMES_AT_ONCE, _FEW_CHANGES = 1000, 100
_OPENING_POLL_S = 0.2


class _Subscriber:
    """What one peer has yet to be sent."""

    def __init__(self, is_compact: bool) -> None:
        self.is_compact, self.shards_sent = is_compact, 0
        self.changes, self.lines, self.pages = array("Q"), list[str](), set[int]()
        self.news = asyncio.Event()


class HoldingsAnnouncer:
    """The streams to the peers that subscribe.

    One that does not ask for fingerprints gets names, which is all that older caches read.
    """

    def __init__(self, store: Store) -> None:
        self._store, self._own = store, Fingerprints()
        self._subscribers: set[_Subscriber] = set()
        self._exchange: Exchange | None = None
        store.on_change.append(self._note_change)
        store.on_restored, store.on_file = self._own.add, self._note_file

    def use(self, exchange: "Exchange | None") -> None:
        """Change the batches of priced caching. Subscribers reconnect and start afresh."""
        if exchange is not self._exchange:
            self._exchange = exchange
            self.close()

    def send(self, lines: str) -> None:
        for subscriber in [each for each in self._subscribers if each.is_compact]:
            subscriber.lines.append(lines)
            self._tell(subscriber, len(subscriber.lines))

    def send_page(self, page: int) -> None:
        for subscriber in self._subscribers:
            if subscriber.is_compact:
                subscriber.pages.add(page)
                subscriber.news.set()

    def close(self) -> None:
        while self._subscribers:
            self._subscribers.pop().news.set()

    async def changes(self, *, is_compact: bool) -> AsyncGenerator[bytes]:
        """Yield what is held now, an empty line, and then each batch of changes."""
        exchange, subscriber = self._exchange, _Subscriber(is_compact)
        self._subscribers.add(subscriber)
        try:
            while not self._store.opened.is_set():
                if subscriber not in self._subscribers:
                    return
                yield b"=o\n"
                await asyncio.sleep(_OPENING_POLL_S)
            async for lines in self._all(subscriber) if is_compact else self._all_names(subscriber):
                yield lines
            yield self._news(subscriber, exchange) + b"\n"
            while subscriber in self._subscribers:
                with suppress(TimeoutError):
                    async with asyncio.timeout(HEARTBEAT_S):
                        await subscriber.news.wait()
                if len(subscriber.changes) + len(subscriber.pages) > _FEW_CHANGES:
                    await give_way()
                yield self._news(subscriber, exchange) or b"\n"
                await asyncio.sleep(ANNOUNCE_EVERY_S)
        finally:
            self._subscribers.discard(subscriber)

    async def _all(self, subscriber: _Subscriber) -> AsyncGenerator[bytes]:
        exchange = self._exchange
        for first in range(0, SHARDS, 16):
            await give_way()
            subscriber.shards_sent = first + 16
            yield b"".join(map(self._own.shard_line, range(first, first + 16)))
        for lines in exchange.snapshot() if exchange else ():
            yield lines.encode()
            await give_way()

    async def _all_names(self, subscriber: _Subscriber) -> AsyncGenerator[bytes]:
        async for name, _ in self._store.names():
            subscriber.lines.append(f"+{name}\n")
            if len(subscriber.lines) >= _NAMES_AT_ONCE:
                yield self._news(subscriber, None)

    def _news(self, subscriber: _Subscriber, exchange: "Exchange | None") -> bytes:
        subscriber.news.clear()
        changes, subscriber.changes = subscriber.changes, array("Q")
        lines, subscriber.lines = subscriber.lines, []
        if exchange and subscriber.pages:
            lines.insert(0, exchange.holdings(subscriber.pages))
            subscriber.pages.clear()
        return b"".join(change_lines(changes)) + "".join(lines).encode()

    def _note_change(self, slot: int, name: str | None) -> None:
        digest = self._store.slots.keys[slot]
        (self._own.discard if name is None else self._own.add)(digest)
        for subscriber in [*self._subscribers]:
            if digest % SHARDS < subscriber.shards_sent:
                subscriber.changes.append(digest << 1 | (name is not None))
                self._tell(subscriber, len(subscriber.changes))

    def _note_file(self, name: str, held: bool) -> None:
        for subscriber in [each for each in self._subscribers if not each.is_compact]:
            subscriber.lines.append(f"{'+' if held else '-'}{name}\n")
            self._tell(subscriber, len(subscriber.lines))

    def _tell(self, subscriber: _Subscriber, pending: int) -> None:
        subscriber.news.set()
        if pending > _MAX_PENDING:
            self._subscribers.discard(subscriber)  # It reconnects and starts afresh.
