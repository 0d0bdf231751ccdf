"""Inter-domain bytes of `joint` beside the baselines, by simulation of cad-paper.

python -m benchmarks.week [SEED ...]
"""

import argparse
from collections import defaultdict
from dataclasses import replace
from statistics import mean

import telcocdn
from telcocdn import Plan, Scenario

_WEEK = ["viewing.duration=7 d", "variation.churn=10%", "planning.demand=forecast"]


@telcocdn.planner
def cad_peers(scenario: Scenario) -> Plan:
    """`cad` with the fill of `joint`: the origin sends one copy, and peers pass it on."""
    return replace(telcocdn.make_plan(scenario, "cad"), cooperative=True)


def compare(title: str, overrides: list[str], planners: str, seeds: list[int]) -> None:
    """Print each planner's means over the seeds, and the range of its total over `joint`'s."""
    runs = defaultdict(list)
    for seed in seeds:
        scenario = telcocdn.load_scenario("cad-paper", overrides=[*overrides, f"seed={seed}"])
        results = telcocdn.simulate(scenario, planners)
        last = {row["planner"]: row for row in results.rows("plans")}
        for row in results.rows():
            day = last[row["planner"]]
            row["total_bytes"] = row["interdomain_bytes"] + row["fill_bytes"]
            row["last_bytes"] = day["interdomain_bytes"] + day["fill_bytes"]
            runs[row["planner"]].append(row)
    print(f"\n{title}, in TB")
    print("planner    streamed    fill   total  last day  migration   floor     MLU  over joint")
    for planner, rows in runs.items():
        terabytes = (
            f"{mean(row[f'{name}_bytes'] for row in rows) / 1e12:8.2f}"
            for name in ("interdomain", "fill", "total", "last", "migration", "floor")
        )
        ratios = [
            row["total_bytes"] / joint["total_bytes"]
            for row, joint in zip(rows, runs["joint"], strict=True)
        ]
        print(
            f"{planner:10} {' '.join(terabytes)} {mean(row['mlu'] for row in rows):7.1%}  "
            f"{min(ratios):.2f} to {max(ratios):.2f}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("seeds", nargs="*", type=int, default=[1, 2, 3])
    seeds = parser.parse_args().seeds
    for similarity in 1, 0.5:
        overrides = ["topology.storage=1%", f"demand.similarity={similarity}"]
        title = f"Three days of known demand, 1% storage, similarity {similarity}"
        compare(title, overrides, "rcdn,cad,joint", seeds)
    for storage in "1%", "4%", "10%":
        title = f"A week of churn and forecasts, {storage} storage"
        compare(title, [*_WEEK, f"topology.storage={storage}"], "rcdn,cad,cad_peers,joint", seeds)


if __name__ == "__main__":
    main()
