"""The owner of a cache's plans, which every other part of the cache asks what they say."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from dash_server.plan.channels import Channel, Channels, KeyOf
from dash_server.plan.index import PlanIndex
from dash_server.storage.eviction import Limits
from dash_server.storage.objects import SLICE_BYTES, Content, Piece, key_of
from telcocdn.formats.http.cache_keys import split_tenant
from telcocdn.formats.site_plan import Peer, Server, SitePlan, SiteWay
from telcocdn.model.delivery import pick_way

if TYPE_CHECKING:
    from dash_server.priced.site import PricedSite

FRONT = "\n"
"""This follows a tenant's name, which cannot hold it, in the name of its front area."""


class Neighbour(NamedTuple):
    """A cache whose announcements this one follows."""

    site: str
    control_url: str
    is_sibling: bool = False


def neighbours(plan: SitePlan) -> list[Neighbour]:
    """Return each server of each peer, nearest first, and under prices the site's other servers."""
    found = [
        Neighbour(peer.name, url)
        for peer in plan.peers
        for url in [server.control_url for server in peer.servers] or [peer.control_url]
    ]
    others = [server for server in plan.servers if plan.prices and server.name != plan.server]
    return found + [Neighbour(plan.site, server.control_url, True) for server in others]


class PlanState:
    """The plan in force at this cache, and the next plan while it is being prepared."""

    def __init__(self, key_of: KeyOf) -> None:
        self.key_of, self.channels = key_of, Channels()
        self._current = self._unplanned = PlanIndex(SitePlan(site="telcocdn"))
        self._upcoming: PlanIndex | None = None
        self.priced: PricedSite | None = None
        """Set while the plan in force has prices."""

    @property
    def current(self) -> PlanIndex:
        return self._current

    @property
    def upcoming(self) -> PlanIndex | None:
        return self._upcoming

    @property
    def plan(self) -> SitePlan:
        """The plan in force, as the controller sent it."""
        return self._current.plan

    @property
    def is_planned(self) -> bool:
        return self._current is not self._unplanned

    def prepare(self, index: PlanIndex) -> None:
        self._upcoming = index

    def activate(self, index: PlanIndex) -> None:
        self.channels.follow(index.plan.channels, self.key_of)
        self._current, self._upcoming = index, None

    def abandon_upcoming(self) -> PlanIndex | None:
        """Forget the next plan, and return it if there was one."""
        abandoned, self._upcoming = self._upcoming, None
        return abandoned

    def both(self) -> list[PlanIndex]:
        return [self._current, self._upcoming] if self._upcoming else [self._current]

    def pins(self, name: str) -> bool:
        """Say whether the plan in force or the next one stores a piece here."""
        is_copy = self._current.is_stored(key_of(name)) or self.upcoming_pins(name)
        return is_copy or bool(self.channels.all and self.channel(name))

    def channel(self, name: str) -> Channel | None:
        """Return the channel of a piece that is no video's."""
        if not self.channels.all or not (channel := self.channels.find(name)):
            return None
        return None if self.names(key_of(name)) else channel

    def names(self, key: str) -> bool:
        """Say whether an object is part of a video in either plan."""
        current, upcoming = self._current, self._upcoming
        if current.find(key) or key in current.resident:
            return True
        return bool(upcoming and (upcoming.find(key) or key in upcoming.resident))

    def lifetime_s(self, key: str) -> float:
        """Return how long the plan takes an object to stay fresh, or 0 if it does not know it."""
        if self.names(key):
            return math.inf
        return channel.lifetime_s(key) if (channel := self.channel(key)) else 0

    def is_steered(self, key: str) -> bool:
        """Say whether viewers start from a manifest, which they may ask for with any query."""
        path, channel = key.partition("?")[0], self.channel(key)
        is_channels = bool(channel and path in channel.manifests)
        return is_channels or self._current.is_steered(key) or self._current.is_steered(path)

    def upcoming_pins(self, name: str) -> bool:
        return bool(self._upcoming and self._upcoming.is_stored(key_of(name)))

    def is_pushed(self, piece: Piece) -> bool:
        """Say whether the plan in force has this site prefetch a piece."""
        found = self._current.find(piece.key)
        return bool(found and found[0].stored and not found[0].on_demand)

    def has_holding_time(self, name: str) -> bool:
        """Say whether a piece is to be dropped when the plan's holding time has passed."""
        found = self.plan.holding_s and self._current.find(key_of(name))
        return bool(found and found[0].on_demand)

    def tenant_of(self, name: str) -> str | None:
        """Return a piece's tenant. A query that a player adds does not change the tenant."""
        key = key_of(name)
        for index in self.both():
            if index.plan.tenants and (
                found := index.find(key) or index.find(key.partition("?")[0])
            ):
                return found[0].tenant
        return owner if (owner := split_tenant(key)[0]) in self.plan.tenants else None

    def is_home(self, name: str) -> bool:
        """Say whether a piece is this site's to keep. In a pool, only its share of them is."""
        return self._current.home_of(name) == self.plan.site

    def rank(self, servers: Sequence[Server], key: str) -> list[Server]:
        """Order a site's servers for an object, which only the next plan may know."""
        knowing = (index for index in self.both() if index.find(key))
        return next(knowing, self._current).rank(servers, key)

    def area_of(self, name: str) -> str | None:
        """Return the area for a piece: its channel's, its tenant's, or the front of that."""
        if self.channels.all and (channel := self.channel(name)):
            return channel.area
        tenant, pool = self.tenant_of(name), self.plan.pool
        return (
            f"{tenant or ''}{FRONT}" if pool and pool.front and not self.is_home(name) else tenant
        )

    def limits(self) -> dict[str | None, Limits]:
        """Return each area's limits. Under None are those for the objects that have no tenant.

        Until the next plan is in force, a tenant has the lesser of its two quotas. So no site takes
        a part of a lease before another has given it up.
        """
        coming = self._upcoming.plan.tenants if self._upcoming else {}
        limits: dict[str | None, Limits] = {None: Limits(math.inf, self.plan.lru_bytes)}
        for name, quota in (coming | self.plan.tenants).items():
            total_bytes = min(quota.total_bytes, coming.get(name, quota).total_bytes)
            limits[name] = Limits(total_bytes, quota.lru_bytes)
        share = (self._current if self.is_planned else self._upcoming or self._current).share
        limits = {name: Limits(*(each * share for each in whole)) for name, whole in limits.items()}
        if front := self.plan.pool and self.plan.pool.front:
            for tenant, whole in [*limits.items()]:
                limits[tenant] = Limits(*(each * (1 - front) for each in whole))
                limits[f"{tenant or ''}{FRONT}"] = Limits(*(each * front for each in whole))
        # All of a channel's room at each server, since the hash spreads few segments unevenly.
        return limits | {each.area: Limits(each.plan.room_bytes, 0) for each in self.channels.all}

    def ways(self, piece: Piece) -> Sequence[SiteWay]:
        """Return the plan's ways for a piece, starting with the one whose turn it is."""
        if not (found := self._current.find(piece.key)) or not (ways := found[0].ways):
            return []
        position = found[1] + (piece.span[0] // SLICE_BYTES if piece.span else 0)
        first = pick_way([way.share for way in ways], position)
        return [*ways[first:], *ways[:first]]

    def peers(self) -> dict[str, Peer]:
        return {peer.name: peer for index in self.both() for peer in index.plan.peers}

    def neighbours(self) -> list[Neighbour]:
        """Return the servers whose holdings this cache must follow."""
        return next((neighbours(index.plan) for index in self.both() if index.plan.cooperative), [])

    def forget_resident(self, matches: Callable[[str], bool]) -> None:
        """Drop both plans' manifests and init segments whose keys match."""
        self.channels.forget(matches)
        for index in self.both():
            for key in filter(matches, index.resident):
                index.set_resident(key, None)

    def resident(self, key: str) -> Content | None:
        """Return a manifest or an init segment of the plan in force, if it is in memory."""
        return self._current.resident.get(key) or self.channels.manifests.get(key)
