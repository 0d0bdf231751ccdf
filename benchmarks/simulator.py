"""Time and memory of cad-paper with fixed and with BOLA viewers, and their growth with viewers.

    python -m benchmarks.simulator [PLANNER ...]

Each run has a process of its own. Its time covers making the sessions, planning and the run.
"""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import telcocdn
from telcocdn.simulation.run import run_planner

_MORNING = ["viewing.start=28 h", "viewing.duration=6 h"]
_TENFOLD = [
    "demand.viewers=349.30556",
    "topology.link_capacity=5 Gbps",
    "topology.ingress_capacity=4 Gbps",
    "topology.cores=160",
]
_BOLA = "viewing.abr=bola"
_PAIRS = [
    {"3 d, fixed": [], "3 d, bola": [_BOLA]},
    {"6 h, bola": [*_MORNING, _BOLA], "  10× viewers": [*_MORNING, _BOLA, *_TENFOLD]},
]


def measure(planner: str, overrides: list[str]) -> tuple[str, int, float, float]:
    """Return the model, the segments, the seconds, and the most bytes that the process held."""
    small = telcocdn.load_scenario("congested", overrides=["viewing.duration=1 s"])
    telcocdn.simulate(small, planner)  # Loads the machine code.
    start = time.perf_counter()
    run = run_planner(telcocdn.load_scenario("cad-paper", overrides=overrides), planner)
    taken_s = time.perf_counter() - start
    held = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return run["model"], run["metrics"]["segments"], taken_s, held


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("planners", nargs="*", default=["cad", "rcdn", "joint"])
    print("planner  run            model       segments  seconds    GB  segments    time  memory")
    for planner in parser.parse_args().planners:
        for pair in _PAIRS:
            first: list[float] = []
            for name, overrides in pair.items():
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    model, *figures = pool.submit(measure, planner, overrides).result()
                (segments, taken_s, held), first = figures, first or figures
                ratios = "".join(f"{a / b:7.2f}×" for a, b in zip(figures, first, strict=True))
                line = f"{planner:8} {name:14} {model:6} {segments:13,} {taken_s:8.1f}"
                print(f"{line} {held / 1e9:5.2f}  {ratios}", flush=True)


if __name__ == "__main__":
    main()
