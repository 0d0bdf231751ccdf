"""The simulator beside the testbed, at three loads, with fixed and with adaptive viewers.

    sudo python -m benchmarks.agreement [--scenario NAME] [--viewers 2,4,6] [--seeds 5] [--jobs 3]

Each emulation is kept in --out and is not run again, unless the machine limited it. The simulator
then runs the scenario that the testbed ran. A line holds means over the seeds, testbed first.
"""

import argparse
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations, product
from pathlib import Path

import numpy as np

import telcocdn
from telcocdn.model.arrays import Floats
from telcocdn.report.estimate import Estimate
from tests.support.paths import RING

_FIGURES = "interdomain_bytes", "bitrate_bps", "stalled_s", "qoe", "watched_s", "fallbacks"
_TRIES = 3


def _is_sound(folder: Path) -> bool:
    if not (folder / "results.json").exists():
        return False
    return not any(run["host"]["bottleneck"] for run in telcocdn.load_results(folder).runs)


def _emulate(folder: Path, arguments: list[str]) -> None:
    command = [sys.executable, "-m", "telcocdn", "emulate", *arguments, "--out", str(folder)]
    for _ in range(_TRIES):
        if _is_sound(folder):
            return
        subprocess.run(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=False)


def _figures(folder: Path) -> Floats:
    """Return the figures of the testbed and of the simulator."""
    emulated = telcocdn.load_results(folder)
    simulated = telcocdn.simulate(emulated.scenario, [emulated.runs[0]["planner"]])
    runs = emulated.runs[0], simulated.runs[0]
    return np.array([[run["metrics"][name] for name in _FIGURES] for run in runs])


def _line(figures: Floats) -> str:
    """Compare one planner's figures, which are by seed, mode and figure."""
    (origin, bitrate, stalled, qoe, watched, fallbacks) = figures.mean(axis=0).T
    errors = [pair[1] / pair[0] - 1 for pair in (origin, bitrate)]
    allowed_s = max(0.25 * stalled[0], 0.01 * watched[0])
    agrees = max(map(abs, errors)) <= 0.1 and abs(stalled[1] - stalled[0]) <= allowed_s
    return (
        f"{origin[0] / 1e6:6.1f} {origin[1] / 1e6:6.1f} {errors[0]:+6.1%}  "
        f"{bitrate[0] / 1e3:5.0f} {bitrate[1] / 1e3:5.0f} {errors[1]:+6.1%}  "
        f"{stalled[0]:7.1f} {stalled[1]:7.1f} of {watched[0]:5.0f}  {qoe[0]:6.3f} {qoe[1]:6.3f}  "
        f"{fallbacks[0]:4.0f} {fallbacks[1]:4.0f}  {'agrees' if agrees else 'DIFFERS'}"
    )


def _order(by_planner: dict[str, Floats]) -> tuple[int, list[str]]:
    """Return how many pairs the testbed tells apart, and those that the simulator reverses."""
    apart, reversals = 0, []
    for (one, a), (other, b) in combinations(by_planner.items(), 2):
        for at, name in enumerate(_FIGURES[:4] if len(a) == len(b) > 1 else ()):
            real, simulated = (a - b)[:, :, at].T
            if Estimate.of(real.tolist()).excludes_zero:
                apart += 1
                if real.mean() * simulated.mean() <= 0:
                    reversals.append(f"{one} and {other} in {name}")
    return apart, reversals


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scenario", default=str(RING))
    parser.add_argument("--set", action="append", default=[])
    parser.add_argument("--viewers", default="2,4,6")
    parser.add_argument("--abr", default="fixed,bola")
    parser.add_argument("--planner", default="rcdn,joint")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--jobs", type=int, default=3, help="Testbeds at once; 0 runs none.")
    parser.add_argument("--out", type=Path, default=Path("out/agreement"))
    given = parser.parse_args()
    cases = list(product(given.viewers.split(","), given.abr.split(",")))
    planners, seeds = given.planner.split(","), range(1, given.seeds + 1)

    def folder(viewers: str, abr: str, planner: str, seed: int) -> Path:
        return Path(given.out, f"{viewers}-{abr}-{planner}-{seed}")

    with ThreadPoolExecutor(max(1, given.jobs)) as pool:
        for seed, (viewers, abr), planner in product(seeds if given.jobs else (), cases, planners):
            settings = [
                *given.set,
                f"demand.viewers={viewers}",
                f"viewing.abr={abr}",
                f"seed={seed}",
            ]
            arguments = [given.scenario, f"--planner={planner}", *(f"--set={s}" for s in settings)]
            pool.submit(_emulate, folder(viewers, abr, planner, seed), arguments)

    print(
        "viewers rule  planner seeds   MB from the origin      bitrate, kbps   stalled, s", end=""
    )
    print("                     score  fallbacks")
    for viewers, abr in cases:
        by_planner = {}
        for planner in planners:
            sound = filter(_is_sound, (folder(viewers, abr, planner, seed) for seed in seeds))
            if len(figures := np.array([*map(_figures, sound)])):
                by_planner[planner] = figures
                print(f"{viewers:7} {abr:5} {planner:10} {len(figures):2} {_line(figures)}")
        apart, reversals = _order(by_planner)
        print(
            f"  The testbed tells {apart} pairs apart. Reversed: {', '.join(reversals) or 'none'}"
        )


if __name__ == "__main__":
    main()
