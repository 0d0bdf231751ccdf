"""The directory of which peer holds which piece, which follows the peers' announcements."""

import asyncio
import ssl
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import aiohttp
from aiohttp.http import HttpProcessingError

from dash_server.delivery.upstream import peer_label
from dash_server.holdings.announcer import HEARTBEAT_S
from dash_server.holdings.fingerprints import Fingerprints
from dash_server.http.failures import FailureLog
from dash_server.pacing import give_way
from dash_server.plan.state import Neighbour
from dash_server.storage.files import digest_of
from telcocdn.formats.site_plan import CONTROL_PATH
from telcocdn.tls import connection_failure

if TYPE_CHECKING:
    from dash_server.priced.exchange import Exchange

COMPACT = "fingerprints"
"""The query with which a subscriber asks for fingerprints."""

_RETRY_S = 0.5
_LINE_BYTES, _BYTES_AT_ONCE = 2**19, 4096


class _Subscription(NamedTuple):
    held: Fingerprints
    task: asyncio.Task[None]


class PeerDirectory:
    """This cache's view of what its peers hold. A server that cannot be reached holds nothing."""

    def __init__(
        self, headers: dict[str, str], tls: ssl.SSLContext | bool, log: FailureLog
    ) -> None:
        self._log = log
        self._subscriptions: dict[Neighbour, _Subscription] = {}
        self._heard: set[Neighbour] = set()
        self._exchange: Exchange | None = None
        self._http = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, ssl=tls),
            headers=headers,
            timeout=aiohttp.ClientTimeout(sock_connect=5, sock_read=5 * HEARTBEAT_S),
            read_bufsize=_LINE_BYTES // 2,
        )

    @property
    def unheard(self) -> set[str]:
        """The peers of which no server has told all its holdings."""
        peers = {each.site for each in self._subscriptions if not each.is_sibling}
        return peers - {each.site for each in self._heard}

    def holders(self, *names: str) -> list[str]:
        """Return the peers that hold any of these pieces, nearest first."""
        digests = [*map(digest_of, names)] if self._subscriptions else []
        found = {
            neighbour.site: None
            for neighbour, (held, _) in self._subscriptions.items()
            for digest in digests
            if digest in held
        }
        return [*found]

    def lacks(self, peer: str, name: str) -> bool:
        """Say whether a peer is known to be alive, and without a piece."""
        return any(each.site == peer for each in self._heard) and peer not in self.holders(name)

    async def follow(self, wanted: Sequence[Neighbour], exchange: "Exchange | None" = None) -> None:
        """Subscribe to these servers, and to no others. Those that are known stay known."""
        before, stopping = self._subscriptions, []
        kept = set(wanted) if exchange is self._exchange else set()
        for neighbour in before.keys() - kept:
            self._forget(neighbour, before[neighbour].held)
            stopping.append(before.pop(neighbour).task)
            stopping[-1].cancel()
        self._exchange = exchange
        self._subscriptions = {each: before.get(each) or self._subscribe(each) for each in wanted}
        await asyncio.gather(*stopping, return_exceptions=True)

    async def close(self) -> None:
        await self.follow([])
        await self._http.close()

    def _subscribe(self, neighbour: Neighbour) -> _Subscription:
        held = Fingerprints()
        return _Subscription(held, asyncio.create_task(self._listen(neighbour, held)))

    def _forget(self, neighbour: Neighbour, held: Fingerprints) -> None:
        held.clear()
        self._heard.discard(neighbour)
        if self._exchange:
            self._exchange.forget(neighbour)

    async def _listen(self, neighbour: Neighbour, held: Fingerprints) -> None:
        url = f"{neighbour.control_url}{CONTROL_PATH}/holdings?{COMPACT}"
        label, unpaced = peer_label(neighbour.site, neighbour.control_url), 0
        while True:
            try:
                async with self._http.get(url, allow_redirects=False) as response:
                    self._log.answered(label)
                    while response.status == 200 and (line := await response.content.readline()):
                        await self._take(neighbour, held, line)
                        unpaced += len(line)
                        if unpaced > _BYTES_AT_ONCE:
                            unpaced = 0
                            await give_way()
            except (aiohttp.ClientError, HttpProcessingError, TimeoutError, ValueError) as error:
                self._log.failed(label, connection_failure(error))
            await give_way()
            self._forget(neighbour, held)
            await asyncio.sleep(_RETRY_S)

    async def _take(self, neighbour: Neighbour, held: Fingerprints, line: bytes) -> None:
        if line == b"\n":
            self._heard.add(neighbour)
        elif line.startswith((b"=s", b"=d")):
            if not neighbour.is_sibling:
                held.take_line(line)
        elif line.startswith(b"="):
            for _ in self._exchange.receive(neighbour, line) if self._exchange else ():
                await give_way()
        elif line.startswith((b"+", b"-")) and not neighbour.is_sibling:
            digest = digest_of(line[1:].decode().rstrip("\n"))
            (held.add if line.startswith(b"+") else held.discard)(digest)
