"""Cache admission: which responses are stored, and in which area."""

from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress

from dash_server.delivery.messages import Outcome
from dash_server.pacing import give_way
from dash_server.plan.channels import LIVE
from dash_server.plan.state import FRONT, PlanState
from dash_server.storage.holding import HoldingTimes
from dash_server.storage.layout import NO_DISK
from dash_server.storage.objects import SLICE_BYTES, Body, Content, Metadata, Piece, stored_name
from dash_server.storage.purge import ManifestHistory
from dash_server.storage.reader import OpenFile, Reader
from dash_server.storage.store import Store, Writing
from telcocdn.model.delivery import DERIVABLE_WEIGHT

_MOST_HITS_AT_ONCE = 8
_MOST_SLICES = 10**6
_REMEMBERED_OBJECTS = 4096


class Admission:
    """The gate to the store, which applies the plan and the origin's directives to each response.

    `on_manifest` is told of a manifest of the plan in force that the origin has changed or removed,
    and whether there is a new one.
    """

    def __init__(
        self,
        store: Store,
        reader: Reader,
        plans: PlanState,
        history: ManifestHistory,
        holding: HoldingTimes,
        on_manifest: Callable[[str, bool], None],
    ) -> None:
        self._store, self._reader, self._plans, self._history = store, reader, plans, history
        self._holding, self._on_manifest = holding, on_manifest
        self._sliced: OrderedDict[str, Metadata] = OrderedDict()
        """The version of which slices were last stored, for the latest objects."""

    def bytes_by_tenant(self) -> dict[str, Counter[str]]:
        """Return each tenant's `held_bytes` and `peak_bytes`, with those of its front area."""
        tenants = defaultdict[str, Counter[str]](Counter)
        for name, area in self._store.areas.tenants.items():
            if not name.startswith(LIVE) and (tenant := name.removesuffix(FRONT)):
                tenants[tenant].update(held_bytes=area.held_bytes, peak_bytes=area.peak_bytes)
        return tenants

    def would_admit_slice(self, piece: Piece) -> bool:
        plans, store, name = self._plans, self._store, piece.name
        if plans.pins(piece.key) or name in store:
            return True
        area = store.areas.area(plans.area_of(name))
        if store.areas.room_bytes(area, pinned=False) < SLICE_BYTES:
            return False
        if plans.priced:  # Unlike other policies, it does not take the question for a request.
            return store.would_admit(name, SLICE_BYTES, area)
        return not plans.plan.pool or plans.plan.pool.front > 0 or plans.is_home(name)

    async def file_of(self, name: str) -> OpenFile | None:
        if (disk := await self._store.locate(name)) != NO_DISK:
            with suppress(OSError, ValueError):
                return await self._reader.open(name, disk)
        return None

    async def compare_slices(self, key: str, outcome: Outcome) -> None:
        """Before a slice is admitted, drop the slices of any other version of its object."""
        metadata = outcome.metadata
        if outcome.length == metadata.size or not metadata.may_be_stored:
            return
        other = self._sliced.get(key)
        for name in () if other else _slice_names(key, metadata.size):
            await give_way()
            if name in self._store and (file := await self.file_of(name)):
                other = file.metadata
                break
        if (other := self._sliced.pop(key, other)) and other.version != metadata.version:
            self.invalidate(key, max(other.size or 0, metadata.size or 0))
        self._sliced[key] = metadata
        if len(self._sliced) > _REMEMBERED_OBJECTS:
            self._sliced.popitem(last=False)

    def admit(self, key: str, outcome: Outcome) -> tuple[Writing, Metadata] | None:
        """Make room for a response, if it is a whole object or a whole slice and may be stored."""
        plans, plan, metadata, weight = self._plans, self._plans.plan, outcome.metadata, 1.0
        if not (name := stored_name(key, metadata.size, outcome.offset, outcome.length)):
            return None
        if metadata.transcoded and (plan.pool or plan.prices) and not plans.pins(key):
            metadata = metadata.as_copy_of_transcode()
            weight = DERIVABLE_WEIGHT if plans.is_home(name) else 1.0
        if metadata.status != 200 and (plans.names(key) or not metadata.is_storable):
            return None
        if not metadata.may_be_stored:
            plans.channels.drop(key)
            is_held = key in plans.current.resident or key in self._store or name in self._store
            if is_held and not metadata.transcoded:
                self.invalidate(key, metadata.size)
            return None
        if metadata.own_lines:
            metadata = metadata._replace(own_lines="")
        if name in plans.current.resident:
            if outcome.body:
                self._replace_resident(key, Content(Body(bytes(outcome.body)), metadata))
            return None
        channel = plans.channel(key)
        if metadata.is_manifest and name == key:
            text = bytes(outcome.body or b"")
            if channel:
                self._store.withdraw([key])
                plans.channels.keep(key, Content(Body(text), metadata))
                return None
            self._history.add(key, text)
        if name != key and key in self._store:
            self.invalidate(key, 0)
        elif name == key and outcome.length > SLICE_BYTES:
            self._store.withdraw(_slice_names(key, outcome.length))
        store, area = self._store, self._store.areas.area(plans.area_of(name))
        if channel and name not in store:
            store.areas.retire_oldest(outcome.length, area)
        writing = store.reserve(name, outcome.length, area, pinned=plans.pins(key), weight=weight)
        if writing and plans.has_holding_time(name):
            self._holding.set(store.slot(name), True)
        return (writing, metadata) if writing else None

    def count_hits(self, name: str, hits: int) -> None:
        """Tell the eviction policy of requests for a piece, which is now the most recently used."""
        if not (slot := self._store.slot(name)):
            return
        areas = self._store.areas
        areas.refresh(slot, 0)
        if hits and areas.has_policy(slot):
            weight = max(hits / _MOST_HITS_AT_ONCE, 1)
            if self._plans.plan.pool and self.held_master(name):
                weight *= DERIVABLE_WEIGHT
            for _ in range(min(hits, _MOST_HITS_AT_ONCE)):
                areas.refresh(slot, weight)

    def count_transcode(self, key: str) -> None:
        """Count a segment that its home has made as part of a request for the master."""
        found, master = self._plans.current.find(key), self.held_master(key)
        if master and found and found[0].master:
            share = found[0].track.bitrate_bps / max(found[0].master.bitrate_bps, 1)
            self._store.areas.refresh(self._store.slot(master), share)

    def held_master(self, key: str) -> str | None:
        """Return the key of the master, if this site is a segment's home and can make it."""
        found = self._plans.current.find(key)
        master = found and found[0].master_key(found[1])
        return master if master and master in self._store and self._plans.is_home(key) else None

    def invalidate(self, key: str, size: int | None) -> None:
        """Drop an object that the origin has changed or removed, with its slices."""
        if key in self._plans.current.resident:
            self._plans.current.set_resident(key, None)
            self._on_manifest(key, False)
        self._plans.channels.drop(key)
        self._sliced.pop(key, None)
        self._store.withdraw([key, *_slice_names(key, size)])

    async def invalidate_now(self, key: str) -> None:
        """Drop an object of any size, and wait until its files have gone."""
        self.invalidate(key, 0)
        if self._store.opened.is_set():
            await self._store.purge([f"{key}#"], key.__eq__)

    def _replace_resident(self, key: str, content: Content) -> None:
        index, text = self._plans.current, bytes(content.body)
        if before := index.as_read(key):
            if bytes(before.body) == text:
                content = content._replace(body=before.body)
            else:
                self._history.add(key, bytes(before.body))
                self._on_manifest(key, bool(index.resident[key]))
        index.set_resident(key, content)


def _slice_names(key: str, size: int | None) -> Iterator[str]:
    return (
        f"{key}#{number}" for number in range(min(-(-(size or 0) // SLICE_BYTES), _MOST_SLICES))
    )
