"""Execution of sweep points on a Dask cluster, which reruns the points of a lost worker."""

import uuid
from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError

from telcocdn.errors import InputError, RunError
from telcocdn.formats.results import Run
from telcocdn.progress import Report
from telcocdn.sweeps.grid import Point
from telcocdn.sweeps.point import run_point

_CONNECT_S = 10


def on_cluster(
    points: Sequence[Point], address: str, report: Report
) -> Generator[tuple[Point, Run], None, None]:
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'telcocdn[dask]'") from None
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise InputError(f"--scheduler {address}: this is no Dask address: {error}") from None
    except OSError:
        raise RunError(f"no Dask scheduler answers at {address}") from None
    with client:
        if not client.nthreads():
            report("Waiting for the cluster's first worker", None)
        # Unique keys keep this sweep's tasks apart from those left by an interrupted sweep.
        tag = uuid.uuid4().hex
        futures = {
            client.submit(_Task(point), key=f"telcocdn-{point.digest}{tag}"): point
            for point in points
        }
        for future in as_completed(futures, loop=client.loop):
            point = futures.pop(future)
            try:
                yield point, future.result()
            except KilledWorker:
                raise RunError(f"{point}: every worker that took this died, of memory?") from None
            except (CancelledError, OSError):
                raise RunError(
                    f"the scheduler at {address} was lost; run this again to resume"
                ) from None


class _Task:
    """Wraps a point, whose dicts and tuples Dask would otherwise search for tasks."""

    def __init__(self, point: Point) -> None:
        self._point = point

    def __call__(self) -> Run:
        return run_point(self._point)
