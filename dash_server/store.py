"""A cache's disk: what the plan pins, and an LRU area for the rest.

Each object is one file, named by the hash of its key: a line of JSON, then the body.
"""

import fcntl
import hashlib
import json
import logging
import re
import zlib
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from telcocdn.errors import InputError

STORE_VERSION = 1

_MARKER = "telcocdn-store"
_OUR_FILE = re.compile(r"[0-9a-f]{64}(\.tmp)?")
_MAX_HEADER_BYTES = 2**17

log = logging.getLogger(__name__)


class Content(NamedTuple):
    body: bytes
    content_type: str


class Store:
    """Sizes count bodies alone, as plans do."""

    def __init__(self, folder: Path, capacity_bytes: float) -> None:
        self.capacity_bytes = self._lru_limit = capacity_bytes
        self.pinned_bytes = self.lru_bytes = self.lingering_bytes = 0
        self.on_change: Callable[[str, bool], None] = lambda key, held: None
        self.folder = folder
        self._pinned: dict[str, int] = {}
        self._lru: OrderedDict[str, int] = OrderedDict()
        self._lingering: OrderedDict[str, int] = OrderedDict()
        try:
            self._claim()
            self._recover()
        except OSError as error:
            raise InputError(f"{folder}: cannot be used as a store: {error.strerror}") from None

    def close(self) -> None:
        self._lock.close()

    def __contains__(self, key: str) -> bool:
        return key in self._pinned or key in self._lru or key in self._lingering

    def __iter__(self) -> Iterator[str]:
        return iter([*self._pinned, *self._lru, *self._lingering])

    def get(self, key: str, *, refresh: bool = True) -> Content | None:
        if key not in self:
            return None
        try:
            line, _, body = self._path(key).read_bytes().partition(b"\n")
            header = json.loads(line)
            if (header["key"], header["crc32"]) != (key, zlib.crc32(body)):
                raise ValueError("wrong checksum")
            content = Content(body, header["type"])
        except (OSError, ValueError, LookupError, TypeError) as error:
            log.warning("dropping the unreadable copy of %s: %s", key, error)
            self._remove(key)
            return None
        if refresh and key in self._lru:
            self._lru.move_to_end(key)
        return content

    def put(self, key: str, content: Content, *, pinned: bool) -> bool:
        """Keep an object if there is room for it, and say whether it is held now."""
        if key in self:
            return True
        size, unpinned = len(content.body), self.capacity_bytes - self.pinned_bytes
        room = unpinned if pinned else min(unpinned, self._lru_limit)
        if not 0 < size <= room:
            return False
        self._evict(room - size)
        while self._lingering and self.lingering_bytes + self.lru_bytes + size > unpinned:
            self._remove(next(iter(self._lingering)))
        header = {"key": key, "type": content.content_type, "crc32": zlib.crc32(content.body)}
        aside = self._path(key).with_suffix(".tmp")
        try:
            aside.parent.mkdir(exist_ok=True)
            aside.write_bytes(json.dumps(header).encode() + b"\n" + content.body)
            aside.replace(self._path(key))
        except OSError as error:
            log.warning("cannot store %s: %s", key, error.strerror)
            with suppress(OSError):
                aside.unlink()
            return False
        self._add(key, size, pinned)
        self.on_change(key, True)
        return True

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
        for key, size in held:
            self._add(key, size, is_pinned(key))
        while linger and self.lru_bytes > lru_bytes:
            key, size = self._lru.popitem(last=False)
            self._lingering[key] = size
            self.lru_bytes -= size
            self.lingering_bytes += size
        self._evict(min(lru_bytes, self.capacity_bytes - self.pinned_bytes))

    def _path(self, key: str) -> Path:
        name = hashlib.sha256(key.encode()).hexdigest()
        return self.folder / name[:2] / name

    def _add(self, key: str, size: int, pinned: bool) -> None:
        if pinned:
            self._pinned[key] = size
            self.pinned_bytes += size
        else:
            self._lru[key] = size
            self.lru_bytes += size

    def _remove(self, key: str) -> None:
        self.pinned_bytes -= self._pinned.pop(key, 0)
        self.lru_bytes -= self._lru.pop(key, 0)
        self.lingering_bytes -= self._lingering.pop(key, 0)
        with suppress(OSError):
            self._path(key).unlink()
        self.on_change(key, False)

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
        """Take over what an earlier process left, oldest first, as unpinned objects."""
        found = []
        for path in self.folder.glob("??/*"):
            if not _OUR_FILE.fullmatch(path.name):
                continue
            with path.open("rb") as file:
                line, status = file.readline(_MAX_HEADER_BYTES), path.stat()
            try:
                key = json.loads(line)["key"]
                sound = self._path(key) == path
            except (ValueError, LookupError, TypeError, AttributeError):
                sound = False
            if sound:
                found.append((status.st_mtime_ns, key, status.st_size - len(line)))
            else:
                path.unlink()
        for _, key, size in sorted(found):
            self._add(key, size, pinned=False)
        self._evict(self.capacity_bytes)
