"""What a cache keeps on its disk: what the plan pins, and an LRU area for the rest."""

import errno
import fcntl
import logging
import math
import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from dash_server.storage.disk import Disk, MemoryCache, read_header
from dash_server.storage.eviction import Area, Limits, LruQueue
from dash_server.storage.objects import Content
from telcocdn.errors import InputError

STORE_VERSION = 1

_MARKER = "telcocdn-store"
_OUR_FILE = re.compile(r"[0-9a-f]{64}(\.tmp)?")
_COMPLAIN_EVERY_S = 60

log = logging.getLogger(__name__)


class Store:
    """Holds pieces by name. Sizes count bodies alone, as plans do."""

    def __init__(self, folder: Path, capacity_bytes: float, memory_bytes: float = 0) -> None:
        self.capacity_bytes = capacity_bytes
        self.failed_writes = self.damaged_files = 0
        self.on_change: Callable[[str, bool], None] = lambda name, held: None
        self.on_withdrawal: Callable[[], None] = lambda: None
        self.folder, self.disk, self._memory = folder, Disk(folder), MemoryCache(memory_bytes)
        self._areas: dict[str | None, Area] = {None: Area(Limits(math.inf, capacity_bytes))}
        self._tenant_of: Callable[[str], str | None] = lambda name: None
        self._where: dict[str, Area] = {}
        self._quiet_until_s = 0.0
        try:
            self._claim()
            self._recover()
        except OSError as error:
            raise InputError(f"{folder}: cannot be used as a store: {error.strerror}") from None

    def close(self) -> None:
        self._lock.close()

    def __contains__(self, name: str) -> bool:
        return name in self._where

    def __iter__(self) -> Iterator[str]:
        return iter([name for area in self._areas.values() for name, _ in area.pieces()])

    @property
    def pinned_bytes(self) -> int:
        return sum(area.pinned.bytes for area in self._areas.values())

    @property
    def lru_bytes(self) -> int:
        return sum(area.lru.bytes for area in self._areas.values())

    @property
    def lingering_bytes(self) -> int:
        return sum(area.lingering.bytes for area in self._areas.values())

    @property
    def tenants(self) -> dict[str, Area]:
        return {name: area for name, area in self._areas.items() if name}

    def get(self, name: str) -> Content | None:
        """This leaves the LRU order alone, which follows a site's own viewers and not its peers."""
        if (content := self._memory.get(name)) or name not in self:
            return content
        try:
            content = self.disk.read(name)
        except (FileNotFoundError, ValueError) as error:
            log.warning("dropping the damaged copy of %s: %s", name, error)
            self.damaged_files += 1
            self._remove(name)
        except OSError as error:  # Such as too many open files, which is not this file's fault
            self._complain(f"cannot read {name}: {error.strerror}")
        else:
            self._memory.put(name, content)
        return content

    def refresh(self, name: str) -> None:
        if area := self._where.get(name):
            area.lru.refresh(name)

    def room_bytes(self, name: str, *, pinned: bool) -> float:
        """Return how large a piece of this name may be."""
        return self._room_bytes(self._area_for(name), pinned)

    def put(self, name: str, content: Content, *, pinned: bool) -> bool:
        """Keep a piece, in place of any of that name, if there is room. Say whether it is held."""
        if name in self:
            self._remove(name)
        area, size = self._area_for(name), len(content.body)
        if not 0 < size <= self._room_bytes(area, pinned):
            return False
        self._make_room(area, size, pinned)
        try:
            self.disk.write(name, content)
        except OSError as error:
            self.failed_writes += 1
            self._complain(f"cannot store {name}: {error.strerror}")
            # On a disk that is smaller than the store, the LRU area must still turn over.
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                self._evict([area.lru], size)
            return False
        self._add(area, name, size, pinned)
        area.peak_bytes = max(area.peak_bytes, area.held_bytes)
        self.on_change(name, True)
        return True

    def withdraw(self, names: Iterable[str]) -> int:
        """Remove pieces that must not be served again, and return how many were held."""
        held = [name for name in names if name in self]
        for name in held:
            self._remove(name)
        self.on_withdrawal()
        return len(held)

    def arrange(
        self,
        is_pinned: Callable[[str], bool],
        limits: Mapping[str | None, Limits],
        tenant_of: Callable[[str], str | None] = lambda name: None,
        *,
        linger: bool = False,
        stays: Callable[[str], bool] = lambda name: False,
    ) -> None:
        """Follow a new plan. What it does not pin stays only as long as the LRU area has room.

        With `linger` it stays until its room is needed, so that peers can fill from it. If a
        tenant's pinned pieces pass its limit, those for which `stays` holds go last.
        """
        before = self._areas
        self._areas, self._tenant_of = {key: Area(each) for key, each in limits.items()}, tenant_of
        for name, size in (piece for area in before.values() for piece in area.pieces()):
            self._add(self._area_for(name), name, size, is_pinned(name))
        for area in self._areas.values():
            while linger and area.lru.bytes > area.limits.lru_bytes:
                name = area.lru.oldest()
                area.lingering.add(name, area.lru.pop(name))
            self._evict([area.lru], area.lru.bytes - self._room_bytes(area, pinned=False))
            if area.held_bytes > area.limits.total_bytes:
                for name in [*filter(stays, area.pinned.sizes)]:
                    area.pinned.refresh(name)
                excess = area.held_bytes - area.limits.total_bytes
                self._evict([area.lingering, area.lru, area.pinned], excess)
        for key, area in self._areas.items():
            area.peak_bytes = max(area.held_bytes, before.get(key, area).peak_bytes)

    def _complain(self, message: str) -> None:
        if time.monotonic() >= self._quiet_until_s:
            log.warning("%s", message)
            self._quiet_until_s = time.monotonic() + _COMPLAIN_EVERY_S

    def _area_for(self, name: str) -> Area:
        return self._areas.get(self._tenant_of(name), self._areas[None])

    def _room_bytes(self, area: Area, pinned: bool) -> float:
        unpinned = area.limits.total_bytes - area.pinned.bytes
        room = min(self.capacity_bytes - self.pinned_bytes, unpinned)
        return room if pinned else min(room, area.limits.lru_bytes)

    def _make_room(self, area: Area, size: int, pinned: bool) -> None:
        if not pinned:
            self._evict([area.lru], area.lru.bytes + size - area.limits.lru_bytes)
        self._evict([area.lingering, area.lru], area.held_bytes + size - area.limits.total_bytes)
        areas = [area, *self._areas.values()]
        excess = sum(each.held_bytes for each in areas[1:]) + size - self.capacity_bytes
        self._evict([*(each.lingering for each in areas), *(each.lru for each in areas)], excess)

    def _add(self, area: Area, name: str, size: int, pinned: bool) -> None:
        (area.pinned if pinned else area.lru).add(name, size)
        self._where[name] = area

    def _remove(self, name: str) -> None:
        area = self._where.pop(name)
        for queue in area.pinned, area.lru, area.lingering:
            queue.pop(name)
        self._memory.pop(name)
        with suppress(OSError):
            Path(self.disk.path(name)).unlink()
        self.on_change(name, False)

    def _evict(self, queues: Iterable[LruQueue], excess_bytes: float) -> None:
        for queue in queues:
            while queue.sizes and excess_bytes > 0:
                excess_bytes -= queue.sizes[oldest := queue.oldest()]
                self._remove(oldest)

    def _claim(self) -> None:
        folder, marker = self.folder, self.folder / _MARKER
        folder.mkdir(parents=True, exist_ok=True)
        if not marker.exists() and any(path.name != "lost+found" for path in folder.iterdir()):
            raise InputError(f"{folder}: holds other files; give the store an empty folder")
        self._lock = marker.open("a+", errors="replace")
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise InputError(f"{folder}: another cache is using this store") from None
        self._lock.seek(0)
        version = self._lock.read(100).strip()
        if not version:
            print(f"version {STORE_VERSION}", file=self._lock, flush=True)
        elif version != f"version {STORE_VERSION}":
            self.close()
            raise InputError(f"{folder}: the store has {version!r}; upgrade telcocdn to open it")

    def _recover(self) -> None:
        """Take over what an earlier process left, oldest first, as unpinned pieces."""
        found = []
        for path in self.folder.glob("??/*"):
            if not _OUR_FILE.fullmatch(path.name):
                continue
            with path.open("rb") as file, suppress(ValueError):
                (line, name, length, *_), status = read_header(file.fileno()), path.stat()
                if Path(self.disk.path(name)) == path and len(line) + length == status.st_size:
                    found.append((status.st_mtime_ns, name, length))
                    continue
            path.unlink()
        for _, name, size in sorted(found):
            self._add(self._areas[None], name, size, pinned=False)
        self._make_room(self._areas[None], 0, pinned=False)
