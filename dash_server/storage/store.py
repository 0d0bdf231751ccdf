"""A cache's store: the pieces on its disks, as the main process keeps account of them."""

import asyncio
import errno
import logging
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import NamedTuple

from dash_server.http.failures import RareLog
from dash_server.pacing import give_way
from dash_server.storage.disk import LACK_OF_ROOM, NOT_THE_DISKS_FAULT, Disk, Outcome, Rename
from dash_server.storage.eviction import Area, Areas
from dash_server.storage.files import digest_of, path_of
from dash_server.storage.layout import NO_DISK, Folder, SharedState, disk_for
from dash_server.storage.objects import key_of
from telcocdn.errors import InputError

_MOST_UNFINISHED = 2000
_WRITE_WAIT_S, _CRAMPED_S = 2.0, 0.5
_FULL_S = 60.0
"""For this long after a disk was full, new pieces go to the others if those were not."""

log = logging.getLogger(__name__)


class Candidate(int):
    """The digest of a piece that is not held, for a policy that needs its name too."""

    name: str


class Writing(NamedTuple):
    """A piece that has its room, and whose file is on the way."""

    name: str
    disk: int
    aside: str
    """The path to write."""
    area: Area
    done: asyncio.Future[OSError | None]


class Store:
    """The pieces that a cache holds. Sizes count bodies alone, as plans do.

    Memory has a piece's digest, size and disk, and only the disk's index has its name. Until `open`
    has read the indexes, `locate` looks for files on the disks, and nothing new is stored.
    """

    def __init__(
        self,
        folders: Sequence[Path],
        capacity_bytes: float,
        shared: SharedState,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.areas, self._shared = Areas(capacity_bytes, self._delete, clock), shared
        self.slots, self._whole_bytes = self.areas.slots, capacity_bytes
        self.opened = asyncio.Event()
        self.failed_writes = self.damaged_files = self.lost_copies = 0
        self.last_refusal: OSError | None = None
        self.on_change: list[Callable[[int, str | None], None]] = []
        """Each is given the slot of a piece that comes, with its name, or of one that goes."""
        self.on_restored: Callable[[int], None] = lambda digest: None
        self.on_file: Callable[[str, bool], None] = lambda name, held: None
        self.on_lost_disk: Callable[[], None] = lambda: None
        self._disk_of, self._serials = self.slots.column("disk", "B"), count()
        self._writing: dict[int, Writing] = {}
        self._gone: set[int] = set()
        self._hidden: list[Callable[[str], bool]] = []
        self._is_blind, self._full_until_s = False, [0.0] * len(folders)
        self._warnings, self._suspects = RareLog(log), set[int]()
        self.disks = [Disk(folder, self._note_outcomes, self._lose_disk) for folder in folders]
        self.folders = self._lock()
        self._lose_disk()

    def _lock(self) -> list[Folder]:
        """Take the folders. Each has its file system's size, or its part of that, as its weight."""
        try:
            for disk in self.disks:
                try:
                    disk.lock()
                except OSError as error:
                    is_file = isinstance(error, FileExistsError)
                    disk.failure = "it is not a folder" if is_file else error.strerror
            if all(disk.failure for disk in self.disks):
                causes = (f"{d.folder}: cannot be used as a store: {d.failure}" for d in self.disks)
                raise InputError("\n".join(causes))
        except InputError:
            for disk in self.disks:
                disk.unlock()
            raise
        sharing = Counter(disk.device for disk in self.disks if not disk.failure)
        sizes = [max(d.size_bytes, 1) / sharing[d.device] for d in self.disks if not d.failure]
        for folder, cause in self.failed_disks.items():
            log.error("%s is out of use until a restart: %s", folder, cause)
        usual, known = sum(sizes) / len(sizes), iter(sizes)
        return [Folder(str(d.folder), usual if d.failure else next(known)) for d in self.disks]

    @property
    def folder(self) -> Path:
        """The first folder that works, which takes the cache's other files."""
        return next((disk for disk in self.disks if not disk.failure), self.disks[0]).folder

    @property
    def failed_disks(self) -> dict[str, str]:
        return {str(disk.folder): disk.failure for disk in self.disks if disk.failure}

    @property
    def is_large(self) -> bool:
        """Whether a first look has shown that opening will take a while."""
        return any(disk.is_large for disk in self.disks)

    async def open(self) -> None:
        """Learn what the disks hold. All of it is unpinned, in the order of its storing."""
        await asyncio.gather(*(disk.open() for disk in self.disks if not disk.failure))
        self.areas.is_settled = False
        sources = {number: disk.sizes() for number, disk in enumerate(self.disks)}
        while sources:
            for number, source in [*sources.items()]:
                if batch := await anext(source, None):
                    await self._restore(number, batch)
                else:
                    del sources[number]
        self._gone.clear()
        self.opened.set()

    async def _restore(self, disk: int, batch: list[int]) -> None:
        find, restore = self.slots.find, self.areas.restore
        for at in range(0, len(batch), 2):
            if not at % 64:
                await give_way()
            if find(digest := batch[at]) or digest in self._gone:
                self.disks[disk].change(digest)
            else:
                self._disk_of[restore(digest, batch[at + 1])] = disk
                self.on_restored(digest)

    async def close(self) -> None:
        await asyncio.gather(*(disk.close() for disk in self.disks))

    def __contains__(self, name: str) -> bool:
        return bool(self.slot(name))

    def slot(self, name: str) -> int:
        return self.slots.find(digest_of(name))

    def disk_at_once(self, digest: int) -> int:
        """Return the disk with a piece's file, as far as that is known without waiting."""
        if slot := self.slots.find(digest):
            disk = NO_DISK if digest in self._writing else self._disk_of[slot]
        elif self.opened.is_set() or digest in self._gone:
            return NO_DISK
        else:
            disk = disk_for(digest, self.folders, self._usable)
        return disk if disk != NO_DISK and self._shared.readable[disk] else NO_DISK

    async def locate(self, name: str) -> int:
        """Return the disk with a piece's file. One that is being written is waited for."""
        digest = digest_of(name)
        if writing := self._writing.get(digest):
            await asyncio.wait([writing.done], timeout=_WRITE_WAIT_S)
        if self._is_blind and any(matches(key_of(name)) for matches in self._hidden):
            return NO_DISK
        if slot := self.slots.find(digest):
            is_there = digest not in self._writing and self._usable[self._disk_of[slot]]
            return self._disk_of[slot] if is_there else NO_DISK
        if not (self.opened.is_set() or digest in self._gone):
            for number, disk in enumerate(self.disks):
                if not disk.failure and await disk.has_file(name):
                    return number
        return NO_DISK

    async def names(self, prefixes: Iterable[str] = ("",)) -> AsyncIterator[tuple[str, int]]:
        """Yield the name and slot of each piece that starts with one of these, at a viewer's pace.

        A piece may come twice, and one that is stored meanwhile may be left out.
        """
        await self.opened.wait()
        last = None
        for prefix in sorted(prefixes):
            if last is not None and prefix.startswith(last):
                continue
            last = prefix
            async for batch in self._batches(prefix):
                for name in batch:
                    await give_way()
                    if slot := self.slot(name):
                        yield name, slot
                await self.keep_pace()

    async def _batches(self, prefix: str) -> AsyncIterator[list[str]]:
        yield [each.name for each in self._writing.values() if each.name.startswith(prefix)]
        sources = [disk.names(prefix) for disk in self.disks]
        while sources:
            for source in [*sources]:
                if (batch := await anext(source, None)) is None:
                    sources.remove(source)
                else:
                    yield batch

    async def keep_pace(self) -> None:
        """Wait for the disks, if deletions have got far ahead of them."""
        for disk in self.disks:
            if disk.unfinished > _MOST_UNFINISHED:
                await disk.flush()

    async def flush(self) -> None:
        for disk in self.disks:
            await disk.flush()

    def would_admit(self, name: str, size: int, area: Area, weight: float = 1) -> bool:
        """Count a request for an unpinned piece that is not held, and say whether to keep it."""
        candidate = Candidate(digest_of(name))
        candidate.name = name
        return self.areas.admit(candidate, size, area, weight)

    def reserve(
        self, name: str, size: int, area: Area, *, pinned: bool, weight: float = 1
    ) -> Writing | None:
        """Make room for a piece, in place of any of that name. `commit` must follow.

        An unpinned piece counts as a request of that weight, and the policy may decline it.
        """
        areas, digest = self.areas, digest_of(name)
        if not self.opened.is_set() or digest in self._writing:
            return None
        if self.slots.find(digest):
            self.withdraw([name])
        disk = disk_for(digest, self.folders, self._with_room() or self._usable)
        if disk == NO_DISK or not 0 < size <= areas.room_bytes(area, pinned=pinned):
            return None
        if not (pinned or area.lru.policy is None or self.would_admit(name, size, area, weight)):
            return None
        areas.make_room(size, area, pinned=pinned)
        self._disk_of[slot := self.slots.add(digest)] = disk
        for listener in self.on_change:
            listener(slot, name)
        areas.add(slot, size, area, pinned=pinned)
        aside = f"{path_of(self.folders[disk].path, name)}.{next(self._serials)}.tmp"
        writing = self._writing[digest] = Writing(name, disk, aside, area, asyncio.Future())
        return writing

    def commit(self, writing: Writing, error: OSError | None) -> None:
        """Put a file that has been written in its place, or give up its room."""
        digest, disk = digest_of(writing.name), self.disks[writing.disk]
        if self._writing.get(digest) is not writing or error:
            disk.change(writing.aside)
            self._end(digest, writing.aside, error)
        else:
            size = self.areas.sizes[self.slots.find(digest)]
            disk.change(Rename(digest, writing.name, size, writing.aside))

    async def written(self, name: str) -> OSError | None:
        """Wait until a piece that has its room is on the disk, or else return why it is not."""
        writing = self._writing.get(digest_of(name))
        return await asyncio.shield(writing.done) if writing else None

    def withdraw(self, names: Iterable[str]) -> None:
        """Remove pieces that must not be served again."""
        for name in names:
            if slot := self.slot(name):
                self.lost_copies += self.areas.is_pinned(slot)
                self.areas.remove(slot)
            elif not self.opened.is_set():
                self._gone.add(digest_of(name))
                for disk, folder in zip(self.disks, self.folders, strict=True):
                    disk.change(path_of(folder.path, name))

    @contextmanager
    def hiding(self, matches: Callable[[str], bool]) -> Iterator[None]:
        """Locate no piece whose key matches. This is for a purge that waits for the store."""
        self._hidden.append(matches)
        self._share()
        try:
            yield
        finally:
            self._hidden.remove(matches)
            self._share()

    async def purge(self, prefixes: Iterable[str], matches: Callable[[str], bool]) -> int:
        """Delete the pieces whose keys match, and count them."""
        purged = 0
        async for name, slot in self.names(prefixes):
            if matches(key_of(name)):
                self.areas.remove(slot)
                purged += 1
        await self.flush()
        return purged

    def cannot_read(self, name: str, disk: int, error: Exception) -> None:
        """Drop a piece whose file is missing or damaged."""
        if isinstance(error, OSError) and error.errno in NOT_THE_DISKS_FAULT:
            self._warnings.warn("cannot read %s: %s", name, error.strerror)
        elif not self.opened.is_set() or self._is_on(digest_of(name), disk):
            log.warning("dropping the damaged copy of %s: %s", name, str(error) or "the disk hangs")
            self.damaged_files += 1
            self.withdraw([name])
            self._suspects |= {disk} if isinstance(error, OSError) else set()

    async def probe(self) -> None:
        """Save the indexes and look at the disks, closely at those that have had an error."""
        suspects, self._suspects = self._suspects, set()
        await asyncio.gather(*(d.probe(writing=n in suspects) for n, d in enumerate(self.disks)))

    def forget_lost_disks(self) -> Iterator[None]:
        """Forget the pieces of the disks that have failed, in small steps."""
        for slot in range(1, self.slots.end) if self.failed_disks else ():
            if not self._usable[self._disk_of[slot]] and self.areas.holds(slot):
                self.areas.remove(slot)
                yield
            elif not slot % 64:
                yield

    def _with_room(self) -> list[bool] | None:
        """Say of each disk whether it works and was not full lately, if that is true of any."""
        now_s = time.monotonic()
        roomy = [ok and now_s >= s for ok, s in zip(self._usable, self._full_until_s, strict=True)]
        return roomy if any(roomy) else None

    def _is_on(self, digest: int, disk: int) -> bool:
        slot = self.slots.find(digest)
        return bool(slot) and digest not in self._writing and self._disk_of[slot] == disk

    def _share(self) -> None:
        """Let workers use the disks by themselves, unless a purge waits for the store to open."""
        self._is_blind = bool(self._hidden) and (self._is_blind or not self.opened.is_set())
        for number, usable in enumerate(self._usable):
            self._shared.readable[number] = usable and not self._is_blind

    def _lose_disk(self) -> None:
        self._usable = [not disk.failure for disk in self.disks]
        weights = [folder.weight for folder in self.folders]
        left = sum(weight for weight, ok in zip(weights, self._usable, strict=True) if ok)
        self.areas.capacity_bytes = self._whole_bytes * (left / sum(weights))
        self.lost_copies += 1
        self._share()
        for digest, writing in [*self._writing.items()]:
            if cause := self.disks[writing.disk].failure:
                self._end(digest, writing.aside, OSError(errno.ENODEV, cause))
        self.on_lost_disk()

    def _note_outcomes(self, outcomes: list[Outcome]) -> None:
        for change, error in outcomes:
            if isinstance(change, Rename):
                self._end(change.digest, change.aside, error)
            if not error:
                is_new = isinstance(change, Rename)
                self.on_file(change.name if isinstance(change, Rename) else change, is_new)

    def _end(self, digest: int, aside: str, error: OSError | None) -> None:
        if not (writing := self._writing.get(digest)) or writing.aside != aside:
            return
        del self._writing[digest]
        if error:
            self.failed_writes += 1
            self._warnings.warn("cannot store %s: %s", writing.name, error.strerror)
            slot = self.slots.find(digest)
            size, pinned = self.areas.sizes[slot], self.areas.is_pinned(slot)
            self.areas.remove(slot)
            self.lost_copies += pinned
            if error.errno not in LACK_OF_ROOM | NOT_THE_DISKS_FAULT:
                self._suspects.add(writing.disk)
            elif error.errno in (errno.ENOSPC, errno.EDQUOT):
                self._full_until_s[writing.disk] = time.monotonic() + _FULL_S
                self._shared.cramped_until_s[0] = time.monotonic() + _CRAMPED_S
                # On disks that are smaller than the store, the LRU area must still turn over.
                if self._with_room() or self.areas.free(size, writing.area, pinned=pinned):
                    error = BlockingIOError(errno.EAGAIN, error.strerror)
            self.last_refusal = error
        writing.done.set_result(error)

    def _delete(self, slot: int) -> None:
        digest = self.slots.keys[slot]
        for listener in self.on_change:
            listener(slot, None)
        if writing := self._writing.pop(digest, None):
            writing.done.set_result(None)
        if self._usable[self._disk_of[slot]]:
            self.disks[self._disk_of[slot]].change(digest)
