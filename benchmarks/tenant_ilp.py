"""A day of geant-vod to a 1% gap: `tenant-ilp` beside the literal program, on the same solver.

python -m benchmarks.tenant_ilp [SECONDS]

The literal program gets SECONDS, and needs about 15 GB. Both have perfect prediction.
"""

import argparse
import math
import time

from telcocdn import load_scenario, make_plan
from telcocdn.planners.solver import solve_mip
from telcocdn.workload.forecast import periods
from tests.oracles.literal_ilp import literal_program


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("seconds", nargs="?", type=float, default=600)
    limit_s = parser.parse_args().seconds
    make_plan(load_scenario("hetnet"), "tenant-ilp")  # This loads the machine code.
    for demand in "weekly", "perfect":
        monday = ["viewing.start=9 d", f"planning.demand={demand}"]
        _, told = next(periods(load_scenario("geant-vod", overrides=monday)))
        started_s = time.perf_counter()
        figures = make_plan(told, "tenant-ilp").figures
        ours_s = time.perf_counter() - started_s
        result = f"{figures['objective_bps'] / 1e6:.2f} Mbps, gap {figures['gap']:.2%}"
        print(f"tenant-ilp, {demand}: {ours_s:.2f} s, {result}", flush=True)

    program, link_rows = literal_program(told)
    rows = f"{program.rows.shape[0]:,} rows, {link_rows:,} of them for links"
    print(
        f"literal: {len(program.costs):,} columns, {rows}, {program.rows.nnz:,} terms", flush=True
    )
    started_s = time.perf_counter()
    values, bound, _ = solve_mip(program, len(program.costs), 0.01, limit_s)
    theirs_s = time.perf_counter() - started_s
    cost = math.inf if values is None else float(values @ program.costs)
    done = bound >= 0.99 * cost
    print(f"literal: {theirs_s:.0f} s without building it, {cost:.2f} Mbps, bound {bound:.2f}")
    print(f"tenant-ilp is {'' if done else 'more than '}{theirs_s / ours_s:.0f} times as fast")


if __name__ == "__main__":
    main()
