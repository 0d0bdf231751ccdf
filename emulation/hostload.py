"""Whether the machine, rather than the scenario, set the pace of a run."""

import os
import time
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from telcocdn.report.experience import percentile

_SATURATED = 0.9


def usable_cores() -> float:
    """Return the cores that this process may use, within a container's quota."""
    cores = float(len(os.sched_getaffinity(0)))
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        cores = min(cores, int(quota) / int(period))
    return cores


class Usage(NamedTuple):
    """Running totals, in seconds."""

    time_s: float
    idle_s: float
    """Of the cores that we may run on, whoever else uses them."""
    testbed_s: float
    forwarding_s: float


def _cpu_s(stat: Path) -> float:
    try:
        fields = stat.read_text().rpartition(")")[2].split()
    except OSError:
        return 0.0  # It has just ended.
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def read_usage(switch_pid: int) -> Usage:
    ours = {f"cpu{number}" for number in os.sched_getaffinity(0)}
    rows = [line.split() for line in Path("/proc/stat").read_text().splitlines()]
    idle_ticks = [int(row[4]) + int(row[5]) for row in rows if row[0] in ours]
    return Usage(
        time.monotonic(),
        sum(idle_ticks) / max(len(idle_ticks), 1) / os.sysconf("SC_CLK_TCK"),
        sum(map(_cpu_s, Path("/proc").glob("[0-9]*/stat"))),
        _cpu_s(Path(f"/proc/{switch_pid}/task/{switch_pid}/stat")),
    )


def host_load(usages: list[Usage], cores: float) -> dict[str, Any]:
    """Flag a run in which, for more than a tenth of its seconds, no processor time was left."""
    busy, forwarding = [], []
    for before, after in pairwise(usages):
        seconds = after.time_s - before.time_s
        ours = (after.testbed_s - before.testbed_s) / cores
        busy.append(min(1, max(seconds - (after.idle_s - before.idle_s), ours, 0) / seconds))
        forwarding.append((after.forwarding_s - before.forwarding_s) / seconds)
    cpu, switch = percentile(busy, 90), percentile(forwarding, 90)
    return {
        "cpu_p90": round(cpu, 3),
        "forwarding_cpu_p90": round(switch, 3),
        "bottleneck": max(cpu, switch) > _SATURATED,
    }
