"""Cache admission: which responses are stored, in which area, and for how long."""

import math
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Iterator

from dash_server.plan.state import FRONT, PlanState
from dash_server.storage.objects import SLICE_BYTES, Content, Piece
from dash_server.storage.purge import ManifestHistory
from dash_server.storage.store import Store
from telcocdn.eviction.policy import Eviction
from telcocdn.model.delivery import DERIVABLE_WEIGHT

# A manifest may be live or be replaced, so one that states no lifetime gets this one.
MANIFEST_LIFETIME_S = 1.0

_MOST_HITS_AT_ONCE = 8


class Admission:
    """The gate to the store, which applies the plan and the origin's directives to each response.

    `on_new_manifest` is called when the origin has changed a manifest of the plan in force.
    """

    def __init__(
        self,
        store: Store,
        plans: PlanState,
        history: ManifestHistory,
        clock: Callable[[], float],
        on_new_manifest: Callable[[], None],
    ) -> None:
        self._store, self._plans, self._history = store, plans, history
        self._clock, self._on_new_manifest = clock, on_new_manifest
        self._admitted_at_s: OrderedDict[str, float] = OrderedDict()
        """The pieces that a holding time applies to, oldest first."""

    def follow_plans(self, *, linger: bool) -> None:
        """Pin what the plans store, and evict what their limits leave no room for."""
        plans, plan = self._plans, self._plans.plan
        eviction = Eviction(plan.eviction, plan.half_life_s)
        self._store.areas.arrange(
            plans.pins,
            plans.limits(),
            plans.area_of,
            linger=linger,
            stays=plans.upcoming_pins,
            policy=plans.priced.policy if plans.priced else eviction.__call__,
            policy_id=plans.priced or eviction,
        )
        before, now_s = self._admitted_at_s, self._clock()
        timed = [(n, before.get(n, now_s)) for n in self._store if plans.has_holding_time(n)]
        self._admitted_at_s = OrderedDict(sorted(timed, key=lambda each: each[1]))

    def expire(self) -> None:
        """Drop the pieces whose holding time has passed."""
        timed, expired = self._admitted_at_s, []
        since_s = self._clock() - (self._plans.plan.holding_s or math.inf)
        while timed and next(iter(timed.values())) <= since_s:
            expired.append(timed.popitem(last=False)[0])
        if expired:
            self._store.withdraw(expired)

    def bytes_by_tenant(self) -> dict[str, Counter[str]]:
        """Return each tenant's `held_bytes` and `peak_bytes`, with those of its front area."""
        tenants = defaultdict[str, Counter[str]](Counter)
        for name, area in self._store.areas.tenants.items():
            if tenant := name.removesuffix(FRONT):
                tenants[tenant].update(held_bytes=area.held_bytes, peak_bytes=area.peak_bytes)
        return tenants

    def would_admit_slice(self, piece: Piece) -> bool:
        plans, areas, name = self._plans, self._store.areas, piece.name
        if plans.pins(piece.key) or name in areas:
            return True
        if areas.room_bytes(name, pinned=False) < SLICE_BYTES:
            return False
        if plans.priced:  # Unlike other policies, it does not take the question for a request.
            return areas.admit(name, SLICE_BYTES)
        return not plans.plan.pool or plans.plan.pool.front > 0 or plans.is_home(name)

    def lookup(self, piece: Piece) -> Content | None:
        """Return the stored content that covers a piece, fresh or not."""
        whole = self._plans.resident(piece.key) or self._store.get(piece.key)
        return whole or (self._store.get(piece.name) if piece.span else None)

    def admit(self, key: str, content: Content) -> None:
        """Store a response, if it is a whole object or a whole slice and may be stored."""
        if not (name := content.name(key)):
            return
        plan, weight = self._plans.plan, 1.0
        if content.metadata.transcoded and (plan.pool or plan.prices) and not self._plans.pins(key):
            content = content._replace(metadata=content.metadata.as_copy_of_transcode())
            weight = DERIVABLE_WEIGHT if self._plans.is_home(name) else 1.0
        if not content.metadata.may_be_stored:
            if not content.metadata.transcoded:
                self.invalidate(key, content.metadata.size)
        elif name in self._plans.current.resident:
            self._replace_resident(key, content)
        else:
            self._put(key, name, content, weight)

    def count_hits(self, name: str, hits: int) -> None:
        """Tell the eviction policy of requests for a piece, which is now the most recently used."""
        areas = self._store.areas
        derivable = hits and self._plans.plan.pool and self.held_master(name)
        areas.refresh(name, 0)
        for _ in range(min(hits, _MOST_HITS_AT_ONCE)):
            weight = max(hits / _MOST_HITS_AT_ONCE, 1)
            areas.refresh(name, weight * (DERIVABLE_WEIGHT if derivable else 1))

    def count_transcode(self, key: str) -> None:
        """Count a segment that its home has made as part of a request for the master."""
        found, master = self._plans.current.find(key), self.held_master(key)
        if master and found and found[0].master:
            share = found[0].track.bitrate_bps / max(found[0].master.bitrate_bps, 1)
            self._store.areas.refresh(master, share)

    def held_master(self, key: str) -> str | None:
        """Return the key of the master, if this site is a segment's home and can make it."""
        found = self._plans.current.find(key)
        master = found and found[0].master_key(found[1])
        return master if master and master in self._store and self._plans.is_home(key) else None

    def invalidate(self, key: str, size: int | None) -> None:
        """Drop an object that the origin has changed or removed, with its slices."""
        if key in self._plans.current.resident:
            self._plans.current.set_resident(key, None)
        names = [key, *_slice_names(key, size)]
        if any(name in self._store for name in names):
            self._store.withdraw(names)

    def _replace_resident(self, key: str, content: Content) -> None:
        index, before = self._plans.current, self._plans.resident(key)
        index.set_resident(key, content)
        if before and before.metadata.is_manifest:
            self._history.add(key, before.body)
        if key in index.manifests and before and before.body != content.body:
            self._on_new_manifest()

    def _put(self, key: str, name: str, content: Content, weight: float) -> None:
        metadata = content.metadata
        if metadata.is_manifest:
            self._history.add(key, content.body)
            if metadata.lifetime_s is None:
                brief = metadata._replace(lifetime_s=MANIFEST_LIFETIME_S)
                content = content._replace(metadata=brief)
        # Slices of two versions of an object must never be held together.
        other = name != key and self._any_slice(key, metadata.size)
        if other and other.metadata.version != metadata.version:
            self.invalidate(key, max(other.metadata.size or 0, metadata.size or 0))
        elif name != key and key in self._store:
            self.invalidate(key, 0)
        if name not in self._store and self._plans.has_holding_time(name):
            self._admitted_at_s.pop(name, None)
            self._admitted_at_s[name] = self._clock()
        self._store.put(name, content, pinned=self._plans.pins(key), weight=weight)

    def _any_slice(self, key: str, size: int | None) -> Content | None:
        held = (name for name in _slice_names(key, size) if name in self._store)
        return next(map(self._store.get, held), None)


def _slice_names(key: str, size: int | None) -> Iterator[str]:
    offsets = range(0, min(size or 0, 10**12), SLICE_BYTES)
    return (Piece.slice_at(key, offset).name for offset in offsets)
