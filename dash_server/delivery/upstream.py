"""The HTTP client with which a cache fetches from the origin and from peers."""

import asyncio
import ssl
import time
from collections import Counter
from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import asynccontextmanager, suppress
from functools import partial

import aiohttp
from yarl import URL

from dash_server.delivery.inflight import InflightFetch
from dash_server.delivery.upstream_response import UpstreamError, receive
from dash_server.http.failures import FailureLog, PeerFailures, without_credentials
from dash_server.storage.objects import MAX_WHOLE_BYTES, SLICE_BYTES, Content, Delivery, Piece
from telcocdn.model.delivery import (
    ORIGIN,
    PACE_KEPT,
    PEER_BACKOFF_S,
    PEER_FETCH_S,
    PEER_SILENCE_S,
    Source,
)
from telcocdn.model.wire import REQUESTS_PER_SPLIT_CONNECTION
from telcocdn.tls import connection_failure

HOME_HEADER = "Telcocdn-Home"
RELAY_HEADER = "Telcocdn-Relay"

_MAX_ARRIVING_BYTES = 256 * 10**6
_ORIGIN_TIMEOUT = aiohttp.ClientTimeout(total=300, sock_connect=10, sock_read=20)
_PROBE_EVERY_S = 1.0
_THE_ORIGIN = "the origin"
_VALIDATORS = {"ETag": "If-None-Match", "Last-Modified": "If-Modified-Since"}


def peer_label(name: str, url: str) -> str:
    """Name one address of a peer for the log."""
    return f"the peer {name} at {without_credentials(url)}"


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

    def __init__(self, origin_url: str, tls: ssl.SSLContext | bool, log: FailureLog) -> None:
        self._log = log
        self.peer_failures = PeerFailures()
        self._probing: asyncio.Task[None] | None = None
        self.requests: Counter[str] = Counter()
        self.failures: Counter[str] = Counter()
        self.received_bytes: Counter[str] = Counter()
        self._origin_url, self._arriving = origin_url, ByteBudget(_MAX_ARRIVING_BYTES)
        self._peer_urls: Mapping[str, str] = {}
        self._labels = {ORIGIN: _THE_ORIGIN}
        self._split: Collection[str] = ()
        self._origin_s = self._origin_bytes = 0.0
        self._backoff_until_s: dict[str, float] = {}
        self._http = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, limit_per_host=256, ssl=tls),
            cookie_jar=aiohttp.DummyCookieJar(),
            headers={"Accept-Encoding": "identity", "User-Agent": "telcocdn"},
        )

    async def close(self) -> None:
        if self._probing:
            self._probing.cancel()
            await asyncio.wait([self._probing])
        await self._http.close()

    @property
    def origin_error(self) -> str | None:
        """Why the origin is out of reach, if it is."""
        cause = self._log.causes.get(_THE_ORIGIN)
        return cause and f"the origin cannot be reached: {cause}"

    @property
    def origin_s_per_byte(self) -> float:
        """How long the latest fetches from the origin took, for each byte."""
        return self._origin_s / max(self._origin_bytes, 1)

    def set_peers(self, urls: Mapping[str, str], split_sources: Collection[str]) -> None:
        self._peer_urls, self._split = urls, set(split_sources)
        self._labels |= {name: peer_label(name, url) for name, url in urls.items()}

    async def from_origin(
        self, piece: Piece, inflight: InflightFetch | None = None, held: Content | None = None
    ) -> Delivery:
        """Fetch a piece from the origin, or with `held`, revalidate that copy."""
        known = held.metadata.headers if held else {}
        headers = {ask: known[name] for name, ask in _VALIDATORS.items() if name in known}
        get = partial(self._get, ORIGIN, piece, headers, _ORIGIN_TIMEOUT, inflight, held)
        with suppress(aiohttp.ClientError, TimeoutError):
            return await get()
        try:
            return await get()
        except (aiohttp.ClientError, TimeoutError) as error:
            cause = connection_failure(error)
            if isinstance(error, aiohttp.ClientConnectionError | TimeoutError):
                self._log.failed(_THE_ORIGIN, cause)
                if not self._probing or self._probing.done():
                    self._probing = asyncio.create_task(self._probe_origin())
            status = 504 if isinstance(error, TimeoutError) else 502
            raise UpstreamError(status, f"the origin did not deliver: {cause}") from None

    async def _probe_origin(self) -> None:
        """Ask the origin until it gives any answer, as no viewer may miss for a long time."""
        url = URL(f"{self._origin_url}/", encoded=True)
        await asyncio.sleep(_PROBE_EVERY_S)
        while self.origin_error:
            try:
                async with self._http.head(url, timeout=_ORIGIN_TIMEOUT):
                    self._log.answered(_THE_ORIGIN)
            except (aiohttp.ClientError, TimeoutError) as error:
                if self.origin_error:
                    self._log.failed(_THE_ORIGIN, connection_failure(error))
                await asyncio.sleep(_PROBE_EVERY_S)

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
            total=PEER_FETCH_S + extra_s,
            sock_connect=PEER_SILENCE_S,
            sock_read=PEER_SILENCE_S + extra_s,
        )
        headers = {"Cache-Control": "only-if-cached", **(headers or {})}
        label = self._labels[peer]
        try:
            return await self._get(peer, piece, headers, timeout, inflight, None)
        except (aiohttp.ClientError, TimeoutError) as error:
            # Spare the next viewers the same wait.
            self._backoff_until_s[peer] = time.monotonic() + PEER_BACKOFF_S
            self._log.failed(label, cause := connection_failure(error))
            self.peer_failures.note(peer, cause, time.monotonic())
            raise UpstreamError(502, f"{peer} did not deliver: {cause}") from None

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
        if server in self._split and self.requests[server] % REQUESTS_PER_SPLIT_CONNECTION == 0:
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
                self._log.answered(self._labels[server])
                got = await receive(response, (server, base), piece, asked_s, inflight, held)
        except Exception:
            self.failures[server] += 1
            if inflight:
                inflight.announce(None)
            raise
        if server == ORIGIN:
            self._origin_s = self._origin_s * PACE_KEPT + time.time() - asked_s
            self._origin_bytes = self._origin_bytes * PACE_KEPT + len(got.content.body)
        self.received_bytes[server] += len(got.content.body) * (
            got.served.source is not Source.LOCAL
        )
        return got


def _expected_bytes(response: aiohttp.ClientResponse) -> int:
    """Return the size to reserve: the body's, or a slice's if it is long or of unknown length."""
    length = response.content_length
    return SLICE_BYTES if length is None or length > MAX_WHOLE_BYTES else length
