"""`telcocdn emulate --seeds`."""

import json
import os
import shutil
from pathlib import Path

import pandas
import pytest
from scipy import stats

from telcocdn import Results, load_results, simulate

COMMAND = "emulate", "diamond", "--out=out", "--set=viewing.duration=2 s", "--set=viewing.watch=2 s"


@pytest.fixture
def emulated(monkeypatch):
    """The seeds that were run. The simulator stands in, seed 2 is slowed, and 9 is interrupted."""
    seeds = []

    def emulate(scenario, planners, report, logs, **options):
        if scenario.seed == 9:
            raise KeyboardInterrupt
        seeds.append(scenario.seed)
        runs = [
            run | {"host": {"bottleneck": (scenario.seed, run["planner"]) == (2, "lru")}}
            for run in simulate(scenario, planners).runs
        ]
        return Results(scenario, runs, {"scale": {"bitrate": 1}})

    monkeypatch.setattr("emulation.emulate.emulate", emulate)
    # Drawing each seed's figures would take most of the time.
    monkeypatch.setattr("telcocdn.report.run_page.write_run_page", lambda *_: None)
    return seeds


def test_finished_seeds_are_kept_until_their_inputs_change(telcocdn, write, emulated):
    def run(seeds, *options):
        emulated.clear()
        assert telcocdn(*COMMAND, "--planner=lru", f"--seeds={seeds},9", *options).status == 130
        return emulated

    assert run("1-2") == [1, 2]
    assert run("1-3") == [3]
    shutil.rmtree("out/seed-1")
    Path("out/seed-3/results.json").write_text("{")
    assert run("1-3") == [1, 3]
    assert run(1, "--congestion-control=reno") == [1]
    assert run(2, "--segments") == [2]
    assert run(3, "--set=viewing.buffer=2 s") == [3]

    manifests = [write(f"{video}/manifest.mpd", "") for video in ("news", "film")]
    assert run(4, "--content=.") == [4]
    assert run(4, "--content=.") == []
    os.utime(manifests[1], (0, 0))
    assert run(4, "--content=.") == [4]


def test_the_summary_pairs_the_seeds_and_names_the_limited_ones(telcocdn, emulated):
    done = telcocdn(*COMMAND, "--planner=lru,origin", "--baseline=origin", "--seeds=3")
    assert done.status == 0, done.err
    for text in done.out, Path("out/report.html").read_text():
        assert "Seeds limited by the machine: 2 (lru)." in text
    runs = (load_results(f"out/seed-{seed}").runs for seed in (1, 2, 3))
    lru, origin = zip(*([r["metrics"]["interdomain_bytes"] for r in p] for p in runs), strict=True)
    row = pandas.read_csv("out/differences.csv", index_col="metric").loc["interdomain_bytes"]
    expected = stats.ttest_rel(lru, origin).confidence_interval()
    assert (row["ci95_low"], row["ci95_high"]) == pytest.approx(expected)


@pytest.mark.testbed
@pytest.mark.thorough
def test_two_seeds_on_the_testbed(telcocdn, ffmpeg):
    command = *COMMAND, "--planner=origin", "--seeds=4,5", "--segments", "--logs"
    done = telcocdn(*command)
    assert done.status == 0, done.err
    runs = pandas.read_csv("out/runs.csv", index_col="seed")
    assert list(runs["mode"]) == ["emulation"] * 2
    for seed in 4, 5:
        folder = Path(f"out/seed-{seed}")
        results = json.loads((folder / "results.json").read_text())
        assert (results["seed"], results["testbed"]["congestion_control"]) == (seed, "cubic")
        assert results["runs"][0]["metrics"]["delivered_bytes"] == runs["delivered_bytes"][seed] > 0
        assert len(pandas.read_csv(folder / "segments.csv"))
        assert (folder / "logs/origin.jsonl").exists()
    again = telcocdn(*command)
    assert (again.out, "Emulating 0 of 2 seeds" in again.err) == (done.out, True)
