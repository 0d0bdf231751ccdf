"""Paired differences and caveats in a sweep's output, from runs that are written out."""

import json
from dataclasses import replace
from types import SimpleNamespace

import pandas
import pytest
from scipy.stats import ttest_rel

from telcocdn import Results
from telcocdn.formats.results import check_run
from telcocdn.report.estimate import paired_difference
from telcocdn.sweeps.grid import Point
from telcocdn.sweeps.output import sweep_remarks, write_sweep
from telcocdn.sweeps.point import sweep_runs
from tests.support.results import RELEASE, records, run_with, scenario_with

MBPS = {"a": [1.0, 2.0, 3.0], "b": [1.5, 2.6, 3.4]}


def swept(testbed=None, **more):
    points, runs, scenario = [], [], scenario_with()
    for planner, rates in MBPS.items():
        for seed, rate in enumerate(rates):
            sessions = records({"segments": 1, "bitrate_bps": rate * 1e6})
            run = run_with(planner, sessions=sessions, **more)
            runs += sweep_runs(Results.of(replace(scenario, seed=seed), [run], testbed))
            points.append(Point(SimpleNamespace(settings={}), planner, seed))
    return points, runs


def test_differences_are_those_of_a_paired_t_test(tmp_path, monkeypatch):
    monkeypatch.setattr("telcocdn.sweeps.output.HEADLINE", ["qoe"])
    points, runs = swept({"scale": {}}, host={"bottleneck": True})
    written = write_sweep(tmp_path, points, runs, ["transcode_latency_max_s"], baseline="b")
    (row,) = pandas.read_csv(tmp_path / "differences.csv").query("metric == 'qoe'").itertuples()
    assert (row.planner, row.baseline, row.n, row.mean) == ("a", "b", 3, pytest.approx(-0.5))
    interval = ttest_rel(MBPS["a"], MBPS["b"]).confidence_interval()
    assert (row.ci95_low, row.ci95_high) == pytest.approx(tuple(interval))
    assert written.tables[1].rows[0] == ["QoE score (Mbps)", "-0.500 ± 0.248 *"]
    page = written.page.read_text()
    assert all(text in page for text in ("-0.500 ± 0.248 *", "6 emulations", "the bottleneck"))
    assert "model" not in page


def test_only_seeds_that_both_have_are_paired():
    assert paired_difference({1: 5, 2: None, 3: 9, 4: 1}, {3: 6, 2: 1, 1: 4})[:2] == (2, 2)


def test_remarks_count_the_runs_that_they_apply_to():
    _, runs = swept(model="replay")
    runs[-1]["model"], runs[-1]["links"][0]["utilization"] = "flows", 0.95
    notes, (warning,) = sweep_remarks(runs)
    assert "replay for a, b in 2 of 3 runs; and flows for b in 1 of 3 runs" in " ".join(notes)
    assert warning.startswith("b: the link from origin to A was full in 1 of 3 runs")


def test_released_points_open():
    paths = list(RELEASE.glob("sweep/points/*.json"))
    runs = [check_run(json.loads(path.read_text())["run"]) for path in paths]
    assert [run["planner"] for run in runs] == ["lru"] * 4
