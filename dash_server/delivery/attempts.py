"""The sources to try for a piece that the store lacks, in order, ahead of the origin.

0. At a site with several servers, the one whose share the piece is. That goes on with this list.
1. The plan's ways, starting with the one whose turn it is. If that is the origin, nothing else.
2. Under a cooperative plan, the nearest peers that hold the piece.
3. Under prices, a transcode from a master, or a site with cheaper storage. In a pool, the piece's
   home, or at the home a transcode from its master.
4. The site's parent.

A live channel's objects come only from the sites above this one in its tree.

`telcocdn.simulation.caches.delivery` is the simulator's model of this, and a property test holds
the two to the same source for every request.
"""

import math
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from itertools import takewhile
from typing import NamedTuple
from urllib.parse import quote

from dash_server.delivery.messages import HOME_HEADER, RELAY_HEADER, TRANSCODE_HEADER, Step
from dash_server.delivery.upstream import ONLY_IF_CACHED, Upstream
from dash_server.holdings.directory import PeerDirectory
from dash_server.plan.state import PlanState
from dash_server.priced import way as priced_way
from dash_server.storage.admission import Admission
from dash_server.storage.objects import Delivery, Piece
from telcocdn.formats.site_plan import Server, SiteWay
from telcocdn.model.delivery import ORIGIN, ORIGIN_WAIT_S

Job = Callable[[], Awaitable[Delivery]]

_TO_HOME = f"{ONLY_IF_CACHED}{HOME_HEADER}: ?1\r\n"


class Keep(Enum):
    """When what a source brings is offered to the store."""

    ALWAYS = auto()
    IF_PLANNED = auto()
    """If the plan pins it, or has prices."""
    NEVER = auto()


class Attempt(NamedTuple):
    """One source to try."""

    source: Step | Job | None
    """A request, a transcode here, or None for a server that is known to be down."""
    keep: Keep


@dataclass(frozen=True)
class Attempts:
    """The choice of sources. Each is chosen only once those before it have failed."""

    plans: PlanState
    admission: Admission
    upstream: Upstream
    directory: PeerDirectory
    peer_lines: str
    """The header with which caches know each other."""
    transcode: Callable[[str, str, float], Awaitable[Delivery]]
    """Make a segment here, given its key, the source of its master, and a limit in seconds."""

    def siblings(self, piece: Piece) -> list[Server]:
        """Return this site's live servers that come before this one for a piece."""
        plans, own = self.plans, self.plans.plan.server
        if not plans.plan.servers or plans.current.is_kept_everywhere(piece.key):
            return []
        ranked = plans.rank(plans.plan.servers, piece.key)
        before = takewhile(lambda server: server.name != own, ranked)
        return [server for server in before if not self.upstream.is_down(server)]

    def through_siblings(self, piece: Piece, siblings: list[Server]) -> Iterator[Attempt]:
        site = self.plans.plan.site
        for server in siblings:
            yield Attempt(self.upstream.to_sibling(site, server, self.peer_lines), Keep.NEVER)
        yield from self.for_viewer(piece)

    def for_viewer(self, piece: Piece) -> Iterator[Attempt]:
        """Yield all sources.

        Without prices, what a planned way brings is not kept, lest it crowd out what none stores.
        """
        if self.plans.channels.all and self.plans.channel(piece.key):
            yield from self.for_channel(piece)
            return
        plans, ways = self.plans, self.plans.ways(piece)
        if ways and is_origin(ways[0]):
            return
        for way in ways:
            if not (is_origin(way) or (way.transcode_at and piece.span)):
                yield Attempt(self._follow(way, piece), Keep.IF_PLANNED)
        plan, priced = plans.plan, plans.priced
        if priced and priced.numbering.segment(piece.name) and not plans.pins(piece.key):
            # These peers follow a plan without prices, or hold a short file whole.
            batched = priced.exchange.holders(piece.name)
            yield from self._from_peers([p for p in self.holders(piece) if p not in batched], piece)
            chosen = priced.ways(piece.name, self.upstream.origin_s_per_byte)
            yield from (Attempt(self._priced(way, piece), Keep.ALWAYS) for way in chosen)
        elif plan.cooperative:
            yield from self.from_holders(piece)
        if plan.pool and (home := plans.current.home_of(piece.name)) != plan.site:
            keep = Keep.ALWAYS if plan.pool.front else Keep.IF_PLANNED
            yield Attempt(self._through(home, piece), keep)
        elif plan.pool:
            yield from self._at_home(piece)
        yield from self._from_parent(piece, len(plan.parents))

    def for_relay(self, piece: Piece, hops: int, *, no_store: bool) -> Iterator[Attempt]:
        """Return the sources of a parent, a home or a keeper. Only a parent relays in its turn."""
        if self.plans.plan.pool:
            return self._at_home(piece)
        if self.plans.plan.prices:
            return self.from_holders(piece)
        return self._from_parent(piece, hops, no_store)

    def above(self, key: str, hops: int | None = None) -> list[str]:
        """Return the sites through which a channel's object comes, or only the last few."""
        sites = channel.plan.upstream if (channel := self.plans.channel(key)) else []
        return sites if hops is None else sites[max(0, len(sites) - hops) :]

    def for_channel(self, piece: Piece, hops: int | None = None) -> Iterator[Attempt]:
        """Yield a site's ancestors in a channel's tree. Each asks its own in turn.

        Their 404 is final. A segment that appeared a moment later would enter the ISP twice.
        """
        sites = self.above(piece.key, hops)
        for number, site in enumerate(sites, 1):
            step = self._through(site, piece, len(sites) - number)
            yield Attempt(step and step._replace(is_final=True), Keep.ALWAYS)

    def from_holders(self, piece: Piece) -> Iterator[Attempt]:
        yield from self._from_peers(self.holders(piece), piece)

    def from_lead(self, lead: str, piece: Piece) -> Iterator[Attempt]:
        yield Attempt(self.upstream.to_peer(lead, piece.key, _TO_HOME, ORIGIN_WAIT_S), Keep.ALWAYS)

    def for_input(self, peer: str, piece: Piece, *, ahead: bool) -> Iterator[Attempt]:
        """Yield the request for a master. For work ahead, a home must not fetch what it lacks."""
        step = self.upstream.to_peer(peer, piece.key) if ahead else self._from_home(peer, piece)
        yield Attempt(step, Keep.ALWAYS if self.plans.priced else Keep.NEVER)

    def holders(self, piece: Piece) -> list[str]:
        return self.directory.holders(*{piece.key, piece.name})

    def _from_home(self, peer: str, piece: Piece) -> Step | None:
        """Ask for a planned copy, with a longer time-out if it must first ask the origin."""
        extra_s = ORIGIN_WAIT_S * self.directory.lacks(peer, piece.name)
        return self.upstream.to_peer(peer, piece.key, _TO_HOME, extra_s)

    def _from_peers(self, peers: list[str], piece: Piece) -> Iterator[Attempt]:
        for peer in peers[: priced_way.HOLDERS_TRIED]:
            yield Attempt(self.upstream.to_peer(peer, piece.key), Keep.ALWAYS)

    def _priced(self, way: priced_way.Way, piece: Piece) -> Step | Job | None:
        if way.step is priced_way.Step.FETCH:
            return self.upstream.to_peer(way.site, piece.key)
        if way.step is priced_way.Step.RELAY:
            return self._through(way.site, piece)
        return self._transcode_at(way.site, way.site, piece, way.limit_s)

    def _at_home(self, piece: Piece) -> Iterator[Attempt]:
        """Yield a transcode if the master is here."""

        async def transcode() -> Delivery:
            got = await self.transcode(piece.key, self.plans.plan.site, math.inf)
            self.admission.count_transcode(piece.key)
            return got

        if not piece.span and self.admission.held_master(piece.key):
            yield Attempt(transcode, Keep.ALWAYS)

    def _through(
        self, peer: str, piece: Piece, hops: int = 0, no_store: bool = False
    ) -> Step | None:
        """Return a request that a peer passes on, through at most that many more, and may keep."""
        rule = "Cache-Control: only-if-cached, no-store\r\n" if no_store else ONLY_IF_CACHED
        lines = f"{rule}{self.peer_lines}{RELAY_HEADER}: {hops}\r\n"
        return self.upstream.to_peer(peer, piece.key, lines, ORIGIN_WAIT_S)

    def _from_parent(self, piece: Piece, hops: int, no_store: bool = False) -> Iterator[Attempt]:
        """Yield the request to the parent, if there is one.

        Parents are asked not to store a pushed copy. Its fill would evict their viewers' segments,
        and leave them with whatever their children happened to fetch last.
        """
        if hops and (parents := self.plans.plan.parents):
            no_store = no_store or self.plans.is_pushed(piece)
            yield Attempt(self._through(parents[0], piece, hops - 1, no_store), Keep.ALWAYS)

    def _follow(self, way: SiteWay, piece: Piece) -> Step | Job | None:
        if not way.transcode_at:
            return self._from_home(way.source, piece)
        limit_s = self.plans.plan.max_transcode_latency_s
        return self._transcode_at(way.transcode_at, way.source, piece, limit_s)

    def _transcode_at(
        self, maker: str, source: str, piece: Piece, limit_s: float
    ) -> Step | Job | None:
        if maker == self.plans.plan.site:
            return partial(self.transcode, piece.key, source, limit_s)
        lines = f"{ONLY_IF_CACHED}{self.peer_lines}{TRANSCODE_HEADER}: {quote(source)}\r\n"
        step = self.upstream.to_peer(maker, piece.key, lines, limit_s)
        return step and step._replace(may_ask_origin=False)


def is_origin(way: SiteWay) -> bool:
    return way.source == ORIGIN and not way.transcode_at
