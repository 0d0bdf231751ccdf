"""The threads that wait for one disk, so that the event loop and the other disks need not."""

import asyncio
import errno
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")

_Call = tuple[asyncio.Future[Any], Callable[..., Any], tuple[Any, ...]]


class Threads:
    """A pool that grows as calls wait. With one thread, calls run in their order.

    Unlike the standard library's, its threads do not keep a process alive when a disk hangs.
    """

    def __init__(self, most: int) -> None:
        self._calls: SimpleQueue[_Call | None] = SimpleQueue()
        self._most, self._started = most, 0
        self._waiting: dict[asyncio.Future[Any], None] = {}
        self._moved_s = 0.0
        self._closed_by: OSError | None = None

    def run(self, function: Callable[..., T], *arguments: Any) -> asyncio.Future[T]:
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        if self._closed_by:
            future.set_exception(OSError(*self._closed_by.args))
            return future
        if not self._waiting:
            self._moved_s = time.monotonic()
        self._waiting[future] = None
        if self._started < min(len(self._waiting), self._most):
            self._started += 1
            threading.Thread(target=self._work, daemon=True).start()
        self._calls.put((future, function, arguments))
        return future

    @property
    def stuck_s(self) -> float:
        """How long calls have waited without any of them ending."""
        return time.monotonic() - self._moved_s if self._waiting else 0

    def note_progress(self) -> None:
        """Say, from a long call, that it is not stuck."""
        self._moved_s = time.monotonic()

    def close(self, error: OSError | None = None) -> None:
        """Let the calls that wait, and all later ones, fail."""
        error = self._closed_by = error or OSError(errno.ECANCELED, "the cache is stopping")
        for future in [*self._waiting]:
            self._end(future, OSError(*error.args))
        for _ in range(self._started):
            self._calls.put(None)

    def _work(self) -> None:
        while call := self._calls.get():
            future, function, arguments = call
            try:
                result = function(*arguments)
            except Exception as error:
                result = error
            with suppress(RuntimeError):  # The loop has closed.
                future.get_loop().call_soon_threadsafe(self._end, future, result)
            del call, future, function, arguments, result  # They may hold a body or a file.

    def _end(self, future: asyncio.Future[Any], result: object) -> None:
        self._waiting.pop(future, None)
        self._moved_s = time.monotonic()
        if future.done():
            return
        if isinstance(result, Exception):
            future.set_exception(result)
        else:
            future.set_result(result)
