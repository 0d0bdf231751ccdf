"""The HTTP client with which a cache fetches from the origin and from peers."""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import asynccontextmanager

import aiohttp
from yarl import URL

from dash_server.delivery.inflight import InflightFetch
from dash_server.delivery.upstream_response import UpstreamError, receive
from dash_server.storage.objects import MAX_WHOLE_BYTES, SLICE_BYTES, Content, Delivery, Piece
from telcocdn.model.delivery import ORIGIN, Source

HOME_HEADER = "Telcocdn-Home"
RELAY_HEADER = "Telcocdn-Relay"
ORIGIN_WAIT_S = 30.0

# A select group picks a path for each connection, so one that is kept alive would never split.
_REQUESTS_PER_SPLIT_CONNECTION = 4
_MAX_ARRIVING_BYTES = 256 * 10**6
_PEER_TIMEOUT_S = 3.0
_PEER_BACKOFF_S = 2.0
_PACE_KEPT = 0.8
_ORIGIN_TIMEOUT = aiohttp.ClientTimeout(total=300, sock_connect=10, sock_read=20)
_VALIDATORS = {"ETag": "If-None-Match", "Last-Modified": "If-Modified-Since"}


class ByteBudget:
    """A limit on the bytes that fetches hold at once. They wait in turn, so that none starves."""

    def __init__(self, size_bytes: int) -> None:
        self._free_bytes = size_bytes
        self._turn, self._freed = asyncio.Lock(), asyncio.Event()

    @asynccontextmanager
    async def taken(self, size_bytes: int) -> AsyncIterator[None]:
        async with self._turn:
            while self._free_bytes < size_bytes:
                self._freed.clear()
                await self._freed.wait()
            self._free_bytes -= size_bytes
        try:
            yield
        finally:
            self._free_bytes += size_bytes
            self._freed.set()


class Upstream:
    """The client for the origin and the plan's peers. It follows no redirect to another server."""

    def __init__(self, origin_url: str) -> None:
        self.requests: Counter[str] = Counter()
        self.failures: Counter[str] = Counter()
        self.received_bytes: Counter[str] = Counter()
        self._origin_url, self._arriving = origin_url, ByteBudget(_MAX_ARRIVING_BYTES)
        self._peer_urls: Mapping[str, str] = {}
        self._split: Collection[str] = ()
        self._origin_s = self._origin_bytes = 0.0
        self._backoff_until_s: dict[str, float] = {}
        self._http = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, limit_per_host=256),
            cookie_jar=aiohttp.DummyCookieJar(),
            headers={"Accept-Encoding": "identity", "User-Agent": "telcocdn"},
        )

    async def close(self) -> None:
        await self._http.close()

    @property
    def origin_s_per_byte(self) -> float:
        """How long the latest fetches from the origin took, for each byte."""
        return self._origin_s / max(self._origin_bytes, 1)

    def set_peers(self, urls: Mapping[str, str], split_sources: Collection[str]) -> None:
        self._peer_urls, self._split = urls, set(split_sources)

    async def from_origin(
        self, piece: Piece, inflight: InflightFetch | None = None, held: Content | None = None
    ) -> Delivery:
        """Fetch a piece from the origin, or with `held`, revalidate that copy."""
        known = held.metadata.headers if held else {}
        headers = {ask: known[name] for name, ask in _VALIDATORS.items() if name in known}
        failure: Exception | None = None
        for _ in range(2):
            try:
                return await self._get(ORIGIN, piece, headers, _ORIGIN_TIMEOUT, inflight, held)
            except (aiohttp.ClientError, TimeoutError) as error:
                failure = error
        status = 504 if isinstance(failure, TimeoutError) else 502
        raise UpstreamError(status, f"the origin did not deliver: {type(failure).__name__}")

    async def from_peer(
        self,
        peer: str,
        piece: Piece,
        inflight: InflightFetch | None = None,
        headers: Mapping[str, str] | None = None,
        extra_s: float = 0,
    ) -> Delivery:
        """Ask for what the peer holds. It passes a request on only as far as `headers` allow."""
        if peer not in self._peer_urls or time.monotonic() < self._backoff_until_s.get(peer, 0):
            raise UpstreamError(502, f"{peer} is not available")
        timeout = aiohttp.ClientTimeout(
            total=30 + extra_s, sock_connect=_PEER_TIMEOUT_S, sock_read=_PEER_TIMEOUT_S + extra_s
        )
        headers = {"Cache-Control": "only-if-cached", **(headers or {})}
        try:
            return await self._get(peer, piece, headers, timeout, inflight, None)
        except (aiohttp.ClientError, TimeoutError) as error:
            # Spare the next viewers the same wait.
            self._backoff_until_s[peer] = time.monotonic() + _PEER_BACKOFF_S
            raise UpstreamError(502, f"{peer} did not deliver: {type(error).__name__}") from None

    async def _get(
        self,
        server: str,
        piece: Piece,
        headers: dict[str, str],
        timeout: aiohttp.ClientTimeout,
        inflight: InflightFetch | None,
        held: Content | None,
    ) -> Delivery:
        self.requests[server] += 1
        if server in self._split and self.requests[server] % _REQUESTS_PER_SPLIT_CONNECTION == 0:
            headers = headers | {"Connection": "close"}
        if piece.span:
            headers = headers | {"Range": "bytes={}-{}".format(*piece.span)}
        base = self._origin_url if server == ORIGIN else self._peer_urls[server]
        # S3 reads a bare + in a path as a space.
        path, mark, query = piece.key.partition("?")
        url = URL(base + path.replace("+", "%2B") + mark + query, encoded=True)
        asked_s = time.time()
        try:
            async with (
                self._http.get(
                    url, headers=headers, timeout=timeout, allow_redirects=False
                ) as response,
                self._arriving.taken(_expected_bytes(response)),
            ):
                got = await receive(response, (server, base), piece, asked_s, inflight, held)
        except Exception:
            self.failures[server] += 1
            if inflight:
                inflight.announce(None)
            raise
        if server == ORIGIN:
            self._origin_s = self._origin_s * _PACE_KEPT + time.time() - asked_s
            self._origin_bytes = self._origin_bytes * _PACE_KEPT + len(got.content.body)
        self.received_bytes[server] += len(got.content.body) * (
            got.served.source is not Source.LOCAL
        )
        return got


def _expected_bytes(response: aiohttp.ClientResponse) -> int:
    """Return the size to reserve: the body's, or a slice's if it is long or of unknown length."""
    length = response.content_length
    return SLICE_BYTES if length is None or length > MAX_WHOLE_BYTES else length
