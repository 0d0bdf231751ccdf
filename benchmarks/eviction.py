"""The simulator's eviction policies beside libCacheSim's, on one cache.

    python -m benchmarks.eviction [request.trace.xz]

The trace has a line of time, object and size for each request. Both read it from libCacheSim's
binary format, its fastest, and both are timed from opening that file to having the hit count.
Without a trace it replays the seeded ones, whose counts tests/telcocdn/eviction pins.

libCacheSim's LFU neither ages counts nor remembers evicted objects, so `lfu` has no twin there.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

import libcachesim
import numpy as np

from telcocdn.simulation.areas import count_hits
from tests.support.evictions import SEEDED_CAPACITIES, seeded_trace

_RECORD = np.dtype([("time", "<u4"), ("object", "<u8"), ("size", "<u4"), ("next", "<i8")])
_THEIRS = {"lru": libcachesim.LRU, "sieve": libcachesim.Sieve, "s3fifo": libcachesim.S3FIFO}
_PARTS_OF_ALL_BYTES = 0.001, 0.01, 0.1, 0.5
_ROUNDS = 7


def ours(path: Path, policy: str, capacity: int) -> int:
    trace = np.fromfile(path, _RECORD)
    objects, sizes = trace["object"].astype(np.int64), trace["size"].astype(np.int64)
    return count_hits(objects, sizes, capacity, policy)


def theirs(path: Path, policy: str, capacity: int) -> int:
    reader = libcachesim.TraceReader(str(path), libcachesim.TraceType.ORACLE_GENERAL_TRACE)
    # The default hash table is made for far more objects, and would take most of the time.
    miss_ratio, _ = _THEIRS[policy](capacity, hashpower=17).process_trace(reader)
    return round((1 - miss_ratio) * (path.stat().st_size // _RECORD.itemsize))


def fastest(count: Callable[[], int]) -> tuple[int, float]:
    times_s = []
    for _ in range(_ROUNDS):
        start = time.perf_counter()
        hits = count()
        times_s.append(time.perf_counter() - start)
    return hits, min(times_s)


def differs(title: str, objects: np.ndarray, sizes: np.ndarray, capacities: list[int]) -> bool:
    """Print both sides' hits and times on a trace, and say whether any hits differ."""
    trace = np.zeros(len(objects), _RECORD)
    trace["object"], trace["size"] = objects, sizes
    print(f"{title}: {len(trace):,} requests; the fastest of {_ROUNDS} rounds")
    print("policy     cache bytes   our hits  their hits  our ms  their ms  our speed")
    unequal = False
    with tempfile.TemporaryDirectory() as folder:
        trace.tofile(path := Path(folder, "trace.bin"))
        for policy, capacity in product(_THEIRS, capacities):
            hits, our_s = fastest(partial(ours, path, policy, capacity))
            expected, their_s = fastest(partial(theirs, path, policy, capacity))
            unequal |= hits != expected
            print(
                f"{policy:6} {capacity:15,} {hits:10,} {expected:11,} {our_s * 1e3:7.2f} "
                f"{their_s * 1e3:9.2f} {their_s / our_s:9.1f}×"
            )
    return unequal


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("trace", type=Path, nargs="?")
    if not (path := parser.parse_args().trace):
        seeded = SEEDED_CAPACITIES.items()
        return max(differs(f"seed {seed}", *seeded_trace(seed), each) for seed, each in seeded)
    objects, sizes = np.loadtxt(path, dtype=np.int64, usecols=(1, 2), ndmin=2).T
    all_bytes = sizes[np.unique(objects, return_index=True)[1]].sum()
    capacities = [int(all_bytes * part) for part in _PARTS_OF_ALL_BYTES]
    return differs(path.name, objects, sizes, capacities)


if __name__ == "__main__":
    sys.exit(main())
