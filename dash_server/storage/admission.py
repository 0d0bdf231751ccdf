"""What a cache holds under its plans: looking it up, keeping it, and purging it."""

import math
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator

from dash_server.plan.index import PlanIndex
from dash_server.storage.eviction import Limits
from dash_server.storage.objects import SLICE_BYTES, Content, Piece, key_of, suffix_of
from dash_server.storage.store import Store
from telcocdn.formats.site_plan import SitePlan

# A manifest may be live or be replaced, so one that states no lifetime gets this one.
MANIFEST_LIFETIME_S = 1.0
# For this long after a purge, which peers get at about the same time, their copies are not taken.
QUARANTINE_S = 10.0

# A purge must find the segments of a manifest that has since been replaced or removed.
_REMEMBERED_BYTES = 32 * 10**6


class Admission:
    def __init__(self, store: Store) -> None:
        self.store = store
        self.planned = PlanIndex(SitePlan(site="telcocdn"))
        self.upcoming: PlanIndex | None = None
        """The plan that is being prepared."""
        self.on_new_manifest: Callable[[], None] = lambda: None
        self._purges: list[tuple[float, Callable[[str], bool]]] = []
        self._manifests: OrderedDict[tuple[str, bytes], None] = OrderedDict()
        self._manifest_bytes = 0
        self._kept_at_s: OrderedDict[str, float] = OrderedDict()
        """The pieces that a holding time applies to, oldest first."""

    def keeps(self, name: str) -> bool:
        """Say whether the plan in force or the next one stores a piece here."""
        key = key_of(name)
        return self.planned.is_stored(key) or bool(self.upcoming and self.upcoming.is_stored(key))

    def tenant_of(self, name: str) -> str | None:
        """A query that a player adds makes another object, of the same tenant."""
        key = key_of(name)
        for planned in self.planned, self.upcoming:
            if planned and planned.plan.tenants:
                found = planned.find(key) or planned.find(key.partition("?")[0])
                if found:
                    return found[0].tenant
        return None

    def arrange(self, *, linger: bool) -> None:
        """Make the store follow the plans.

        Until the next plan is in force, a tenant has the lesser of its two quotas. So no site takes
        a part of a lease before another has given it up.
        """
        plan, upcoming = self.planned.plan, self.upcoming
        coming = upcoming.plan.tenants if upcoming else {}
        limits: dict[str | None, Limits] = {None: Limits(math.inf, plan.lru_bytes)}
        for name, quota in (coming | plan.tenants).items():
            total_bytes = min(quota.total_bytes, coming.get(name, quota).total_bytes)
            limits[name] = Limits(total_bytes, quota.lru_bytes)
        self.store.arrange(
            self.keeps,
            limits,
            self.tenant_of,
            linger=linger,
            stays=lambda name: bool(upcoming and upcoming.is_stored(key_of(name))),
        )
        before, now_s = self._kept_at_s, time.monotonic()
        timed = [(name, before.get(name, now_s)) for name in self.store if self._is_timed(name)]
        self._kept_at_s = OrderedDict(sorted(timed, key=lambda each: each[1]))

    def _is_timed(self, name: str) -> bool:
        found = self.planned.plan.holding_s and self.planned.find(key_of(name))
        return bool(found and found[0].on_demand)

    def expire(self) -> None:
        """Drop the pieces whose holding time has passed."""
        kept, over = self._kept_at_s, []
        since_s = time.monotonic() - (self.planned.plan.holding_s or math.inf)
        while kept and next(iter(kept.values())) <= since_s:
            over.append(kept.popitem(last=False)[0])
        if over:
            self.store.withdraw(over)

    def has(self, piece: Piece) -> bool:
        return piece.key in self.store or piece.name in self.store

    def held(self, piece: Piece) -> Content | None:
        """Return what covers the piece, fresh or not."""
        whole = self.planned.resident.get(piece.key) or self.store.get(piece.key)
        return whole or (self.store.get(piece.name) if piece.span else None)

    def keep(self, key: str, content: Content) -> None:
        metadata, resident = content.metadata, self.planned.resident
        if not (name := content.name(key)):
            return
        if not metadata.may_be_stored:
            if not metadata.transcoded:
                self.forget(key, metadata.size)
        elif name in resident:
            before, resident[key] = resident[key], content
            if before and before.metadata.is_manifest:
                self._remember(key, before.body)
            if key in self.planned.manifests and before and before.body != content.body:
                self.on_new_manifest()
        else:
            if metadata.is_manifest and metadata.lifetime_s is None:
                content = content._replace(
                    metadata=metadata._replace(lifetime_s=MANIFEST_LIFETIME_S)
                )
            if metadata.is_manifest:
                self._remember(key, content.body)
            other = name != key and self._any_slice(key, metadata.size)
            if other and other.metadata.version != metadata.version:
                self.forget(key, max(other.metadata.size or 0, metadata.size or 0))
            elif name != key and key in self.store:
                self.forget(key, 0)
            if name not in self.store and self._is_timed(name):
                self._kept_at_s.pop(name, None)
                self._kept_at_s[name] = time.monotonic()
            self.store.put(name, content, pinned=self.keeps(key))

    def _any_slice(self, key: str, size: int | None) -> Content | None:
        held = (name for name in _slice_names(key, size) if name in self.store)
        return next(map(self.store.get, held), None)

    def _remember(self, key: str, manifest: bytes) -> None:
        if b'type="dynamic"' in manifest or (key, manifest) in self._manifests:
            return
        self._manifests[key, manifest] = None
        self._manifest_bytes += len(key) + len(manifest)
        while self._manifest_bytes > _REMEMBERED_BYTES:
            del self._manifests[oldest := next(iter(self._manifests))]
            self._manifest_bytes -= sum(map(len, oldest))

    def versions(self, key: str) -> list[bytes]:
        """Return what a manifest says, and what it said lately, with any query."""
        path, held = key.partition("?")[0], self.held(Piece(key))
        earlier = [body for each, body in self._manifests if each.partition("?")[0] == path]
        return [*earlier, *([held.body] if held else [])]

    def has_folder_to_itself(self, key: str) -> bool:
        """Say whether no other manifest is known in a manifest's folder, or below it."""
        path = key.partition("?")[0]
        folder = path[: path.rindex("/") + 1]
        known = {*self.planned.manifests, *(each for each, _ in self._manifests)}
        known |= {name for name in self.store if suffix_of(name) == "mpd"}
        inside = {each.partition("?")[0] for each in known if each.startswith(folder)}
        return folder != "/" and inside <= {path}

    def forget(self, key: str, size: int | None) -> None:
        """Drop an object that the origin has changed or removed."""
        if key in self.planned.resident:
            self.planned.resident[key] = None
        names = [key, *_slice_names(key, size)]
        if any(name in self.store for name in names):
            self.store.withdraw(names)

    def purge(self, matches: Callable[[str], bool]) -> int:
        """Drop the objects whose keys match, and return the number of pieces."""
        now_s = time.monotonic()
        self._purges = [each for each in self._purges if each[0] > now_s]
        self._purges.append((now_s + QUARANTINE_S, matches))
        for planned in filter(None, [self.planned, self.upcoming]):
            planned.resident |= dict.fromkeys(filter(matches, planned.resident))
        return self.store.withdraw(name for name in self.store if matches(key_of(name)))

    def distrusts_peers(self, key: str) -> bool:
        now_s = time.monotonic()
        return any(now_s < until_s and matches(key) for until_s, matches in self._purges)


def _slice_names(key: str, size: int | None) -> Iterator[str]:
    offsets = range(0, min(size or 0, 10**12), SLICE_BYTES)
    return (Piece.slice_at(key, offset).name for offset in offsets)
