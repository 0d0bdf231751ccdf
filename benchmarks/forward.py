"""The greedy heuristic of `dimension forward`, beside one sort and beside trying every count.

python -m benchmarks.forward
"""

import time
from collections.abc import Callable

import numpy as np

from telcocdn.dimensioning.forward.greedy import Greedy
from telcocdn.dimensioning.forward.problem import Prices, Problem
from telcocdn.dimensioning.forward.synthetic import synthetic_traffic
from telcocdn.model.topology import Link, Site, Topology

SITES, SOURCES = 100, 10_000


def least_s(work: Callable[[], object]) -> float:
    times_s = []
    for _ in range(5):
        started_s = time.perf_counter()
        work()
        times_s.append(time.perf_counter() - started_s)
    return min(times_s)


def main() -> None:
    places = np.random.default_rng(1).uniform((26, -122), (48, -70), (SITES, 2)).tolist()
    sites = tuple(Site(f"s{number}", 0, 0, *place) for number, place in enumerate(places))
    ingress = tuple(Link(SITES, site, 1, 0) for site in range(8))
    flows = synthetic_traffic(Topology(sites, (), ingress), 1, SOURCES)
    for scale in 1, 10:
        grown = {
            n: getattr(flows, n) * scale for n in ("rate_bps", "uncacheable_bps", "disk_bytes")
        }
        problem = Problem.of(flows._replace(**grown), SITES, Prices())
        ratios, counts = problem.benefit / problem.load, range(problem.most_servers + 1)
        sort_s = least_s(ratios.argsort)
        ours_s = least_s(lambda problem=problem: Greedy(problem).best())
        started_s, every = time.perf_counter(), Greedy(problem)
        best = max(every.outcome(most)[1] for most in counts)
        every_s, found = (
            time.perf_counter() - started_s,
            problem.net_benefit(Greedy(problem).best()),
        )
        print(
            f"{len(ratios):,} pairs, up to {counts[-1]:,} servers: {ours_s:.2f} s, "
            f"{ours_s / sort_s:.1f} times a sort ({sort_s:.3f} s); every count takes "
            f"{every_s:.1f} s and finds {abs(1 - found / best):.3%} more"
        )


if __name__ == "__main__":
    main()
