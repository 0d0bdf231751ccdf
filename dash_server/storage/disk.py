"""One disk of a store, as the main process changes it: its lock, its index and its health."""

import asyncio
import errno
import fcntl
import logging
import os
import sqlite3
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from itertools import count, groupby
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

from dash_server.offload import Offload
from dash_server.storage import files
from dash_server.storage.index import OLDEST, ROWS, Cursor, Index, is_lack_of_room
from dash_server.storage.reader import DISK_TIMEOUT_S
from dash_server.storage.threads import Threads
from telcocdn.errors import InputError

STORE_VERSION = 2
NOT_THE_DISKS_FAULT = {errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.EAGAIN, errno.ECANCELED}
LACK_OF_ROOM = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}

_MARKER = "telcocdn-store"
_REBUILDS, _RETRY_S = 2, 1.0
_SURVEYED_IN_A_THREAD = 100
"""A directory that has more files than this is surveyed by a child process."""

T = TypeVar("T")

log = logging.getLogger(__name__)


class Rename(NamedTuple):
    """A file that has been written aside, and is to take its place."""

    digest: int
    name: str
    size: int
    aside: str


Change = Rename | int | str
"""A file to put in place, the digest of a piece to delete, or the path of a file to delete."""
Outcome = tuple[Rename | str, OSError | None]
"""A renaming with its error, or the name of a piece that was deleted."""


class Disk:
    """A folder whose changes one thread makes in their order, with the index that follows them.

    `on_done` is told what a batch of changes came to, and `on_failure` that the disk is lost.
    """

    def __init__(
        self, folder: Path, on_done: Callable[[list[Outcome]], None], on_failure: Callable[[], None]
    ) -> None:
        self.folder, self._on_done, self._on_failure = folder, on_done, on_failure
        self.failure: str | None = None
        self.size_bytes = self.device = self.unfinished = 0
        self.is_large = False
        self._thread, self._changes = Threads(1), list[Change]()
        self._index: Index | None = None
        self._lock: IO[str] | None = None

    def lock(self) -> None:
        """Take the folder for this cache. Raise OSError, or InputError if it is another's."""
        folder, marker = self.folder, self.folder / _MARKER
        folder.mkdir(parents=True, exist_ok=True)
        if not marker.exists() and any(path.name != "lost+found" for path in folder.iterdir()):
            raise InputError(f"{folder}: holds other files; give the store an empty folder")
        self._lock = marker.open("a+", errors="replace")
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{folder}: another cache is using this store") from None
        self._lock.seek(0)
        version = self._lock.read(100).strip()
        if version in ("", "version 1"):  # Its files stay as they are.
            self._lock.truncate(0)
            print(f"version {STORE_VERSION}", file=self._lock, flush=True)
        elif version != f"version {STORE_VERSION}":
            raise InputError(f"{folder}: the store has {version!r}; upgrade telcocdn to open it")
        system = os.statvfs(folder)
        self.size_bytes, self.device = system.f_blocks * system.f_frsize, folder.stat().st_dev

    def unlock(self) -> None:
        self._thread.close()
        if self._lock:
            with suppress(OSError):
                self._lock.close()

    async def close(self) -> None:
        with suppress(OSError):  # TimeoutError is one.
            async with asyncio.timeout(DISK_TIMEOUT_S):
                await self._run(self._close_index)
        self.unlock()

    async def open(self) -> None:
        """Make the index agree with the files. If it is missing or damaged, that builds it."""
        offload, in_memory, attempts = Offload(), False, count(1)
        while not self.failure:
            try:
                try:
                    return await self._survey(offload, in_memory)
                except sqlite3.Error as error:
                    if next(attempts) > _REBUILDS:
                        raise OSError(errno.EIO, f"its index: {error}") from None
                    in_memory = is_lack_of_room(error)
                    cure = "is kept in memory" if in_memory else "is built again"
                    log.warning("%s: the index %s: %s", self.folder, cure, error)
                    await self._run(self._indexed().discard)
            except OSError as error:
                if isinstance(error, ChildProcessError) or error.errno in NOT_THE_DISKS_FAULT:
                    log.warning("%s: reading it starts again: %s", self.folder, error)
                    await asyncio.sleep(_RETRY_S)
                else:
                    self.fail(error)
            finally:
                await offload.rest()
        return None

    async def _survey(self, offload: Offload, in_memory: bool) -> None:
        present, was_empty = await self._run(self._open_index, in_memory)
        index = self._indexed()
        for directory in range(files.DIRECTORIES):
            indexed = "" if was_empty else await self._run(index.digests_in, directory)
            if directory in present or indexed:
                call = offload.call if self.is_large else self._run
                gone, rows = await call(files.survey, str(self.folder), directory, indexed)
                await self._run(index.mend, gone, rows)
        await self._run(index.sort)

    def _open_index(self, in_memory: bool) -> tuple[set[int], bool]:
        """Return the directories that exist, and whether the index is empty."""
        names = {f"{number:02x}": number for number in range(files.DIRECTORIES)}
        found = [path for path in self.folder.iterdir() if path.name in names and path.is_dir()]
        for path in found[:1]:
            with os.scandir(path) as entries:
                self.is_large = any(at > _SURVEYED_IN_A_THREAD for at, _ in enumerate(entries))
        self._index = self._index or Index(self.folder, self._thread.note_progress)
        self._index.open(in_memory=in_memory)
        return {names[path.name] for path in found}, self._index.is_empty()

    async def sizes(self) -> AsyncIterator[list[int]]:
        """Yield batches of digests and sizes in turn, oldest first."""
        cursor: Cursor | None = OLDEST
        while cursor:
            text, cursor = await self._ask(Index.sizes_after, cursor) or ("", None)
            yield [*map(int, text.split())]

    async def names(self, prefix: str) -> AsyncIterator[list[str]]:
        """Yield batches of the names that start so. With no prefix, the oldest come first."""
        if not prefix:
            cursor: Cursor | None = OLDEST
            while cursor:
                oldest, cursor = await self._ask(Index.names_after, cursor) or ([], None)
                yield oldest
        else:
            first = prefix
            while names := await self._ask(Index.names_between, first, f"{prefix}\U0010ffff"):
                yield names
                if len(names) < ROWS:
                    break
                first = f"{names[-1]}\1"
        if self._index and self._index.has_unsaved:
            unsaved = await self._ask(Index.unsaved_names) or []
            yield [name for name in unsaved if name.startswith(prefix)]

    async def has_file(self, name: str) -> bool:
        return await asyncio.to_thread(os.access, files.path_of(str(self.folder), name), os.F_OK)

    def change(self, change: Change) -> None:
        if not self._changes:
            asyncio.get_running_loop().call_soon(self._submit)
        self._changes.append(change)
        self.unfinished += 1

    async def flush(self) -> None:
        """Wait until the changes so far have been made."""
        with suppress(OSError):
            await self._run(int)

    async def probe(self, *, writing: bool) -> None:
        """Save the index, and take the disk for lost if it has gone, hangs or cannot be written."""
        if self._thread.stuck_s > DISK_TIMEOUT_S:
            self.fail(OSError(errno.ETIMEDOUT, f"it has not answered for {DISK_TIMEOUT_S:g} s"))
        with suppress(TimeoutError):
            async with asyncio.timeout(1):
                await asyncio.shield(self._ask(self._probe, writing))

    def fail(self, error: OSError) -> None:
        if not self.failure and error.errno != errno.ECANCELED:
            self.failure = error.strerror or str(error)
            log.error("%s is out of use until a restart: %s", self.folder, self.failure)
            self._thread.close(error)
            self._on_failure()

    def _probe(self, index: Index | None, writing: bool) -> None:
        assert self._lock
        if not os.path.samestat((self.folder / _MARKER).stat(), os.fstat(self._lock.fileno())):
            raise OSError(errno.ENODEV, "another folder has taken its place")
        if writing:
            with (path := self.folder / "probe.tmp").open("wb", 0) as file:
                path.unlink()
                file.write(b"?")
                os.fsync(file.fileno())
        if index:
            index.save()

    def _close_index(self) -> None:
        if self._index:
            self._index.close()

    def _indexed(self) -> Index:
        assert self._index
        return self._index

    def _run(self, function: Callable[..., T], *arguments: Any) -> asyncio.Future[T]:
        self._submit()
        return self._thread.run(function, *arguments)

    async def _ask(self, question: Callable[..., T], *arguments: Any) -> T | None:
        """Call a function of the index. A disk that is lost has no answer."""
        try:
            return None if self.failure else await self._run(question, self._index, *arguments)
        except (OSError, sqlite3.Error) as error:
            self._take_error(error)
            return None

    def _take_error(self, error: BaseException) -> None:
        if isinstance(error, sqlite3.Error):
            if not isinstance(error, sqlite3.OperationalError):
                self._thread.run(self._indexed().discard).cancel()
            self.fail(OSError(errno.EIO, f"its index: {error}"))
        elif not isinstance(error, OSError):
            raise error
        elif error.errno not in NOT_THE_DISKS_FAULT | LACK_OF_ROOM:
            self.fail(error)

    def _submit(self) -> None:
        def report(done: asyncio.Future[list[Outcome]]) -> None:
            self.unfinished -= len(changes)
            if error := done.exception():
                self._take_error(error)
            else:
                self._on_done(done.result())

        if changes := self._changes:
            self._changes = []
            self._thread.run(self._make, changes).add_done_callback(report)

    def _make(self, changes: list[Change]) -> list[Outcome]:
        outcomes, folder = list[Outcome](), str(self.folder)
        for kind, run in groupby(changes, type):
            alike: list[Any] = [*run]
            if kind is Rename:
                outcomes += ((each, self._rename(each)) for each in alike)
                continue
            if kind is int:
                names = self._indexed().pop(alike)
                outcomes += ((name, None) for name in names)
                alike = [files.path_of(folder, name) for name in names]
            for path in alike:
                files.remove(path)
        if self._index and self._index.is_behind:
            self._index.save()
        return outcomes

    def _rename(self, change: Rename) -> OSError | None:
        try:
            os.rename(change.aside, change.aside.rsplit(".", 2)[0])
        except OSError as error:
            files.remove(change.aside)
            return error
        self._indexed().add(*change[:3])
        return None
