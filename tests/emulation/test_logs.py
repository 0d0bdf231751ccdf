"""A log's sessions on the testbed: which are replayed, and the plans that follow them."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

from emulation.audience import arrivals_of
from emulation.emulate import emulate
from emulation.scaling import scale_traffic
from telcocdn import load_scenario
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.model.trace import Trace
from telcocdn.progress import silent
from telcocdn.workload.sessions import Sessions, streaming_sessions
from tests.support.replays import sessions_of
from tests.support.scenarios import LADDER, tiny

BYTES_PER_S = 12_500


def logged(folder, rows, lengths_s, **settings):
    """Return a scenario of the sites A and B, with rows of (time, site, video, seconds watched)."""
    lines = [",".join(map(str, row)) for row in rows]
    (folder / "log.csv").write_text("\n".join(["time,site,object,duration", *lines]))
    ladder = [{"name": "only", "bitrate": "100 kbps"}]
    videos = [
        {"name": name, "duration": f"{length_s} s", "representations": ladder}
        for name, length_s in lengths_s.items()
    ]
    document = {
        "version": 1,
        "topology": {
            "cores": 0,
            "sites": [
                {"name": "A", "storage": f"{65 * BYTES_PER_S} B"},
                {"name": "B", "storage": "0 B"},
            ],
            "links": [{"a": "A", "b": "B", "capacity": "20 Mbps", "delay": "0 ms"}],
            "ingress": [{"site": "A", "capacity": "20 Mbps", "delay": "0 ms"}],
        },
        "catalog": {"segment": "1 s", "videos": videos},
        "demand": {"trace": "log.csv"},
        **settings,
    }
    (folder / "logged.json").write_text(json.dumps(document))
    return load_scenario(folder / "logged.json")


def replayed(scenario):
    sessions = Sessions.join(streaming_sessions(pickle.loads(pickle.dumps(scenario))))
    return list(zip(*(column.tolist() for column in sessions), strict=True))


@pytest.mark.testbed
@pytest.mark.thorough
@pytest.mark.parametrize(("demand", "stored_s"), [("perfect", [50, 65]), ("forecast", [35, 50])])
def test_a_log_is_replayed_under_a_plan_for_each_period(ffmpeg, tmp_path, demand, stored_s):
    # A has room for one video, and the size of a plan's fill tells which it chose.
    rows = [(n / 2, "A", "before", 1) for n in range(8)]
    rows += [(5 + n / 2, "AB"[n % 3 == 2], "first", 2) for n in range(6)]
    rows += [(14.0, "A", "second", 2), (14.5, "B", "second", 1)]
    scenario = logged(
        tmp_path,
        rows,
        {"before": 35, "first": 50, "second": 65},
        viewing={"start": "5 s", "duration": "10 s"},
        planning={"demand": demand, "period": "5 s", "history": "5 s"},
    )
    results = emulate(scenario, ["cad"], silent)
    (run,), metrics = results.runs, results.runs[0]["metrics"]
    played = [
        (row["start_s"] + 5, row["site"], row["video"], row["segments"])
        for row in results.rows("sessions")
    ]
    assert (played, run["failures"]) == (rows[8:], [])
    assert (run["trace"]["sessions"], run["trace"]["replayed_sessions"]) == (8, 8)

    first, second = run["plans"]
    assert (first["start_s"], second["start_s"] >= 5) == (0, True)
    # Viewers may bring a copy's first segments, and a full store drops a few that came too early.
    for plan, length_s in zip(run["plans"], stored_s, strict=True):
        assert length_s - 3 < plan["fill_bytes"] / BYTES_PER_S < length_s + 10
    assert metrics["interdomain_bytes"] == pytest.approx(
        metrics["bytes_by_source"]["origin"], abs=3 * BYTES_PER_S
    )
    assert metrics["settled"]["fill_bytes"] == second["fill_bytes"]


def test_a_long_log_is_cut_to_its_busiest_minute(tmp_path, caplog):
    quiet = [(at_s, "A", "film", 2) for at_s in (0, 1, 2, 7000)]
    rows = [*quiet, (4000, "B", "film", 9), (4001.5, "A", "film", 3)]
    scaled, scale = scale_traffic(logged(tmp_path, rows, {"film": 20}), 1)
    assert (scaled.viewing.start_s, scaled.viewing.duration_s, scale.viewers) == (3960, 60, 1)
    assert replayed(scaled) == [(40, 1, 0, 0, 9), (41.5, 0, 0, 0, 3)]
    assert scaled.demand_bps[:, 0] == pytest.approx([3e5 / 60, 9e5 / 60])
    assert "replays 2 of the log's 6 sessions" in caplog.text


def test_a_busy_log_is_sampled_by_the_seed(tmp_path):
    # 100 sessions a second, of six segments, a manifest and an init segment. A core takes 80.
    rows = [(n / 100, "A", "film", 6) for n in range(2000)]
    one, again, other = (
        scale_traffic(logged(tmp_path, rows, {"film": 20}, seed=seed), 1) for seed in (1, 1, 2)
    )
    assert one[1].viewers == 0.1
    assert one[0].topology.links[0].capacity_bps == pytest.approx(2e6)
    assert replayed(one[0]) == replayed(again[0]) != replayed(other[0])
    assert len(replayed(one[0])) == one[0].trace.about["replayed_sessions"]
    assert len(replayed(one[0])) == pytest.approx(200, abs=45)
    assert {session[0] for session in replayed(one[0])} < {row[0] for row in rows}


def test_positions_stay_within_a_shortened_video(tmp_path):
    scenario = logged(tmp_path, [(n, "A", "film", 10) for n in range(4)], {"film": 3000})
    records = np.concatenate([*scenario.trace.between(0, 10)])
    records["first_segment"], records["segments"] = [0, 1000, 2990, 0], [10, 10, 10, 3000]
    scenario = replace(scenario, trace=Trace([records], 1, {}, made_catalog=False))
    scaled, scale = scale_traffic(scenario, 1)
    assert (scale.video_length, scaled.trace.about["shortened_sessions"]) == (0.1, 1)
    assert [each[3:] for each in replayed(scaled)] == [(0, 10), (100, 10), (290, 10), (0, 300)]


@pytest.mark.parametrize(
    ("is_logged", "expected"),
    [(False, [(1, "low", True)]), (True, [(0, "sound", False), (1, "low", False)])],
)
def test_viewers_fetch_their_own_sound_unless_a_log_lists_it(is_logged, expected):
    ladder = [*LADDER, {"name": "sound", "bitrate": "200 kbps", "kind": "audio"}]
    scenario = read_scenario(tiny(sites={"A": (0, 0)}, ingress={"A": 9}, ladder=ladder))
    (sessions,) = sessions_of(scenario, [(0, "A news/sound", 2), (1, "A news/low", 2)])
    if is_logged:
        scenario = replace(scenario, trace=Trace([], 1, {}, made_catalog=False))
    come = arrivals_of(scenario, sessions, None)
    visits = zip(come.ids.tolist(), come.visits, strict=True)
    assert [(number, visit.representation, visit.sound) for number, visit in visits] == expected
