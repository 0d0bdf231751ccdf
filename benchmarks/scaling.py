"""Time and memory to plan ever more sites and representations, `joint` beside `cad`.

    python -m benchmarks.scaling [--out CURVE.svg]

Each plan has a process of its own. Each site has 35 viewers and 16 cores, as in cad-paper, and all
sites together can store a third of the catalog. The network is a ring with chords.
"""

import argparse
import multiprocessing
import random
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from matplotlib.figure import Figure

import telcocdn
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.model.loads import compute_loads
from telcocdn.report.style import styled

_SIZES = [(16, 7_000), (25, 25_000), (50, 25_000), (100, 25_000), (100, 50_000), (100, 100_000)]
_LADDER = [(5000, None), (3500, 610), (1500, 450), (500, 380), (200, 310)]


def large_scenario(sites: int, representations: int) -> dict[str, object]:
    rng, names = random.Random(1), [f"s{number}" for number in range(sites)]
    pairs = {tuple(sorted((at, (at + 1) % sites))) for at in range(sites)}
    while len(pairs) < 2 * sites:
        pairs.add(tuple(sorted(rng.sample(range(sites), 2))))
    return {
        "version": 1,
        "topology": {
            "storage": f"{100 / 3 / sites}%",
            "cores": 16,
            "link_capacity": "500 Mbps",
            "link_delay": "5 ms",
            "sites": [{"name": name} for name in names],
            "links": [{"a": names[a], "b": names[b]} for a, b in sorted(pairs)],
            "ingress": [
                {"site": name, "capacity": "400 Mbps", "delay": "50 ms"} for name in names[::5]
            ],
        },
        "catalog": {
            "generator": "uniform",
            "videos": representations // len(_LADDER),
            "duration": "4324 s",
            "segment": "1 s",
            "representations": [
                {"name": f"{kbps}k", "bitrate": f"{kbps} kbps"}
                | ({"cpu": f"{ms} ms"} if ms else {})
                for kbps, ms in _LADDER
            ],
        },
        "demand": {"generator": "zipf", "viewers": 35, "alpha": 1.1, "q": 5, "similarity": 0.5},
    }


def measure(planner: str, sites: int, representations: int) -> tuple[float, float, float, float]:
    """Return the seconds, the most bytes held, and the origin's and the gap's parts of demand."""
    telcocdn.make_plan(telcocdn.load_scenario("diamond"), planner)  # Loads the machine code.
    scenario = read_scenario(large_scenario(sites, representations))
    start = time.perf_counter()
    plan = telcocdn.make_plan(scenario, planner)
    seconds = time.perf_counter() - start
    held = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    origin_bps, demand_bps = (
        compute_loads(scenario, plan).interdomain_bps,
        scenario.demand_bps.sum(),
    )
    bound_bps = float("nan") if plan.lower_bound_bps is None else plan.lower_bound_bps
    return seconds, held, origin_bps / demand_bps, (origin_bps - bound_bps) / demand_bps


def draw(seconds: dict[str, list[float]], path: Path) -> None:
    cells = [sites * representations for sites, representations in _SIZES]
    with styled():
        figure = Figure(figsize=(5, 3))
        axes = figure.add_subplot(xlabel="Sites × representations", ylabel="Seconds to plan")
        for (planner, times), marker in zip(seconds.items(), "os", strict=True):
            axes.loglog(cells, times, marker=marker, label=planner)
        linear = [seconds["joint"][0] * count / cells[0] for count in cells]
        axes.loglog(cells, linear, ":", color="grey", label="linear")
        axes.legend()
        figure.savefig(path, metadata={"Date": None, "Creator": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, help="Draw the curve as SVG.")
    out, seconds = parser.parse_args().out, {"joint": [], "cad": []}
    print("sites  representations  planner  seconds  µs each    GB  origin     gap")
    for sites, representations in _SIZES:
        for planner, times in seconds.items():
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                taken_s, held, origin, gap = pool.submit(
                    measure, planner, sites, representations
                ).result()
            times.append(taken_s)
            print(
                f"{sites:5} {representations:16,}  {planner:7} {taken_s:8.1f} "
                f"{taken_s / sites / representations * 1e6:8.1f} {held / 1e9:5.2f} "
                f"{origin:7.2%} {gap:7.2%}",
                flush=True,
            )
    if out:
        draw(seconds, out)


if __name__ == "__main__":
    main()
