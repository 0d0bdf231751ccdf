"""The sources to try for a piece that the store lacks, in order, ahead of the origin.

1. The plan's ways, starting with the one whose turn it is. If that is the origin, nothing else.
2. Under a cooperative plan, the nearest peers that hold the piece.
3. Under prices, a transcode from a master, or a site with cheaper storage. In a pool, the piece's
   home, or at the home a transcode from its master.
4. The site's parent.

`telcocdn.simulation.delivery` is the simulator's model of this, and a property test holds the two
to the same source for every request.
"""

import math
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple
from urllib.parse import quote

from dash_server.delivery.hit_path import TRANSCODE_HEADER
from dash_server.delivery.inflight import InflightFetch
from dash_server.delivery.peer_directory import PeerDirectory
from dash_server.delivery.upstream import HOME_HEADER, RELAY_HEADER, Upstream
from dash_server.plan.homes import home_of
from dash_server.plan.state import PlanState
from dash_server.priced.way import HOLDERS_TRIED, Step, Way
from dash_server.storage.admission import Admission
from dash_server.storage.objects import Delivery, Piece
from telcocdn.formats.site_plan import SiteWay
from telcocdn.model.delivery import ORIGIN, ORIGIN_WAIT_S

Fetch = Callable[[InflightFetch], Awaitable[Delivery]]


class Attempt(NamedTuple):
    """One source to try."""

    fetch: Fetch
    admit: bool
    """Whether to store what it brings, even if no plan pins it."""


@dataclass(frozen=True)
class Attempts:
    """The choice of sources. Each is chosen only once those before it have failed."""

    plans: PlanState
    admission: Admission
    upstream: Upstream
    directory: PeerDirectory
    peer_headers: dict[str, str]
    transcode: Callable[[str, str, float], Awaitable[Delivery]]
    """Make a segment here, given its key, the source of its master, and a limit in seconds."""

    def for_viewer(self, piece: Piece) -> Iterator[Attempt]:
        """Yield all sources.

        Without prices, what a planned way brings is not kept, lest it crowd out what none stores.
        """
        plans, ways = self.plans, self.plans.ways(piece)
        if ways and is_origin(ways[0]):
            return
        for way in ways:
            if not (is_origin(way) or (way.transcode_at and piece.span)):
                yield Attempt(partial(self._follow, way, piece), admit=False)
        priced = plans.priced
        if priced and priced.numbering.segment(piece.name) and not plans.pins(piece.key):
            # These peers follow a plan without prices, or hold a short file whole.
            yield from self._from_peers(self.directory.named_holders(piece.key, piece.name), piece)
            chosen = priced.ways(piece.name, self.upstream.origin_s_per_byte)
            yield from (Attempt(self._priced(way, piece), True) for way in chosen)
        elif plans.plan.cooperative:
            yield from self.from_holders(piece)
        if (pool := plans.plan.pool) and plans.is_home(piece.name):
            yield from self._at_home(piece)
        elif pool:
            home = home_of(plans.current, piece.name)
            yield Attempt(self._through(home, piece), admit=pool.front > 0)
        yield from self._from_parent(piece, len(plans.plan.parents))

    def for_relay(self, piece: Piece, hops: int, *, no_store: bool) -> Iterator[Attempt]:
        """Return the sources of a parent, a home or a keeper. Only a parent relays in its turn."""
        if self.plans.plan.pool:
            return self._at_home(piece)
        if self.plans.plan.prices:
            return self.from_holders(piece)
        return self._from_parent(piece, hops, no_store)

    def from_holders(self, piece: Piece) -> Iterator[Attempt]:
        yield from self._from_peers(self.holders(piece), piece)

    def from_lead(self, lead: str, piece: Piece) -> Attempt:
        async def fetch(inflight: InflightFetch) -> Delivery:
            headers = {HOME_HEADER: "?1"}
            return await self.upstream.from_peer(lead, piece, None, headers, ORIGIN_WAIT_S)

        return Attempt(fetch, admit=True)

    async def from_home(self, peer: str, piece: Piece, inflight: InflightFetch) -> Delivery:
        """Fetch from a planned copy, with a longer time-out if it must first ask the origin."""
        extra_s = ORIGIN_WAIT_S * self.directory.lacks(peer, piece.name)
        return await self.upstream.from_peer(peer, piece, inflight, {HOME_HEADER: "?1"}, extra_s)

    def holders(self, piece: Piece) -> list[str]:
        names = {piece.key, piece.name}
        return list({peer: None for name in names for peer in self.directory.holders(name)})

    def _from_peers(self, peers: list[str], piece: Piece) -> Iterator[Attempt]:
        for peer in peers[:HOLDERS_TRIED]:
            yield Attempt(partial(self.upstream.from_peer, peer, piece), admit=True)

    def _priced(self, way: Way, piece: Piece) -> Fetch:
        if way.step is Step.FETCH:
            return partial(self.upstream.from_peer, way.site, piece)
        if way.step is Step.RELAY:
            return self._through(way.site, piece)
        return partial(self._transcode_at, way.site, way.site, piece, way.limit_s)

    def _at_home(self, piece: Piece) -> Iterator[Attempt]:
        """Yield a transcode if the master is here."""

        async def transcode(inflight: InflightFetch) -> Delivery:
            got = await self.transcode(piece.key, self.plans.plan.site, math.inf)
            self.admission.count_transcode(piece.key)
            return got

        if not piece.span and self.admission.held_master(piece.key):
            yield Attempt(transcode, admit=True)

    def _through(self, peer: str, piece: Piece, hops: int = 0, no_store: bool = False) -> Fetch:
        """Return a request that a peer passes on, through at most that many more, and may keep."""
        headers = self.peer_headers | {RELAY_HEADER: str(hops)}
        if no_store:
            headers["Cache-Control"] = "only-if-cached, no-store"
        return partial(self.upstream.from_peer, peer, piece, headers=headers, extra_s=ORIGIN_WAIT_S)

    def _from_parent(self, piece: Piece, hops: int, no_store: bool = False) -> Iterator[Attempt]:
        """Yield the request to the parent, if there is one.

        Parents are asked not to store a pushed copy. Its fill would evict their viewers' segments,
        and leave them with whatever their children happened to fetch last.
        """
        if hops and (parents := self.plans.plan.parents):
            no_store = no_store or self.plans.is_pushed(piece)
            yield Attempt(self._through(parents[0], piece, hops - 1, no_store), admit=True)

    async def _follow(self, way: SiteWay, piece: Piece, inflight: InflightFetch) -> Delivery:
        if not way.transcode_at:
            return await self.from_home(way.source, piece, inflight)
        limit_s = self.plans.plan.max_transcode_latency_s
        return await self._transcode_at(way.transcode_at, way.source, piece, limit_s, inflight)

    async def _transcode_at(
        self, maker: str, source: str, piece: Piece, limit_s: float, inflight: InflightFetch
    ) -> Delivery:
        if maker == self.plans.plan.site:
            return await self.transcode(piece.key, source, limit_s)
        headers = self.peer_headers | {TRANSCODE_HEADER: quote(source)}
        return await self.upstream.from_peer(maker, piece, inflight, headers, limit_s)


def is_origin(way: SiteWay) -> bool:
    return way.source == ORIGIN and not way.transcode_at
