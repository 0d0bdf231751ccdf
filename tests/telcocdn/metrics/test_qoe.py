"""The score of Yin et al., on sessions worked out on paper."""

import json
import math

import pytest

from telcocdn import Results
from telcocdn.metrics.links import link_metrics
from tests.support.results import records, run_with, scenario_with

WEIGHTS = {"switching": 2, "stall": "3 Mbps", "startup": "1 Mbps"}
# Segments of 1, 3, 3 and 1 Mbps: (8 - 2 × 4 - 3 × 2 - 1 × 1) / 4
ROUGH = {"segments": 4, "bitrate_bps": 2e6, "switched_bps": 4e6, "stalled_s": 2, "startup_s": 1}
# (6 - 1 × 0.5) / 2
SMOOTH = {"segments": 2, "bitrate_bps": 3e6, "startup_s": 0.5}
LOST = {"startup_s": math.nan, "start_s": 90}


def scored(*sessions, qoe=WEIGHTS, **run):
    made = run_with(sessions=records(*sessions), metrics={"span_s": 110}, **run)
    return Results.of(scenario_with(qoe=qoe), [made])


def test_the_score_is_the_mean_over_sessions_and_the_sum_of_its_parts():
    results = scored(ROUGH, SMOOTH)
    assert [row["qoe"] for row in results.rows("sessions")] == [-1.75, 2.75]
    (row,) = results.rows()
    parts = [row[f"qoe_{part}"] for part in ("bitrate", "switching", "stalls", "startup")]
    assert (row["qoe"], *parts) == pytest.approx((0.5, 2.5, 1, 0.75, 0.25))
    assert (row["watched_s"], row["stalled_share"]) == (6, 0.25)
    quantiles = results.runs[0]["distributions"]["qoe"]
    assert quantiles == [-1.75] * 101 + [2.75] * 100


def test_the_weights_default_to_the_highest_bitrate():
    (run,) = scored(SMOOTH, qoe={}).runs
    assert run["qoe_weights"] == {"switching": 1, "stall_bps": 4e6, "startup_bps": 4e6}
    assert run["metrics"]["qoe"] == pytest.approx(2)


def test_a_session_that_never_started_waits_until_the_end():
    (row,) = scored(SMOOTH, LOST).rows()
    assert (row["qoe"], row["unstarted_sessions"]) == (pytest.approx((2.75 - 3 * 20) / 2), 1)


@pytest.mark.parametrize("qoe", [WEIGHTS, WEIGHTS | {"stall": "0 bps", "startup": "0 bps"}])
def test_losing_a_session_does_not_raise_the_score(qoe):
    restless = ROUGH | {"switched_bps": 6e6}
    kept, lost = (scored(restless, last, qoe=qoe).rows()[0]["qoe"] for last in (restless, LOST))
    assert lost <= kept < 0


def test_a_sample_stands_for_all_sessions():
    (row,) = scored(ROUGH, SMOOTH, session_step=10).rows()
    assert (row["watched_s"], row["stalled_share"], row["qoe"]) == pytest.approx((60, 0.25, 0.5))


def test_a_run_without_viewers_is_plain_json_with_no_score():
    (run,) = json.loads(json.dumps(scored().runs, allow_nan=False))
    assert (run["metrics"]["qoe"], run["distributions"]["qoe"]) == (None, [])


def test_ingress_links_have_their_own_peak():
    links = [
        {"from": tail, "bytes": 100, "utilization": peak / 10, "peak_bps": peak}
        for tail, peak in (("origin", 9), ("A", 3), ("B", 0))
    ]
    metrics = link_metrics(links, 10)
    assert (metrics["mlu"], metrics["isp_max_peak_bps"]) == (0.3, 3)
    assert (metrics["isp_mean_peak_bps"], metrics["isp_unfairness"]) == (1.5, 1)
    assert (metrics["ingress_max_peak_bps"], metrics["ingress_utilization"]) == (9, 0.9)
    assert (metrics["max_peak_bps"], metrics["mean_peak_bps"]) == (9, 4)
