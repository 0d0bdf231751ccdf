"""A site's transcoder processes, and the bounded queue in front of them."""

import asyncio
import logging
import math
import os
import pickle
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dash_server.child_process import ChildProcess, receive
from dash_server.transcoding.mp4 import MediaError
from dash_server.transcoding.rung import Declared, ExampleNeededError
from telcocdn.model.delivery import admits_transcode

MAX_QUEUED_PER_WORKER = 256
EMULATED_CORES_VARIABLE = "TELCOCDN_EMULATED_CORES"
"""Set by the testbed, whose other processes slow a job down and must not shrink a site's cores."""

# Jobs vary, and one that gives up must leave time to fetch the segment.
_USABLE_SHARE_OF_LIMIT = 0.8
_LEAST_CORE_S = 1e-3

_WORKER = "dash_server.transcoding.process"
# glibc would hand the frames' memory back after each job. Faulting it in again costs a tenth.
_KEEP_HEAP = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**29)}

log = logging.getLogger(__name__)


class TranscodeError(Exception):
    """The error for a segment that cannot be transcoded here in time."""


class TranscoderPool:
    """The transcoder processes. Sustained work stays within `cores`, which may be a fraction.

    Admitted work goes into a bucket that leaks `cores` core-seconds a second. A job is refused if
    the bucket, or the jobs that really wait, would take longer to clear than the latency limit.
    """

    def __init__(self, cores: float) -> None:
        self._cores = min(cores, len(os.sched_getaffinity(0)))
        self._size = math.ceil(self._cores)
        self._is_emulated = EMULATED_CORES_VARIABLE in os.environ
        self.used_core_s = 0.0
        self.outcomes = Counter({"made": 0, "refused": 0, "late": 0, "failed": 0})
        self._slowdown: float | None = None
        """How much longer jobs have taken lately than their plan said."""
        self._processes: set[ChildProcess] = set()
        self._idle: asyncio.Queue[ChildProcess] = asyncio.Queue()
        self._starting = asyncio.Lock()
        self._tasks: set[asyncio.Task[Any]] = set()
        self._bucket_core_s, self._leaked_at = 0.0, time.monotonic()
        self._queued, self._queued_core_s = 0, 0.0

    async def start(self) -> None:
        """Bring the workers up to their number."""
        async with self._starting:
            while len(self._processes) < self._size:
                process = await ChildProcess.start(_WORKER, env=_KEEP_HEAP | os.environ)
                self._processes.add(process)
                try:
                    await receive(process.reader)
                except (EOFError, ConnectionError):
                    log.error("a transcoder did not start; is PyAV installed?")
                    await self._discard(process)
                    return
                self._idle.put_nowait(process)

    async def close(self) -> None:
        self._size = 0
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await asyncio.gather(*map(self._discard, list(self._processes)))

    def is_idle(self) -> bool:
        """Say whether a worker is free, and the site's cores have paid for all work so far."""
        return not self._idle.empty() and self._queued < self._size and not self._bucket()

    def _bucket(self) -> float:
        now = time.monotonic()
        leaked, self._leaked_at = (now - self._leaked_at) * self._cores, now
        self._bucket_core_s = max(0.0, self._bucket_core_s - leaked)
        return self._bucket_core_s

    def _expected_s(self, core_s: float) -> float:
        return core_s * (self._slowdown or 1)

    @contextmanager
    def admitted(self, cpu_s: float, limit_s: float) -> Iterator[None]:
        """Hold a place in the queue. This comes first, so that no master is fetched in vain."""
        if self._size and not (self._processes or self._tasks or self._starting.locked()):
            self._spawn(self.start())
        cpu_s = max(cpu_s, _LEAST_CORE_S)
        backlog, workers = max(self._bucket(), self._queued_core_s), len(self._processes)
        done_in_s = self._expected_s(self._queued_core_s / max(workers, 1) + cpu_s)
        if (
            self._queued >= MAX_QUEUED_PER_WORKER * workers
            or not admits_transcode(backlog, cpu_s, self._cores, limit_s)
            or (self._queued >= workers and done_in_s > _USABLE_SHARE_OF_LIMIT * limit_s)
        ):
            self.outcomes["refused"] += 1
            raise TranscodeError("the latency limit would be missed")
        self._bucket_core_s += cpu_s
        self._queued, self._queued_core_s = self._queued + 1, self._queued_core_s + cpu_s
        try:
            yield
        finally:
            self._queued, self._queued_core_s = self._queued - 1, self._queued_core_s - cpu_s

    async def run(
        self, job: tuple[bytes, bytes, bytes, int, Declared], cpu_s: float, limit_s: float
    ) -> bytes:
        """Pass `job` to `transcode` in a worker, and wait no longer than the limit.

        Raise the worker's MediaError, or TranscodeError if the media is not to blame.
        """
        cpu_s = max(cpu_s, _LEAST_CORE_S)
        try:
            async with asyncio.timeout(limit_s):
                spare_s = _USABLE_SHARE_OF_LIMIT * limit_s - self._expected_s(cpu_s)
                async with asyncio.timeout(max(spare_s, 0)):
                    process = await self._idle.get()
                # A worker that is given up on must still be read to the end of its reply.
                work = self._spawn(self._work(process, job, cpu_s, limit_s))
                result = await asyncio.shield(work)
        except TimeoutError:
            self.outcomes["late"] += 1
            raise TranscodeError("the latency limit was reached") from None
        if not isinstance(result, ExampleNeededError):
            self.outcomes["failed" if isinstance(result, Exception) else "made"] += 1
        if isinstance(result, Exception):
            raise result
        return result

    def _spawn(self, work: Any) -> asyncio.Task[bytes | Exception]:
        task: asyncio.Task[bytes | Exception] = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def _work(
        self, process: ChildProcess, job: object, cpu_s: float, limit_s: float
    ) -> bytes | Exception:
        started_s = time.monotonic()
        try:
            async with asyncio.timeout(limit_s + 10):
                process.writer.write(pickle.dumps(job))
                await process.writer.drain()
                result = await receive(process.reader)
        except (OSError, EOFError, RuntimeError):  # uvloop raises the last for a closed socket
            await self._discard(process)
            self._spawn(self.start())
            log.warning("a transcoder died or hung, and is being replaced")
            return TranscodeError("the transcoder died or hung")
        self._idle.put_nowait(process)
        if isinstance(result, MediaError):
            return result
        segment, used_s = result
        self.used_core_s += used_s
        slowdown = (time.monotonic() - started_s) / cpu_s
        self._slowdown = 0.8 * (self._slowdown or slowdown) + 0.2 * slowdown
        if not self._is_emulated:
            # The plan's cost was a forecast; the site pays for what the job took.
            self._bucket_core_s = max(0.0, self._bucket_core_s + used_s - cpu_s)
        return bytes(segment)

    async def _discard(self, child: ChildProcess) -> None:
        child.process.kill()
        await child.stop()
        self._processes.discard(child)
