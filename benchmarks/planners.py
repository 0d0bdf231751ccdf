"""The time to plan cad-paper, beside that of the literal CAD, and the traffic of each plan.

python -m benchmarks.planners
"""

import time
from collections.abc import Callable
from functools import partial
from statistics import median

import telcocdn
from telcocdn.model.loads import compute_loads
from tests.oracles.literal_cad import literal_cad


def timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def main() -> None:
    print("storage  planner  seconds  speed-up  inter-domain Mbps    MLU  gap, of demand")
    for storage in ("1%", "4%", "10%"):
        scenario = telcocdn.load_scenario("cad-paper", overrides=[f"topology.storage={storage}"])
        start = time.perf_counter()
        interdomain_bps, mlu = literal_cad(scenario)
        literal_s = time.perf_counter() - start
        rows = [("literal", literal_s, interdomain_bps, mlu, "")]
        for planner in ("cad", "joint"):
            plan = telcocdn.make_plan(scenario, planner)  # This one loads the machine code too.
            seconds = median(
                timed(partial(telcocdn.make_plan, scenario, planner)) for _ in range(3)
            )
            loads, gap = compute_loads(scenario, plan), ""
            if plan.lower_bound_bps is not None:
                gap_bps = loads.interdomain_bps - plan.lower_bound_bps
                gap = f"{gap_bps / scenario.demand_bps.sum():.3%}"
            rows.append((planner, seconds, loads.interdomain_bps, loads.mlu, gap))
        for planner, seconds, interdomain_bps, mlu, gap in rows:
            print(
                f"{storage:8} {planner:8} {seconds:7.2f} {literal_s / seconds:8.1f}× "
                f"{interdomain_bps / 1e6:18.3f} {mlu:6.1%}  {gap}",
                flush=True,
            )


if __name__ == "__main__":
    main()
