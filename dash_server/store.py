"""What a cache keeps on its disk: what the plan pins, and an LRU area for the rest."""

import errno
import fcntl
import logging
import re
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from dash_server.content import Content
from dash_server.files import Files, Memory, read_header
from telcocdn.errors import InputError

STORE_VERSION = 1

_MARKER = "telcocdn-store"
_OUR_FILE = re.compile(r"[0-9a-f]{64}(\.tmp)?")
_COMPLAIN_EVERY_S = 60

log = logging.getLogger(__name__)


class Store:
    """Holds pieces by name. Sizes count bodies alone, as plans do."""

    def __init__(self, folder: Path, capacity_bytes: float, memory_bytes: float = 0) -> None:
        self.capacity_bytes = self._lru_limit = capacity_bytes
        self.pinned_bytes = self.lru_bytes = self.lingering_bytes = 0
        self.failed_writes = self.damaged_files = 0
        self.on_change: Callable[[str, bool], None] = lambda name, held: None
        self.on_withdrawal: Callable[[], None] = lambda: None
        self.folder, self.files, self._memory = folder, Files(folder), Memory(memory_bytes)
        self._pinned: dict[str, int] = {}
        self._lru: OrderedDict[str, int] = OrderedDict()
        self._lingering: OrderedDict[str, int] = OrderedDict()
        self._quiet_until_s = 0.0
        try:
            self._claim()
            self._recover()
        except OSError as error:
            raise InputError(f"{folder}: cannot be used as a store: {error.strerror}") from None

    def close(self) -> None:
        self._lock.close()

    def __contains__(self, name: str) -> bool:
        return name in self._pinned or name in self._lru or name in self._lingering

    def __iter__(self) -> Iterator[str]:
        return iter([*self._pinned, *self._lru, *self._lingering])

    def get(self, name: str) -> Content | None:
        """This leaves the LRU order alone, which follows a site's own viewers and not its peers."""
        if (content := self._memory.get(name)) or name not in self:
            return content
        try:
            content = self.files.read(name)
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
        if name in self._lru:
            self._lru.move_to_end(name)

    @property
    def lru_room_bytes(self) -> float:
        return min(self.capacity_bytes - self.pinned_bytes, self._lru_limit)

    def put(self, name: str, content: Content, *, pinned: bool) -> bool:
        """Keep a piece, in place of any of that name, if there is room. Say whether it is held."""
        if name in self:
            self._remove(name)
        size, unpinned = len(content.body), self.capacity_bytes - self.pinned_bytes
        room = unpinned if pinned else self.lru_room_bytes
        if not 0 < size <= room:
            return False
        self._evict(room - size)
        while self._lingering and self.lingering_bytes + self.lru_bytes + size > unpinned:
            self._remove(next(iter(self._lingering)))
        try:
            self.files.write(name, content)
        except OSError as error:
            self.failed_writes += 1
            self._complain(f"cannot store {name}: {error.strerror}")
            # On a disk that is smaller than the store, the LRU area must still turn over.
            self._evict(self.lru_bytes - size * (error.errno in (errno.ENOSPC, errno.EDQUOT)))
            return False
        self._add(name, size, pinned)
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
        self, is_pinned: Callable[[str], bool], lru_bytes: float, *, linger: bool = False
    ) -> None:
        """Follow a new plan. What it does not pin stays only as long as the LRU area has room.

        With `linger` it stays until its room is needed, so that peers can fill from it.
        """
        held = [*self._lingering.items(), *self._pinned.items(), *self._lru.items()]
        self._pinned, self._lru, self._lingering = {}, OrderedDict(), OrderedDict()
        self.pinned_bytes = self.lru_bytes = self.lingering_bytes = 0
        self._lru_limit = lru_bytes
        for name, size in held:
            self._add(name, size, is_pinned(name))
        while linger and self.lru_bytes > lru_bytes:
            name, size = self._lru.popitem(last=False)
            self._lingering[name] = size
            self.lru_bytes -= size
            self.lingering_bytes += size
        self._evict(min(lru_bytes, self.capacity_bytes - self.pinned_bytes))

    def _complain(self, message: str) -> None:
        if time.monotonic() >= self._quiet_until_s:
            log.warning("%s", message)
            self._quiet_until_s = time.monotonic() + _COMPLAIN_EVERY_S

    def _add(self, name: str, size: int, pinned: bool) -> None:
        if pinned:
            self._pinned[name] = size
            self.pinned_bytes += size
        else:
            self._lru[name] = size
            self.lru_bytes += size

    def _remove(self, name: str) -> None:
        self.pinned_bytes -= self._pinned.pop(name, 0)
        self.lru_bytes -= self._lru.pop(name, 0)
        self.lingering_bytes -= self._lingering.pop(name, 0)
        self._memory.pop(name)
        with suppress(OSError):
            Path(self.files.path(name)).unlink()
        self.on_change(name, False)

    def _evict(self, down_to_bytes: float) -> None:
        while self._lru and self.lru_bytes > down_to_bytes:
            self._remove(next(iter(self._lru)))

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
                if Path(self.files.path(name)) == path and len(line) + length == status.st_size:
                    found.append((status.st_mtime_ns, name, length))
                    continue
            path.unlink()
        for _, name, size in sorted(found):
            self._add(name, size, pinned=False)
        self._evict(self.capacity_bytes)
