"""`joint` beside its rivals, from cold caches and with only the past known.

python -m benchmarks.week [SCENARIO] [--storage 1%,4%] [--planner A,B] [--cost 0.1,1] [--seed N]

The default scenario is a week of cad-paper with churn. Each `--cost` adds a run of `joint` with
that `internal_cost`. Runs are appended to `--out`, and `--draw` makes the curve from such files.
"""

import argparse
import json
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

import telcocdn
from telcocdn import Scenario
from telcocdn.formats.result_tables import flat_metrics
from telcocdn.simulation.run import run_planner

_WEEK = ["viewing.duration=7 d", "variation.churn=10%"]
_FAIR = ["viewing.caches=cold", "planning.demand=forecast"]
_HEADING = (
    "storage planner        origin TB  links TB  local  start-up ms  p95 Mbps "
    "| settled: origin, links | seconds"
)

Row = dict[str, Any]


def measure(scenario: Scenario, planner: str, cost: float | None = None) -> Row:
    if cost is not None:
        scenario = replace(scenario, planners={planner: {"internal_cost": cost}})
    # A moment of the run loads the machine code, which is not to be timed.
    moment = replace(scenario, viewing=replace(scenario.viewing, duration_s=60))
    for each in moment, scenario:
        start_s = time.process_time()
        run = run_planner(each, planner)
    seconds = time.process_time() - start_s
    return {"planner": planner, "cost": cost, "seconds": seconds, **flat_metrics(run["metrics"])}


def show(row: Row) -> None:
    name = row["planner"] + (f" at {row['cost']:g}" if row["cost"] else "")
    print(
        f"{row['storage']:7} {name:14} {row['origin_total_bytes'] / 1e12:9.2f} "
        f"{row['isp_bytes'] / 1e12:9.1f} {row['local_share']:6.0%} "
        f"{row['startup_median_s'] * 1e3:12.0f} {row['ingress_p95_bps'] / 1e6:9.0f} | "
        f"{row['settled_origin_total_bytes'] / 1e12:15.2f} "
        f"{row['settled_isp_bytes'] / 1e12:6.1f} | "
        f"{row['seconds']:7.0f}",
        flush=True,
    )


def draw(files: list[Path], picture: Path) -> None:
    """Draw origin bytes against link bytes, with a panel for each file's first storage."""
    figure, panels = plt.subplots(1, len(files), figsize=(5 * len(files), 3.8), squeeze=False)
    for file, axes in zip(files, panels[0], strict=True):
        rows = [json.loads(line) for line in file.read_text().splitlines()]
        rows = [row for row in rows if row["storage"] == rows[0]["storage"]]
        rows.sort(key=lambda row: row["isp_bytes"])
        for planner, colour in ("rcdn", "#e69f00"), ("hashed", "#cc79a7"), ("joint", "#0072b2"):
            own = [row for row in rows if row["planner"] == planner]
            points = [(r["isp_bytes"] / 1e12, r["origin_total_bytes"] / 1e12) for r in own]
            axes.plot(*zip(*points, strict=True), "o-", color=colour, label=planner)
            for row, point in zip(own, points, strict=True):
                label = f"{row['cost']:g}" if row["cost"] else "default" * (planner == "joint")
                offset = (5, 4) if row["cost"] else (-14, -13)
                axes.annotate(label, point, xytext=offset, textcoords="offset points", fontsize=8)
        axes.set(xlabel="TB on the ISP's links", ylabel="TB from the origin", xlim=0, ylim=0)
        axes.set_title(f"{file.stem.replace('_', ' ')}, {rows[0]['storage']} a site", fontsize=10)
        axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
        axes.spines[["top", "right"]].set_visible(False)
    panels[0][0].legend(frameon=False, loc="lower left")
    figure.tight_layout()
    figure.savefig(picture, metadata={"Date": None})


def main() -> None:
    def listed(text: str) -> list[str]:
        return [part for part in text.split(",") if part]

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scenario", nargs="?")
    parser.add_argument("--storage", type=listed, default="1%,4%,10%")
    parser.add_argument("--planner", type=listed, default="rcdn,hashed,joint")
    parser.add_argument("--cost", type=listed, default="0.8")
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--set", action="append", default=[], dest="overrides")
    parser.add_argument("--out", type=Path)
    parser.add_argument("--draw", type=Path, nargs="+", metavar=("PICTURE", "RUNS"))
    given = parser.parse_args()
    if given.draw:
        draw(given.draw[1:], given.draw[0])
        return
    print(_HEADING)
    for storage in given.storage:
        overrides = [*_FAIR, f"topology.storage={storage}", f"seed={given.seed}", *given.overrides]
        scenario = telcocdn.load_scenario(
            given.scenario or "cad-paper",
            overrides=[*([] if given.scenario else _WEEK), *overrides],
        )
        runs = [(name, None) for name in given.planner] + [("joint", float(c)) for c in given.cost]
        for planner, cost in runs:
            show(row := {"storage": storage, **measure(scenario, planner, cost)})
            if given.out:
                with given.out.open("a") as file:
                    print(json.dumps(row), file=file)


if __name__ == "__main__":
    main()
