"""The sweep runner, which simulates unfinished points in local processes or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path

from telcocdn.errors import InputError, RunError
from telcocdn.formats.io.documents import check_writable
from telcocdn.formats.results import Run
from telcocdn.progress import Report
from telcocdn.sweeps.cluster import on_cluster
from telcocdn.sweeps.grid import Point
from telcocdn.sweeps.point import point_path, run_point, save_point, saved_run

_BYTES_PER_WORKER = 1.5e9


@dataclass(frozen=True)
class Pool:
    """The workers for a sweep: a number of local processes, or a Dask scheduler's address."""

    workers: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.workers and self.scheduler:
            raise InputError("--workers counts local processes; leave it out with --scheduler")


def run_points(points: Sequence[Point], folder: Path, pool: Pool, report: Report) -> list[Run]:
    """Return each point's run. Each is saved as it finishes, and taken from there next time."""
    check_writable(point_path(folder, points[0]))
    distinct = {point.digest: point for point in points}
    runs = {digest: run for digest, p in distinct.items() if (run := saved_run(folder, p))}
    missing, kept = [point for digest, point in distinct.items() if digest not in runs], len(runs)
    step = f"Simulating {len(missing)} of {len(distinct)} points"
    if kept:
        step += f"; the other {kept} are done"
    report(step, 0)
    if missing:
        finished = (
            on_cluster(missing, pool.scheduler, report)
            if pool.scheduler
            else _locally(missing, pool.workers or _affordable_workers())
        )
        with closing(finished):
            for point, run in finished:
                save_point(folder, point, run)
                runs[point.digest] = run
                report(step, (len(runs) - kept) / len(missing))
    return [runs[point.digest] for point in points]


def _affordable_workers() -> int:
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min(cores or 1, int(memory / _BYTES_PER_WORKER)))


def _locally(points: Sequence[Point], workers: int) -> Generator[tuple[Point, Run], None, None]:
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(min(workers, len(points)), context, _end_with, (lifeline,))
    with lifeline, pool, held:
        try:
            futures = {pool.submit(run_point, point): point for point in points}
            for future in as_completed(futures):
                yield futures[future], future.result()
        except BrokenProcessPool:
            raise RunError(
                "a worker process was killed, perhaps for lack of memory; the finished points "
                "are kept, so run this again with fewer --workers"
            ) from None


def _end_with(lifeline: Connection) -> None:
    """End this worker when the sweep lets go of the pipe, however the sweep ends."""

    def wait() -> None:
        lifeline.poll(None)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait, daemon=True).start()
