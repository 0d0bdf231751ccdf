"""Time and memory of `greedy` and `holistic`, up to the million objects of Katsalis et al.

python -m benchmarks.hetnet
"""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from telcocdn import load_scenario, make_plan
from telcocdn.reproductions.katsalis_study import Setting, paper_scenario


def measure(planner: str, objects: int) -> tuple[float, float]:
    """Return the seconds to plan, and the process's peak bytes with the scenario."""
    make_plan(load_scenario("hetnet"), planner)  # This loads the machine code.
    overrides = [f"catalog.videos={objects}", "planners.holistic.start=random"]
    scenario = paper_scenario(Setting("spatial"), overrides)
    started_s = time.perf_counter()
    make_plan(scenario, planner)
    peak_bytes = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return time.perf_counter() - started_s, peak_bytes


def main() -> None:
    for planner in "greedy", "holistic":
        smallest_s = None
        for objects in 10**5, 3 * 10**5, 10**6:
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                taken_s, peak_bytes = pool.submit(measure, planner, objects).result()
            smallest_s = smallest_s or taken_s
            time_taken = f"{taken_s:.1f} s ({taken_s / smallest_s:.1f}×)"
            print(f"{planner}, {objects:,} objects: {time_taken}, {peak_bytes / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
