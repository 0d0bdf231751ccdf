"""How long the controller takes to recover from each fault, and what viewers notice. Needs root.

python -m benchmarks.recovery [RUNS]
"""

import argparse

from emulation.system.isolation import run_isolated
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.progress import silent
from tests.support.drills import DRILLS, ring


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("runs", nargs="?", type=int, default=3)
    seeds = range(1, parser.parse_args().runs + 1)
    for title, drill in DRILLS.items():
        rings = (read_scenario(ring(delayed=True, seed=seed)) for seed in seeds)
        runs = [run_isolated(drill, silent, scenario) for scenario in rings]
        lost, sessions, stalls, stalled_s = (
            sum(run["viewers"][name] for run in runs)
            for name in ("lost_sessions", "sessions", "stalls", "stalled_s")
        )
        print(f"{title}: {lost} of {sessions} sessions lost, {stalls} stalls, {stalled_s:.1f} s")
        for step in runs[0]["seconds"]:
            times = [run["seconds"][step] for run in runs]
            print(f"  {step:32} {min(times):5.2f} to {max(times):5.2f} s", flush=True)


if __name__ == "__main__":
    main()
