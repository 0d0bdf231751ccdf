"""A cache's store: the folder that holds its objects, which survives a restart."""

import errno
import fcntl
import logging
import re
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from dash_server.storage.disk import Disk, MemoryCache, read_header
from dash_server.storage.eviction import Areas
from dash_server.storage.objects import Content, Piece
from telcocdn.errors import InputError

STORE_VERSION = 1

_MARKER = "telcocdn-store"
_OUR_FILE = re.compile(r"[0-9a-f]{64}(\.tmp)?")
_WARN_EVERY_S = 60

log = logging.getLogger(__name__)


class Store:
    """The pieces that a cache holds, by name. Sizes count bodies alone, as plans do.

    `on_change` is told of each piece that comes or goes, and `on_withdrawal` whenever pieces must
    not be served again. `clock` gives the time by which an eviction policy ages requests.
    """

    def __init__(
        self,
        folder: Path,
        capacity_bytes: float,
        memory_bytes: float = 0,
        on_change: Callable[[str, bool], None] = lambda name, held: None,
        on_withdrawal: Callable[[], None] = lambda: None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.folder, self.capacity_bytes = folder, capacity_bytes
        self.disk, self.areas = Disk(folder), Areas(capacity_bytes, self._delete, clock)
        self.failed_writes = self.damaged_files = 0
        self._memory = MemoryCache(memory_bytes)
        self._on_change, self._on_withdrawal = on_change, on_withdrawal
        self._quiet_until_s = 0.0
        try:
            self._lock_folder()
            self._recover()
        except OSError as error:
            raise InputError(f"{folder}: cannot be used as a store: {error.strerror}") from None

    def close(self) -> None:
        self._lock.close()

    def __contains__(self, name: str) -> bool:
        return name in self.areas

    def __iter__(self) -> Iterator[str]:
        return iter(self.areas)

    def covers(self, piece: Piece) -> bool:
        return piece.key in self or piece.name in self

    def get(self, name: str) -> Content | None:
        """Read a piece. This is no hit for the eviction policy: `Areas.refresh` reports those."""
        if (content := self._memory.get(name)) or name not in self:
            return content
        try:
            content = self.disk.read(name)
        except (FileNotFoundError, ValueError) as error:
            log.warning("dropping the damaged copy of %s: %s", name, error)
            self.damaged_files += 1
            self.areas.remove(name)
        except OSError as error:  # Such as too many open files, which is not this file's fault
            self._warn_rarely(f"cannot read {name}: {error.strerror}")
        else:
            self._memory.put(name, content)
        return content

    def put(self, name: str, content: Content, *, pinned: bool, weight: float = 1) -> bool:
        """Keep a piece, in place of any of that name, and say whether it is held.

        An unpinned piece counts as a request of that weight, and the policy may decline it.
        """
        if name in self:
            self.areas.remove(name)
        if not 0 < (size := len(content.body)) <= self.areas.room_bytes(name, pinned=pinned):
            return False
        if not (pinned or self.areas.admit(name, size, weight)):
            return False
        self.areas.make_room(name, size, pinned=pinned)
        try:
            self.disk.write(name, content)
        except OSError as error:
            self.failed_writes += 1
            self._warn_rarely(f"cannot store {name}: {error.strerror}")
            # On a disk that is smaller than the store, the LRU area must still turn over.
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                self.areas.free(name, size)
            return False
        self.areas.add(name, size, pinned=pinned)
        self._on_change(name, True)
        return True

    def withdraw(self, names: Iterable[str]) -> int:
        """Remove pieces that must not be served again, and return how many were held."""
        held = [name for name in names if name in self]
        for name in held:
            self.areas.remove(name)
        self._on_withdrawal()
        return len(held)

    def _warn_rarely(self, message: str) -> None:
        if time.monotonic() >= self._quiet_until_s:
            log.warning("%s", message)
            self._quiet_until_s = time.monotonic() + _WARN_EVERY_S

    def _delete(self, name: str) -> None:
        self._memory.pop(name)
        with suppress(OSError):
            Path(self.disk.path(name)).unlink()
        self._on_change(name, False)

    def _lock_folder(self) -> None:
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
        self.areas.restore((name, size) for _, name, size in sorted(found))
