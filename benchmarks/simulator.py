"""Time and memory of the three days of cad-paper, beside those of ten times the requests.

    python -m benchmarks.simulator [PLANNER ...]

Each run has a process of its own. Its time covers making the requests, planning and the replay.
"""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import telcocdn
from telcocdn.simulation.run import run_planner

_VARIANTS = {
    "cad-paper": [],
    "10× days": ["viewing.duration=30 d"],
    "10× viewers": ["demand.viewers=349.30556"],
}


def measure(planner: str, overrides: list[str]) -> tuple[int, float, float]:
    """Return the number of requests, the seconds, and the most bytes that the process held."""
    telcocdn.simulate(telcocdn.load_scenario("att-east"), planner)  # Loads the machine code.
    start = time.perf_counter()
    scenario = telcocdn.load_scenario("cad-paper", overrides=overrides)
    run = run_planner(scenario, planner)
    taken_s = time.perf_counter() - start
    held = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return run["metrics"]["segments"], taken_s, held


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("planners", nargs="*", default=["origin", "lru", "rcdn", "cad"])
    print("planner  run               requests  seconds    GB  requests    time  memory")
    for planner in parser.parse_args().planners:
        figures = []
        for name, overrides in _VARIANTS.items():
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                figures.append(pool.submit(measure, planner, overrides).result())
            requests, taken_s, held = figures[-1]
            ratios = "".join(f"{a / b:7.2f}×" for a, b in zip(figures[-1], figures[0], strict=True))
            line = (
                f"{planner:8} {name:12} {requests:13,} {taken_s:8.1f} {held / 1e9:5.2f}  {ratios}"
            )
            print(line, flush=True)


if __name__ == "__main__":
    main()
