"""`joint` beside the best plan that an exact solver finds in a minute, on small scenarios.

python -m benchmarks.optimality [SEED ...]
"""

import argparse
import time

from telcocdn import make_plan
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.model.loads import compute_loads
from tests.oracles.exact import solve_exactly
from tests.oracles.small import BOUNDS, small_scenario


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("seeds", nargs="*", type=int, default=[10, 11, 12, 13])
    seeds = parser.parse_args().seeds
    make_plan(read_scenario(small_scenario(0, "links", videos=8)))  # Loads the machine code.
    print("Inter-domain traffic, over that of the solver's best plan")
    print("short of  seed  seconds   joint  its bound  solver's bound")
    for bound in BOUNDS:
        for seed in seeds:
            scenario = read_scenario(small_scenario(seed, bound))
            start = time.perf_counter()
            plan = make_plan(scenario, "joint")
            seconds, loads = time.perf_counter() - start, compute_loads(scenario, plan)
            best_bps, bound_bps = solve_exactly(scenario, 60)
            print(
                f"{bound:8} {seed:5} {seconds:8.1f} {loads.interdomain_bps / best_bps:7.3f} "
                f"{plan.lower_bound_bps / best_bps:10.3f} {bound_bps / best_bps:15.3f}"
                + "  overloaded"
                * bool(loads.overloaded),
                flush=True,
            )


if __name__ == "__main__":
    main()
