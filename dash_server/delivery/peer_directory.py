"""The directory of which peer holds which segment, for cooperative caching.

A cache streams its changes to each subscriber as lines: `+key`, `-key`, or an empty heartbeat.
Under prices, the plan's segments travel in batches instead, on lines that start with `=`.
"""

import asyncio
import ssl
from collections.abc import AsyncGenerator, Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import aiohttp
from aiohttp.http import HttpProcessingError

from dash_server.delivery.upstream import peer_label
from dash_server.http.failures import FailureLog
from telcocdn.formats.site_plan import CONTROL_PATH, Peer
from telcocdn.model.delivery import ANNOUNCE_EVERY_S
from telcocdn.tls import connection_failure

if TYPE_CHECKING:
    from dash_server.priced.exchange import Exchange

_HEARTBEAT_S = 2.0
_RETRY_S = 0.5
_MAX_PENDING = 100_000


class _Subscriber:
    """What one peer has yet to be sent."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.pages: set[int] = set()
        self.news = asyncio.Event()


class HoldingsAnnouncer:
    """The sender of this cache's holdings to the peers that subscribe."""

    def __init__(self) -> None:
        self._subscribers: set[_Subscriber] = set()
        self._exchange: Exchange | None = None

    def use(self, exchange: "Exchange | None") -> None:
        """Change the form of the announcements. Subscribers reconnect and start afresh."""
        if exchange is not self._exchange:
            self._exchange = exchange
            self.close()

    def announce(self, name: str, held: bool) -> None:
        page = self._exchange.note_stored(name, held) if self._exchange else None
        if page is None:
            self.send(f"{'+' if held else '-'}{name}\n")
            return
        for subscriber in self._subscribers:
            subscriber.pages.add(page)
            subscriber.news.set()

    def send(self, lines: str) -> None:
        for subscriber in list(self._subscribers):
            subscriber.lines.append(lines)
            subscriber.news.set()
            if len(subscriber.lines) > _MAX_PENDING:
                self._subscribers.discard(subscriber)  # It reconnects and starts afresh.

    def close(self) -> None:
        while self._subscribers:
            self._subscribers.pop().news.set()

    async def changes(self, held: Iterable[str]) -> AsyncGenerator[bytes]:
        """Yield what is held now, and then each batch of changes."""
        exchange, subscriber = self._exchange, _Subscriber()
        self._subscribers.add(subscriber)
        try:
            lines = [f"+{name}\n" for name in (exchange.others if exchange else held)]
            yield "".join([exchange.snapshot() if exchange else "", *lines, "\n"]).encode()
            while subscriber in self._subscribers:
                with suppress(TimeoutError):
                    async with asyncio.timeout(_HEARTBEAT_S):
                        await subscriber.news.wait()
                subscriber.news.clear()
                lines, subscriber.lines = subscriber.lines, []
                if exchange and subscriber.pages:
                    lines.append(exchange.holdings(subscriber.pages))
                    subscriber.pages.clear()
                yield "".join(lines).encode() or b"\n"
                await asyncio.sleep(ANNOUNCE_EVERY_S)
        finally:
            self._subscribers.discard(subscriber)


class PeerDirectory:
    """This cache's view of what its peers hold. A peer that cannot be reached holds nothing."""

    def __init__(
        self, headers: dict[str, str], tls: ssl.SSLContext | bool, log: FailureLog
    ) -> None:
        self._log = log
        self._held: dict[str, set[str]] = {}
        self._tasks: list[asyncio.Task[None]] = []
        self._peers: list[Peer] = []
        self._exchange: Exchange | None = None
        self.unheard: set[str] = set()
        self._http = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, ssl=tls),
            headers=headers,
            timeout=aiohttp.ClientTimeout(sock_connect=5, sock_read=5 * _HEARTBEAT_S),
        )

    def holders(self, key: str) -> list[str]:
        """Return the peers that hold an object, nearest first."""
        batched = self._exchange.holders(key) if self._exchange else []
        return batched + [peer for peer in self.named_holders(key) if peer not in batched]

    def named_holders(self, *names: str) -> list[str]:
        """Return the peers that have announced any of these by name, and not in a batch."""
        return [peer for peer, held in self._held.items() if not held.isdisjoint(names)]

    def lacks(self, peer: str, key: str) -> bool:
        """Say whether a peer is known to be alive, and without the object."""
        return peer in self._held and peer not in self.unheard and peer not in self.holders(key)

    async def follow(self, peers: Sequence[Peer], exchange: "Exchange | None" = None) -> None:
        if list(peers) == self._peers and exchange is self._exchange:
            return
        for peer in self._peers:
            self._forget(peer.name)
        self._exchange = exchange
        for task in self._tasks:
            task.cancel()
        stopping, self._peers = self._tasks, list(peers)
        self._held = {peer.name: set() for peer in peers}
        self.unheard = set(self._held)
        self._tasks = [asyncio.create_task(self._listen(peer)) for peer in peers]
        await asyncio.gather(*stopping, return_exceptions=True)

    async def close(self) -> None:
        await self.follow([])
        await self._http.close()

    def _forget(self, peer: str) -> None:
        self._held[peer].clear()
        self.unheard.add(peer)
        if self._exchange:
            self._exchange.forget(peer)

    async def _listen(self, peer: Peer) -> None:
        keys, url = self._held[peer.name], f"{peer.control_url}{CONTROL_PATH}/holdings"
        exchange, label = self._exchange, peer_label(peer.name, peer.control_url)
        while True:
            try:
                async with self._http.get(url, allow_redirects=False) as response:
                    self._log.answered(label)
                    while response.status == 200 and (line := await response.content.readline()):
                        if not line.startswith(b"="):
                            change = keys.add if line.startswith(b"+") else keys.discard
                            change(line[1:].decode().rstrip("\n"))
                        elif exchange:
                            exchange.receive(peer.name, line)
                        self.unheard.discard(peer.name)
            except (aiohttp.ClientError, HttpProcessingError, TimeoutError, ValueError) as error:
                self._log.failed(label, connection_failure(error))
            self._forget(peer.name)
            await asyncio.sleep(_RETRY_S)
