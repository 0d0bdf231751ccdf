"""Fetching from the origin and from peers."""

import time
from collections import Counter
from collections.abc import Collection, Mapping
from typing import NamedTuple

import aiohttp
from yarl import URL

from dash_server.store import Content
from telcocdn.formats.cache_status import Served, read_served
from telcocdn.model.delivery import ORIGIN

MAX_OBJECT_BYTES = 128 * 10**6
HOME_HEADER = "Telcocdn-Home"
ORIGIN_WAIT_S = 30.0

# A select group picks a path for each connection, so one that is kept alive would never split.
_REQUESTS_PER_SPLIT_CONNECTION = 4
_PEER_SILENCE_S = 3.0
_PEER_REST_S = 2.0
_ORIGIN_TIMEOUT = aiohttp.ClientTimeout(total=120, sock_connect=10, sock_read=20)


class UpstreamError(Exception):
    """A server did not deliver. `status` is what the viewer should be told."""

    def __init__(self, message: str, status: int = 502) -> None:
        super().__init__(message)
        self.status = status


class Delivery(NamedTuple):
    content: Content
    served: Served


class Upstream:
    """Reaches no server but the origin and the plan's peers, and follows no redirect."""

    def __init__(self, origin_url: str) -> None:
        self._origin_url = origin_url
        self._peer_urls: Mapping[str, str] = {}
        self._split: Collection[str] = ()
        self._requests: Counter[str] = Counter()
        self._resting_until: dict[str, float] = {}
        self._http = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, limit_per_host=256),
            cookie_jar=aiohttp.DummyCookieJar(),
            headers={"Accept-Encoding": "identity", "User-Agent": "telcocdn"},
        )

    async def close(self) -> None:
        await self._http.close()

    def set_peers(self, urls: Mapping[str, str], split_sources: Collection[str]) -> None:
        self._peer_urls, self._split = urls, set(split_sources)

    async def from_origin(self, key: str) -> Delivery:
        failure: Exception | None = None
        for _ in range(2):
            try:
                return await self._get(ORIGIN, self._origin_url + key, {}, _ORIGIN_TIMEOUT)
            except (aiohttp.ClientError, TimeoutError) as error:
                failure = error
        status = 504 if isinstance(failure, TimeoutError) else 502
        raise UpstreamError(f"the origin did not deliver: {type(failure).__name__}", status)

    async def from_home(self, peer: str, key: str, extra_s: float = 0) -> Delivery:
        """Ask a peer that is planned to store the object, and so fetches it if it must."""
        return await self.from_peer(peer, key, {HOME_HEADER: "?1"}, extra_s)

    async def from_peer(
        self, peer: str, key: str, headers: Mapping[str, str] | None = None, extra_s: float = 0
    ) -> Delivery:
        """Ask for what the peer holds. Asked so, it passes no request on, and none can loop."""
        if peer not in self._peer_urls or time.monotonic() < self._resting_until.get(peer, 0):
            raise UpstreamError(f"{peer} is not available")
        timeout = aiohttp.ClientTimeout(
            total=30 + extra_s, sock_connect=_PEER_SILENCE_S, sock_read=_PEER_SILENCE_S + extra_s
        )
        headers = {"Cache-Control": "only-if-cached", **(headers or {})}
        try:
            return await self._get(peer, self._peer_urls[peer] + key, headers, timeout)
        except (aiohttp.ClientError, TimeoutError) as error:
            # Spare the next viewers the same wait.
            self._resting_until[peer] = time.monotonic() + _PEER_REST_S
            raise UpstreamError(f"{peer} did not deliver: {type(error).__name__}") from None

    async def _get(
        self, server: str, url: str, headers: dict[str, str], timeout: aiohttp.ClientTimeout
    ) -> Delivery:
        self._requests[server] += 1
        renew = self._requests[server] % _REQUESTS_PER_SPLIT_CONNECTION == 0
        if renew and server in self._split:
            headers = headers | {"Connection": "close"}
        async with self._http.get(
            URL(url, encoded=True), headers=headers, timeout=timeout, allow_redirects=False
        ) as response:
            body = await _read_limited(response)
        if response.status != 200:
            status = response.status if response.status >= 400 else 502
            raise UpstreamError(f"{server} answered {response.status}", status)
        chain = response.headers.get("Cache-Status", "")
        there = read_served(response.headers)
        served = Served(
            "origin" if server == ORIGIN or (chain and there.source == "origin") else "peer",
            transcode_s=there.transcode_s,
            upstream=chain if chain.isascii() else "",
        )
        kind = response.headers.get("Content-Type", "")
        content = Content(body, kind if kind and kind.isascii() else "application/octet-stream")
        return Delivery(content, served)


async def _read_limited(response: aiohttp.ClientResponse) -> bytes:
    chunks, size = [], 0
    async for chunk in response.content.iter_any():
        chunks.append(chunk)
        size += len(chunk)
        if max(size, response.content_length or 0) > MAX_OBJECT_BYTES:
            raise UpstreamError(f"the object is past the limit of {MAX_OBJECT_BYTES // 10**6} MB")
    return b"".join(chunks)
