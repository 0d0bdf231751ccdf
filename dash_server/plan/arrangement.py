"""The arrangement of the store for new plans, which visits only the pieces that they concern."""

import asyncio
from collections.abc import Iterator
from typing import NamedTuple

from dash_server.pacing import give_way
from dash_server.plan.index import LoadedTrack, PlanIndex
from dash_server.plan.state import PlanState
from dash_server.storage.holding import HoldingTimes
from dash_server.storage.store import Store
from telcocdn.eviction.policy import Eviction


class _Terms(NamedTuple):
    """What decides the place of every piece, beside what the plans say of its track."""

    homes: object
    servers: object
    tenants: frozenset[str]
    """These and the channels have areas of their own."""
    has_holding_time: bool
    priced: object


class _Place(NamedTuple):
    """What the plans say of a track, as far as that decides the place of its pieces."""

    pinned: bool = False
    on_demand: bool = False
    tenant: str | None = None
    seed: int | None = None


_UNPLANNED = _Terms(None, frozenset(), frozenset(), False, None)


class Arranger:
    """The background work of pinning what the plans store, and evicting what has no room."""

    def __init__(self, store: Store, plans: PlanState, holding: HoldingTimes) -> None:
        self._store, self._plans, self._holding = store, plans, holding
        self._terms, self._places = _UNPLANNED, dict[LoadedTrack, _Place]()
        self._unseen: list[tuple[list[PlanIndex], _Terms]] = []
        """The plans by which pieces may have been placed since the last arrangement began."""
        self._linger = False
        self._task: asyncio.Task[None] | None = None

    def follow_plans(self, *, linger: bool | None = None) -> None:
        """Begin to follow the plans as they are now, or without `linger`, a change of the disks."""
        plans, plan = self._plans, self._plans.plan
        if linger is not None:
            self._linger = linger
            eviction = Eviction(plan.eviction, plan.half_life_s)
            policy = plans.priced.policy if plans.priced else eviction.__call__
            self._store.areas.set_limits(plans.limits(), policy, plans.priced or eviction)
        self._store.areas.is_settled = False
        self._unseen.append((plans.both(), self._current_terms()))
        if self.is_settled:
            self._task = asyncio.create_task(self._keep_up())

    @property
    def is_settled(self) -> bool:
        return not self._task or self._task.done()

    async def settled(self) -> None:
        while self._task and not self.is_settled:
            await asyncio.shield(self._task)

    async def close(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    def _current_terms(self) -> _Terms:
        plan, both = self._plans.plan, [index.plan for index in self._plans.both()]
        homes = (plan.site, plan.pool) if plan.pool and plan.pool.front else None
        servers = frozenset(
            (each.server, *((server.name, server.weight) for server in each.servers))
            for each in both
            if each.servers
        )
        tenants = frozenset(name for each in both for name in each.tenants)
        tenants |= {channel.area for channel in self._plans.channels.all}
        return _Terms(homes, servers, tenants, bool(plan.holding_s), self._plans.priced)

    async def _keep_up(self) -> None:
        store, areas = self._store, self._store.areas
        await store.opened.wait()
        while self._unseen:
            await self._in_steps(store.forget_lost_disks())
            prefixes = set[str]()
            while self._unseen:
                prefixes |= await self._changes(*self._unseen.pop(0))
            async for name, slot in store.names(prefixes):
                self._place(name, slot)
            if not self._unseen:
                await self._in_steps(areas.settle(linger=self._linger), until_news=True)
            if not self._unseen:
                await self._cut_copies()
            await store.flush()
        areas.finish_change()

    async def _changes(self, indexes: list[PlanIndex], terms: _Terms) -> set[str]:
        """Return the prefixes of the pieces that these plans place otherwise than the last did."""
        places: dict[LoadedTrack, _Place] = {}
        for index in indexes:
            is_current = index is indexes[0]
            for each in index.tracks:
                await give_way()
                known = places.get(each.loaded, _Place())
                place = _Place(
                    known.pinned or each.stored,
                    known.on_demand or (is_current and each.on_demand and terms.has_holding_time),
                    known.tenant or each.tenant,
                    each.seed if is_current and terms.homes else known.seed,
                )
                if place != _Place():
                    places[each.loaded] = place
        prefixes = {""} if terms != self._terms else set()
        for loaded in (*places, *self._places):
            await give_way()
            if (place := places.get(loaded, _Place())) != self._places.get(loaded, _Place()):
                prefixes.add(loaded.prefix)
                loaded.filled_at = loaded.filled_at if place.pinned else None
        self._terms, self._places = terms, places
        return prefixes

    def _place(self, name: str, slot: int) -> None:
        plans, areas = self._plans, self._store.areas
        if plans.priced:
            plans.priced.note_stored(slot, name)
        areas.place(slot, areas.area(plans.area_of(name)), pinned=plans.pins(name))
        self._holding.set(slot, plans.has_holding_time(name))

    async def _cut_copies(self) -> None:
        """Bring the tenants whose copies pass their limit down. The next plan's copies go last."""
        store, areas = self._store, self._store.areas
        for area in areas.overfull():
            store.lost_copies += 1
            async for name, slot in store.names():
                if area.pinned.bytes <= area.limits.total_bytes or self._unseen:
                    break
                if areas.is_in(slot, area.pinned) and not self._plans.upcoming_pins(name):
                    areas.remove(slot)
            while area.pinned.bytes > area.limits.total_bytes and not self._unseen:
                areas.remove(area.pinned.oldest)
                await give_way()
                await store.keep_pace()

    async def _in_steps(self, steps: Iterator[None], *, until_news: bool = False) -> None:
        """Take small steps. Evicting must stop for a new plan, which may pin what would go."""
        for _ in steps:
            await give_way()
            await self._store.keep_pace()
            if until_news and self._unseen:
                return
