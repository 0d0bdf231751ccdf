"""One process's access to a store's files. Whatever would wait for a disk goes to a thread."""

import asyncio
import errno
import math
import os
import resource
import tempfile
import time
from collections import OrderedDict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import TypeVar

from dash_server.storage import files
from dash_server.storage.files import DIGEST_DIGITS, Header
from dash_server.storage.layout import NO_DISK, Folder, SharedState, disk_for
from dash_server.storage.objects import SLICE_BYTES, Body, Content
from dash_server.storage.page_cache import is_cached, open_cached
from dash_server.storage.threads import Threads

MAX_OPEN_FILES = 8192
DISK_TIMEOUT_S = 30.0

_THREADS = 8
_SMALL_BYTES = 2**15
_OPEN_S, _CATCH_UP_S = 10.0, 0.1
_CACHED_S = 1.0
"""The kernel keeps what was read this lately."""
_CLOCK_STEP_NS = 20_000_000
"""A file that changes again within a step of the kernel's clock keeps its time."""
_MAX_UNWRITTEN_BYTES, _MAX_UNSPILT_BYTES = 256 * 10**6, 384 * 10**6
"""Past the first, a piece is not stored. Past the second, a slow viewer is dropped."""

T = TypeVar("T")
Locate = Callable[[int], int]
"""From a digest to the disk on which to look for its file."""


class OpenFile:
    """A piece's file, which stays open as long as anything refers to this."""

    digest = changed_ns = 0
    disk = NO_DISK
    used_s = cached_until_s = 0.0
    small: bytes | None = None
    lines = ""
    lines_for: object = None
    """The header lines that it was last sent with, and what they depended on."""

    def __init__(self, descriptor: int, header: Header, threads: Threads) -> None:
        self.descriptor, self._threads = descriptor, threads
        self.name, self.length, self.offset, self.metadata, self.start, is_plain = header
        size, headers, born_s, lifetime_s = self.metadata[:4]
        self.size, self.has_ranges = size or 0, "Accept-Ranges" not in headers
        self.usual_until_s = math.inf if lifetime_s is None else born_s + lifetime_s
        """Until when the hit path may serve it."""
        if not is_plain:
            self.usual_until_s = 0

    @cached_property
    def version(self) -> object:
        """Equal for the slices that may be joined."""
        return self.metadata.version if self.metadata.is_strong else self.name

    def __del__(self, close: Callable[[int], None] = os.close) -> None:
        close(self.descriptor)

    def is_cached(self, start: int, end: int, now_s: float) -> bool:
        """Say whether a span of the body can be sent without waiting for the disk."""
        if now_s < self.cached_until_s:
            return True
        is_short = self.length <= max(SLICE_BYTES, end - start)
        if is_short and is_cached(self.descriptor, 0, self.start + self.length):
            self.cached_until_s = now_s + _CACHED_S
            return True
        return is_cached(self.descriptor, self.start + start, self.start + end)

    async def bring_in(self, start: int, end: int) -> None:
        """Have the kernel read a span of the body from the disk."""
        await self._threads.run(self._read, start, end)

    async def content(self) -> Content:
        body = self.small or await self._threads.run(self._read, 0, self.length)
        return Content(Body(body), self.metadata, self.offset)

    def _read(self, start: int, end: int) -> bytes:
        if len(data := os.pread(self.descriptor, end - start, self.start + start)) < end - start:
            raise OSError(errno.EIO, "the file was cut short")
        return data


class Reader:
    """The opener of verified files. It keeps the latest open, and small bodies in memory."""

    def __init__(
        self,
        folders: Sequence[Folder],
        shared: SharedState,
        locate: Locate,
        memory_bytes: float,
    ) -> None:
        self._folders, self._marks, self._locate = folders, shared.marks, locate
        self._prefixes = [os.fsencode(folder.path) for folder in folders]
        self._readable, self._cramped_until_s = shared.readable, shared.cramped_until_s
        self._threads = [Threads(_THREADS) for _ in folders]
        # A write only copies to the kernel's memory, so more threads would only compete for Python.
        self._writers = [Threads(1) for _ in folders]
        self.open_files: OrderedDict[str, OpenFile] = OrderedDict()
        self._names: dict[int, str] = {}
        """Those of the open files, by digest."""
        self._opened_once: set[int] = set()
        """A file stays open from its second use, as one closed at once costs much less."""
        self._opening: dict[str, asyncio.Future[OpenFile]] = {}
        self._free_bytes = memory_bytes
        self._most_open = min(MAX_OPEN_FILES, resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 4)
        self._unwritten_bytes = [0] * len(folders)

    def close(self) -> None:
        self.open_files.clear()
        self._names.clear()
        for threads in *self._threads, *self._writers:
            threads.close()

    def at_hand(self, name: str, now_s: float, disk: int = NO_DISK) -> OpenFile | None:
        """Return a piece's file if it has been verified, and can be opened without waiting."""
        if file := self.open_files.get(name):
            status = os.fstat(file.descriptor)
            if status.st_ctime_ns != file.changed_ns or not status.st_nlink:
                self._drop(name)
            elif self._readable[file.disk] or disk == file.disk:
                self.open_files.move_to_end(name)
                file.used_s = now_s
                return file
        hashed = files.file_of(name)
        digest = int(hashed[:DIGEST_DIGITS], 16)
        if disk == NO_DISK and (disk := self._locate(digest)) == NO_DISK:
            return None
        if (opened := open_cached(self._prefixes[disk] + f"/{hashed[:2]}/{hashed}".encode())) < 0:
            return None
        status, header = os.fstat(opened), None
        place, mark = self._mark(digest, status)
        if self._marks[place] == mark and (
            (whole := is_cached(opened, 0, status.st_size)) or is_cached(opened, 0, 1)
        ):
            try:
                header = files.parse_header(os.pread(opened, 4096, 0))
            except (OSError, ValueError):
                header = None
        if not header or header.name != name:
            os.close(opened)
            return None
        file = OpenFile(opened, header, self._threads[disk])
        file.digest, file.disk, file.changed_ns = digest, disk, status.st_ctime_ns
        file.cached_until_s = (now_s + _CACHED_S) * whole
        if digest in self._opened_once:
            return self._keep(file, now_s)
        if len(self._opened_once) >= self._most_open:
            self._opened_once.clear()
        self._opened_once.add(digest)
        return file

    async def open(self, name: str, disk: int) -> OpenFile:
        """Return a piece's file. Raise OSError, or ValueError if it is damaged."""
        if file := self.at_hand(name, time.time(), disk):
            return file
        if not (opening := self._opening.get(name)):
            opening = self._opening[name] = self._threads[disk].run(self._verified, name, disk)
            opening.add_done_callback(lambda _: (self._opening.pop(name), opening.exception()))
        async with asyncio.timeout(DISK_TIMEOUT_S):
            file = await asyncio.shield(opening)
        return self._keep(file, time.time()) if file.changed_ns else file

    async def check(self, name: str, disk: int) -> int:
        """Verify a file whether or not that was done before, and return its size."""
        return await self._threads[disk].run(self._check, name, disk)

    async def write(self, disk: int, path: str, name: str, content: Content) -> None:
        await self._write(disk, content, _MAX_UNWRITTEN_BYTES, self._store, path, name)

    async def let_writers_catch_up(self) -> None:
        """Wait a moment if much is unwritten. A busy worker would outrun the threads that write."""
        until_s = time.monotonic() + _CATCH_UP_S
        for disk, writer in enumerate(self._writers):
            while self._unwritten_bytes[disk] > _MAX_UNWRITTEN_BYTES / 16:
                if writer.stuck_s > _CATCH_UP_S or time.monotonic() > until_s:
                    break
                await asyncio.sleep(0.005)

    async def spill(self, content: Content) -> OpenFile:
        """Return a file with a body: the one in which it was stored, or one without a name."""
        if (disk := disk_for(id(content) << 29, self._folders, self._readable)) == NO_DISK:
            raise OSError(errno.ENODEV, "there is no disk")
        return await self._write(disk, content, _MAX_UNSPILT_BYTES, self._spill)

    def forget(self, digest: int) -> None:
        """Stop serving a piece that has left the store, although its file is still there."""
        if name := self._names.get(digest):
            self._drop(name, is_deleted=True)

    def close_idle(self, now_s: float) -> None:
        """Close the files that were not asked for lately. An open file keeps its disk space."""
        if time.monotonic() < self._cramped_until_s[0]:
            for file in [*self.open_files.values()]:
                if not os.fstat(file.descriptor).st_nlink:
                    self._drop(file.name)
        while (
            self.open_files and abs(now_s - next(iter(self.open_files.values())).used_s) > _OPEN_S
        ):
            self._drop(next(iter(self.open_files)))

    async def _write(
        self, disk: int, content: Content, limit_bytes: int, write: Callable[..., T], *more: str
    ) -> T:
        if self._unwritten_bytes[disk] > limit_bytes:
            raise BlockingIOError(errno.EAGAIN, "the disk cannot keep up")
        self._unwritten_bytes[disk] += content.length
        try:
            return await self._writers[disk].run(write, disk, content, *more)
        finally:
            self._unwritten_bytes[disk] -= content.length

    def _mark(self, digest: int, status: os.stat_result) -> tuple[int, int]:
        """Return a file's place among the marks, and a mark that any change of it changes."""
        mark = hash((digest, status.st_ino, status.st_ctime_ns, status.st_size))
        return digest % len(self._marks), mark & 0xFFFFFFFF | 1

    def _keep(self, file: OpenFile, now_s: float) -> OpenFile:
        if (known := self.open_files.get(file.name)) is file:
            return file
        if known or len(self.open_files) >= self._most_open:
            self._drop(file.name if known else next(iter(self.open_files)))
        if file.length <= min(_SMALL_BYTES, self._free_bytes) and now_s < file.cached_until_s:
            with suppress(OSError):
                if len(small := os.pread(file.descriptor, file.length, file.start)) == file.length:
                    file.small, self._free_bytes = small, self._free_bytes - file.length
        self.open_files[file.name], file.used_s = file, now_s
        self._names[file.digest] = file.name
        return file

    def _drop(self, name: str, *, is_deleted: bool = False) -> None:
        """Forget an open file. Closing one that was deleted frees its blocks, which may wait."""
        last = [self.open_files.pop(name)]
        self._names.pop(last[0].digest, None)
        self._free_bytes += len(last[0].small or b"")
        if is_deleted or not os.fstat(last[0].descriptor).st_nlink:
            self._threads[last[0].disk].run(last.clear)

    def _opened(self, name: str, disk: int) -> tuple[OpenFile, Header, os.stat_result]:
        descriptor = os.open(files.path_of(self._folders[disk].path, name), os.O_RDONLY)
        try:
            status, header = os.fstat(descriptor), files.read_header(descriptor)
            if header.name != name:
                raise ValueError("it holds another object")
        except (OSError, ValueError):
            os.close(descriptor)
            raise
        return OpenFile(descriptor, header, self._threads[disk]), header, status

    def _verified(self, name: str, disk: int) -> OpenFile:
        file, header, status = self._opened(name, disk)
        file.digest, file.disk = files.digest_of(name), disk
        is_settled = abs(time.time_ns() - status.st_ctime_ns) > _CLOCK_STEP_NS
        place, mark = self._mark(file.digest, status)
        if self._marks[place] != mark:
            files.verify(file.descriptor, header)
            file.cached_until_s = time.time() + _CACHED_S
        if is_settled:
            self._marks[place], file.changed_ns = mark, status.st_ctime_ns
        return file

    def _check(self, name: str, disk: int) -> int:
        file, header, _ = self._opened(name, disk)
        os.posix_fadvise(file.descriptor, 0, 0, os.POSIX_FADV_NOREUSE)
        files.verify(file.descriptor, header)
        return header.length

    def _store(self, disk: int, content: Content, path: str, name: str) -> None:
        content.body.file = OpenFile(*files.write_aside(path, name, content), self._threads[disk])

    def _spill(self, disk: int, content: Content) -> OpenFile:
        if isinstance(content.body.file, OpenFile):
            return content.body.file
        with tempfile.TemporaryFile(dir=self._folders[disk].path) as file:
            files.write_all(file.fileno(), [*content.body.chunks])
            header = Header("", content.length, content.offset, content.metadata, 0)
            return OpenFile(os.dup(file.fileno()), header, self._threads[disk])
