"""Host load measurement, to detect runs in which the machine itself was the bottleneck."""

import os
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from telcocdn.metrics.viewers import percentile
from telcocdn.model.viewing import Experience

_SATURATED = 0.9
_TOLERATED_DELAY_S = 0.05


def usable_cores() -> float:
    """Return the cores that this process may use, within a container's quota."""
    cores = float(len(os.sched_getaffinity(0)))
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        cores = min(cores, int(quota) / int(period))
    return cores


class Usage(NamedTuple):
    """A reading of the host's CPU idle time."""

    time_s: float
    idle_s: float
    """The cumulative idle time, averaged over the cores that this process may use."""


def read_usage() -> Usage:
    ours = {f"cpu{number}" for number in os.sched_getaffinity(0)}
    rows = [line.split() for line in Path("/proc/stat").read_text().splitlines()]
    idle_ticks = [int(row[4]) + int(row[5]) for row in rows if row[0] in ours]
    idle_s = sum(idle_ticks) / max(len(idle_ticks), 1) / os.sysconf("SC_CLK_TCK")
    return Usage(time.monotonic(), idle_s)


def busy_share(before: Usage, after: Usage) -> float:
    return 1 - min(1, (after.idle_s - before.idle_s) / (after.time_s - before.time_s))


def host_load(before: Usage, after: Usage, experiences: Sequence[Experience]) -> dict[str, Any]:
    """Judge the machine by the delay that it adds, and by whether it had any time to spare.

    A cache holds every manifest and shares a switch with its viewers, so a manifest crosses no
    link with a rate or a delay: all the time that it takes is the machine's doing.
    """
    cpu = busy_share(before, after)
    delays = [seen.manifest_s for seen in experiences if seen.manifest_s is not None]
    delay_s = percentile(delays or [0.0], 90)
    return {
        "cpu": cpu,
        "added_delay_s": delay_s,
        "bottleneck": cpu > _SATURATED or delay_s > _TOLERATED_DELAY_S,
    }
