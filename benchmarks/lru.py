"""The simulator's LRU beside libCacheSim's, on one cache.

    python -m benchmarks.lru request.trace.xz

The trace has a line of time, object and size for each request. Both read it from libCacheSim's
binary format, its fastest, and both are timed from opening that file to having the hit count.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import libcachesim
import numpy as np

from telcocdn.simulation.lru import count_hits

_RECORD = np.dtype([("time", "<u4"), ("object", "<u8"), ("size", "<u4"), ("next", "<i8")])
_PARTS_OF_ALL_BYTES = 0.001, 0.01, 0.1, 0.5
_ROUNDS = 7


def ours(path: Path, capacity: int) -> int:
    trace = np.fromfile(path, _RECORD)
    return count_hits(trace["object"].astype(np.int64), trace["size"].astype(np.int64), capacity)


def theirs(path: Path, capacity: int) -> int:
    reader = libcachesim.TraceReader(str(path), libcachesim.TraceType.ORACLE_GENERAL_TRACE)
    # The default hash table is made for far more objects, and would take most of the time.
    miss_ratio, _ = libcachesim.LRU(capacity, hashpower=17).process_trace(reader)
    return round((1 - miss_ratio) * (path.stat().st_size // _RECORD.itemsize))


def fastest(count: Callable[[Path, int], int], path: Path, capacity: int) -> tuple[int, float]:
    times_s = []
    for _ in range(_ROUNDS):
        start = time.perf_counter()
        hits = count(path, capacity)
        times_s.append(time.perf_counter() - start)
    return hits, min(times_s)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("trace", type=Path)
    columns = np.loadtxt(parser.parse_args().trace, dtype=np.int64, usecols=(0, 1, 2), ndmin=2)
    trace = np.zeros(len(columns), _RECORD)
    trace["time"], trace["object"], trace["size"] = columns.T
    all_bytes = trace["size"][np.unique(trace["object"], return_index=True)[1]].sum(dtype=int)
    print(f"{len(trace):,} requests; the fastest of {_ROUNDS} rounds")
    print("cache   our hits  their hits  our ms  their ms  our speed")
    differs = False
    with tempfile.TemporaryDirectory() as folder:
        trace.tofile(path := Path(folder, "trace.bin"))
        for part in _PARTS_OF_ALL_BYTES:
            hits, our_s = fastest(ours, path, int(all_bytes * part))
            expected, their_s = fastest(theirs, path, int(all_bytes * part))
            differs |= hits != expected
            print(
                f"{part:5.1%} {hits:10,} {expected:11,} {our_s * 1e3:7.2f} {their_s * 1e3:9.2f} "
                f"{their_s / our_s:9.1f}×"
            )
    return differs


if __name__ == "__main__":
    sys.exit(main())
