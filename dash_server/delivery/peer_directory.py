"""The directory of which peer holds which segment, for cooperative caching.

A cache streams its changes to each subscriber as lines: `+key`, `-key`, or an empty heartbeat.
"""

import asyncio
from collections.abc import AsyncGenerator, Iterable, Sequence
from contextlib import suppress

import aiohttp

from telcocdn.formats.site_plan import CONTROL_PATH, Peer
from telcocdn.model.delivery import ANNOUNCE_EVERY_S

_HEARTBEAT_S = 2.0
_RETRY_S = 0.5
_MAX_PENDING = 100_000


class HoldingsAnnouncer:
    """The sender of this cache's holdings to the peers that subscribe."""

    def __init__(self) -> None:
        self._subscribers: set[asyncio.Queue[str]] = set()

    def announce(self, key: str, held: bool) -> None:
        for pending in list(self._subscribers):
            pending.put_nowait(f"{'+' if held else '-'}{key}\n")
            if pending.qsize() > _MAX_PENDING:
                self._subscribers.discard(pending)  # It reconnects and starts afresh.

    def close(self) -> None:
        while self._subscribers:
            self._subscribers.pop().put_nowait("\n")

    async def changes(self, held: Iterable[str]) -> AsyncGenerator[bytes]:
        """Yield what is held now, and then each batch of changes."""
        pending: asyncio.Queue[str] = asyncio.Queue()
        self._subscribers.add(pending)
        try:
            yield "".join([*(f"+{key}\n" for key in held), "\n"]).encode()
            while pending in self._subscribers:
                lines = []
                with suppress(TimeoutError):
                    async with asyncio.timeout(_HEARTBEAT_S):
                        lines.append(await pending.get())
                lines += [pending.get_nowait() for _ in range(pending.qsize())]
                yield "".join(lines).encode() or b"\n"
                await asyncio.sleep(ANNOUNCE_EVERY_S)
        finally:
            self._subscribers.discard(pending)


class PeerDirectory:
    """This cache's view of what its peers hold. A peer that cannot be reached holds nothing."""

    def __init__(self, headers: dict[str, str]) -> None:
        self._held: dict[str, set[str]] = {}
        self._tasks: list[asyncio.Task[None]] = []
        self._peers: list[Peer] = []
        self.unheard: set[str] = set()
        self._http = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0),
            headers=headers,
            timeout=aiohttp.ClientTimeout(sock_connect=5, sock_read=5 * _HEARTBEAT_S),
        )

    def holders(self, key: str) -> list[str]:
        """Return the peers that hold an object, nearest first."""
        return [peer for peer, keys in self._held.items() if key in keys]

    def lacks(self, peer: str, key: str) -> bool:
        """Say whether a peer is known to be alive, and without the object."""
        return peer in self._held and peer not in self.unheard and key not in self._held[peer]

    async def follow(self, peers: Sequence[Peer]) -> None:
        if list(peers) == self._peers:
            return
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

    async def _listen(self, peer: Peer) -> None:
        keys, url = self._held[peer.name], f"{peer.control_url}{CONTROL_PATH}/holdings"
        while True:
            with suppress(aiohttp.ClientError, TimeoutError, ValueError):
                async with self._http.get(url, allow_redirects=False) as response:
                    while response.status == 200 and (line := await response.content.readline()):
                        change = keys.add if line.startswith(b"+") else keys.discard
                        change(line[1:].decode().rstrip("\n"))
                        self.unheard.discard(peer.name)
            keys.clear()
            self.unheard.add(peer.name)
            await asyncio.sleep(_RETRY_S)
