"""Time and memory of loading an access log, beside those of longer ones.

    python -m benchmarks.logs [LINES]

The logs are gzipped, in the combined format and out of order. Each run has a process of its own,
and covers reading, placing clients by prefix, sorting, and a replay against `lru`.
"""

import argparse
import gzip
import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import telcocdn
from telcocdn.formats.io.documents import write_json
from telcocdn.simulation.run import run_planner

_LINES_PER_S, _OBJECTS, _SITES = 100, 20_000, ["west", "north", "south", "east"]


def write_log(path: Path, lines: int, objects: int) -> None:
    rng = np.random.default_rng(0)
    with gzip.open(path, "wt", compresslevel=1) as file:
        for part in np.array_split(np.arange(lines), 100):
            seconds = 1_900_000_000 + part // _LINES_PER_S + rng.integers(0, 30, len(part))
            clients, wanted = (rng.integers(0, end, len(part)) for end in (2**18, objects))
            for second, client, name in np.column_stack([seconds, clients, wanted]).tolist():
                when = time.strftime("%d/%b/%Y:%H:%M:%S", time.gmtime(second))
                file.write(
                    f"10.{client >> 16}.{client >> 8 & 255}.{client & 255} - - [{when} +0000] "
                    f'"GET /v/{name}.m4s HTTP/1.1" 200 {1000 + name % 999} "-" "player/1.0"\n'
                )


def measure(path: Path) -> tuple[float, float, float]:
    """Return the seconds to load and to replay, and the most bytes that the process held."""
    telcocdn.simulate(telcocdn.load_scenario("diamond"), "lru")  # Loads the machine code.
    start = time.perf_counter()
    scenario = telcocdn.load_scenario(path)
    loaded = time.perf_counter()
    run_planner(scenario, "lru")
    held = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return loaded - start, time.perf_counter() - loaded, held


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("lines", nargs="?", type=int, default=10**6)
    usual, figures = parser.parse_args().lines, []
    prefixes = {site: f"10.{number}.0.0/16" for number, site in enumerate(_SITES)}
    demand = {"trace": "log.gz", "prefixes": prefixes}
    print("     lines  objects  load s  replay s    MB    load  replay  memory")
    with tempfile.TemporaryDirectory() as folder:
        scenario = Path(folder, "scenario.json")
        write_json(scenario, {"version": 1, "topology": "diamond", "demand": demand})
        for lines, objects in (usual, _OBJECTS), (10 * usual, _OBJECTS), (usual, 10 * _OBJECTS):
            write_log(Path(folder, "log.gz"), lines, objects)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                figures.append(pool.submit(measure, scenario).result())
            load_s, replay_s, held = figures[-1]
            ratios = "".join(f"{a / b:7.2f}×" for a, b in zip(figures[-1], figures[0], strict=True))
            print(
                f"{lines:10,} {objects:8,} {load_s:7.1f} {replay_s:9.1f} {held / 1e6:5.0f}{ratios}"
            )


if __name__ == "__main__":
    main()
