"""The flow model's links and fetches, against sums on paper.

Segments of high, mid and low have 500, 250 and 125 kB. A response adds 400 bytes of headers, and a
frame of 1,514 bytes carries 1,444.
"""

import numpy as np
import pytest

from telcocdn import RunError, simulate
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.model.delivery import SOURCES
from telcocdn.simulation.accounts import rows
from tests.support.replays import replayed
from tests.support.scenarios import random_scenario, tiny, triangle, triangle_plan, with_background

FLOWS = {"model": "flows", "buffer": "1 s"}
HOLDS_HIGH = {"stored": ["news/high"]}


def sending_s(kilobytes, mbps):
    return (1000 * kilobytes + 400) * 1514 / 1444 * 8 / (mbps * 1e6)


def chain(ingress, link=100, delay_ms=0, viewing=FLOWS, **settings):
    """Return origin - A - B, with a delay on the ingress link alone."""
    document = tiny(
        sites={"A": (8, 1), "B": (0, 0)},
        links={"A-B": link},
        delays={"A-B": 0},
        ingress={"A": ingress},
        viewing=viewing,
        **settings,
    )
    document["topology"]["ingress"][0]["delay"] = f"{delay_ms} ms"
    return document


def startups(run):
    return run["sessions"]["startup_s"].tolist()


def from_a(way=None):
    return {"A": HOLDS_HIGH, "B": {"serve": way or {"news/high": [{"from": "A", "share": 1}]}}}


def test_a_download_takes_a_handshake_a_round_trip_slow_start_and_its_bytes():
    # 23,844 bytes fill the round trip, so only the first window of 14,440 falls short.
    lost_s = 0.1 * (1 - 14_440 / 23_844)
    run = replayed(chain(2, delay_ms=50), [(0, "A news/high", 1)], {"sites": {}})
    assert startups(run) == pytest.approx([0.1 + 0.1 + lost_s + sending_s(500, 2)], rel=1e-5)


def test_downloads_share_a_link_until_the_shorter_ends():
    run = replayed(
        chain(40, delay_ms=1e-6), [(0, "A news/high", 1), (0, "A news/low", 1)], {"sites": {}}
    )
    both_s = sending_s(500, 40) + sending_s(125, 40)
    assert startups(run) == pytest.approx([both_s, 2 * sending_s(125, 40)])


def test_a_download_queues_no_more_than_it_has_left_to_send():
    # The second viewer waits for a handshake and a request, each behind the first one's frames.
    def waited_s(first_kbps):
        ladder = [{"name": "high", "bitrate": f"{first_kbps} kbps"}]
        ladder.append({"name": "low", "bitrate": "8 kbps"})
        sessions = [(0, "A news/high", 1), (0.05, "A film/low", 1)]
        run = replayed(chain(1, delay_ms=1e-6, ladder=ladder), sessions, {"sites": {}})
        return startups(run)[1]

    # 10 kB are all in the queue, and gone after that wait. 500 kB keep 20 frames there.
    assert waited_s(80) == pytest.approx(2 * sending_s(10, 1) + sending_s(1, 1), rel=1e-3)
    assert waited_s(4000) == pytest.approx(2 * 20 * 1514 * 8e-6 + 2 * sending_s(1, 1), rel=1e-3)


def test_what_one_download_cannot_use_goes_to_the_other():
    run = replayed(
        chain(40, 10, 1e-6), [(0, "A news/high", 1), (0, "B film/high", 1)], {"sites": {}}
    )
    assert startups(run) == pytest.approx([sending_s(500, 30), sending_s(500, 10)])


def test_a_slow_link_stalls_its_viewer_and_delays_its_requests():
    document, each_s = chain(2, viewing={"buffer": "2 s", "duration": "1 s"}), sending_s(500, 2)
    run = replayed(document, [(0, "A news/high", 3)], {"sites": {}})
    metrics = run["metrics"]
    assert (run["model"], metrics["stalls"]) == ("flows", 2)
    assert metrics["stalled_s"] == pytest.approx(2 * (each_s - 1))
    assert metrics["span_s"] == pytest.approx(3 * each_s)
    assert metrics["ingress_bps"] == pytest.approx(8 * 1.5e6 / (3 * each_s))
    assert metrics["max_peak_bps"] == pytest.approx(2e6 * 1444 / 1514)


def test_background_traffic_takes_its_part_first():
    document = with_background(chain(40), {"origin-A": 30})
    run = replayed(document, [(0, "A news/high", 1)], {"sites": {}})
    assert startups(run) == pytest.approx([sending_s(500, 10)])
    ingress = run["links"][-1]
    assert (ingress["background_bytes"], ingress["bytes"]) == (30 * 30e6 / 8, 113e6)
    assert ingress["utilization"] == pytest.approx(0.75)


def test_two_viewers_of_one_segment_share_its_fetch():
    run = replayed(chain(4), [(0, "A news/high", 1), (0.5, "A news/high", 1)], {"sites": {}})
    assert startups(run) == pytest.approx([sending_s(500, 4), sending_s(500, 4) - 0.5])
    assert run["metrics"]["interdomain_bytes"] == 500_000
    assert run["metrics"]["bytes_by_source"]["origin"] == 1_000_000


def test_a_segment_on_its_way_to_a_copy_passes_through_as_it_comes():
    sites = from_a() | {"A": HOLDS_HIGH | {"on_demand": ["news/high"]}}
    run = replayed(chain(4, 10), [(0, "B news/high", 1)], {"sites": sites})
    assert startups(run) == pytest.approx([sending_s(500, 4)])


def test_a_segment_displaces_another_only_when_it_has_arrived():
    # The area holds one segment, and each takes a second. The second is under way from 2 to 3 s.
    sessions = [(0, "A news/high", 1), (2, "A film/high", 1)]
    sessions += [(2.5, "A news/high", 1), (4, "A film/high", 1), (5, "A news/high", 1)]
    document = chain(4, viewing=FLOWS | {"caches": "cold"})
    run = replayed(document, sessions, {"sites": {"A": {"lru": "500 kB"}}})
    miss_s = sending_s(500, 4)
    assert startups(run) == pytest.approx([miss_s, miss_s, 0, 0, miss_s])


def test_a_transcode_waits_for_its_master_and_is_sent_whole():
    way = {"news/low": [{"from": "origin", "transcode_at": "A", "share": 1}]}
    run = replayed(chain(40, 10), [(0, "B news/low", 1)], {"sites": from_a(way) | {"A": {}}})
    assert startups(run) == pytest.approx([sending_s(500, 40) + 0.1 + sending_s(125, 10)])
    assert run["metrics"]["bytes_by_source"]["transcoded"] == 125_000


def waits_s(cores, viewers, buffer="1 s"):
    """Return each download's time where A makes `mid`, at 0.5 s a segment, from its own master."""
    document = chain(100, viewing={"model": "flows", "buffer": buffer})
    document["topology"]["sites"][0]["cores"] = cores
    way = [{"from": "A", "transcode_at": "A", "share": 1}]
    site = {"stored": ["news/high", "film/high"], "serve": {"news/mid": way, "film/mid": way}}
    sessions = [(0, f"A {video}/mid", 3) for video in ("film", "news")[:viewers]]
    segments = replayed(document, sessions, {"sites": {"A": site}}, segments=True)["segments"]
    segments = np.sort(segments, order=["session", "position"])
    return (segments["arrived_s"] - segments["asked_s"]).tolist()


@pytest.mark.parametrize(
    ("cores", "viewers", "buffer", "expected_s"),
    [
        (1, 1, "1 s", [0.5, 0, 0]),
        (2, 2, "1 s", [0.5, 0, 0] * 2),
        # The player asks again at once, and so waits for all of the second segment.
        (1, 1, "2 s", [0.5, 0.5, 0]),
        # The first job is paid for at 1.25 s, and the second is asked for at 1.5 s.
        (0.4, 1, "1 s", [0.5, 0.25, 0.25]),
        (0.2, 1, "1 s", [0.5, 0.5, 0.5]),
    ],
)
def test_idle_cores_make_the_next_segment_ahead(cores, viewers, buffer, expected_s):
    assert waits_s(cores, viewers, buffer) == pytest.approx(expected_s)


def test_a_peer_that_is_too_slow_is_given_up_and_then_left_alone():
    document = chain(100, 0.1, viewing=FLOWS | {"duration": "40 s"})
    document["topology"]["ingress"].append({"site": "B", "capacity": "40 Mbps", "delay": "0 ms"})
    run = replayed(document, [(0, "B news/high", 1), (31, "B news/high", 1)], {"sites": from_a()})
    assert startups(run) == pytest.approx([30 + sending_s(500, 40), sending_s(500, 40)])
    metrics = run["metrics"]
    assert (metrics["fallbacks"], metrics["bytes_by_source"]["origin"]) == (2, 1_000_000)
    assert metrics["origin_bytes_by_cause"]["peer_failed"] == metrics["interdomain_bytes"] == 1e6
    assert metrics["isp_bytes"] == pytest.approx(30 * 0.1e6 / 8 * 1444 / 1514, abs=1)


def test_a_download_goes_on_round_a_link_that_is_cut():
    document = tiny(
        sites=dict.fromkeys("ABC", (0, 0)),
        links={"A-B": 2, "A-C": 1, "C-B": 1},
        delays=dict.fromkeys(("A-B", "A-C", "C-B"), 0),
        ingress={"A": 100},
        viewing=FLOWS,
        faults=[{"kind": "link", "between": ["A", "B"], "start": "1 s"}],
    )
    document["topology"]["ingress"][0]["delay"] = "0 ms"
    run = replayed(document, [(0, "B news/high", 1)], *[{"sites": {}}] * 2)
    assert startups(run) == pytest.approx([1 + 2 * (sending_s(500, 2) - 1)])


def test_transfers_take_a_route_s_paths_by_their_shares():
    plan = triangle_plan()
    plan["routes"][0]["paths"][0]["share"], plan["routes"][0]["paths"][1]["share"] = 0.6, 0.4
    document = triangle(viewing=FLOWS | {"duration": "4000 s"})
    run = replayed(document, [(2 * n, "B news/high", 1) for n in range(2000)], plan)
    carried = {link["from"] + link["to"]: link["bytes"] / 1e9 for link in run["links"]}
    assert carried["AB"] == pytest.approx(0.6, abs=0.035)  # Three standard deviations
    assert carried["AC"] == carried["CB"] == pytest.approx(1 - carried["AB"])


@pytest.mark.parametrize(
    ("mbps", "viewing", "model"),
    [
        (100, {}, "replay"),
        (20, {}, "flows"),  # The first six segments are 24 Mbit.
        (100, {"abr": "bola"}, "flows"),
        (100, {"access": {"rate": "1 Gbps"}}, "flows"),
    ],
)
def test_the_replay_runs_only_for_fixed_viewers_on_links_with_room(mbps, viewing, model):
    run = replayed(chain(mbps, viewing=viewing), [(0, "A news/high", 8)], {"sites": {}})
    assert (run["model"], run["metrics"]["segments"]) == (model, 8)


def test_on_idle_links_both_models_fetch_the_same():
    def run(model):
        document = random_scenario(1, "storage") | {"viewing": {"model": model, "duration": "20 s"}}
        return simulate(read_scenario(document), "cad", segments=True)

    replay, flows = run("auto"), run("flows")
    assert [each.runs[0]["model"] for each in (replay, flows)] == ["replay", "flows"]
    keys = "session", "representation", "position", "bytes"
    asked = [[[row[key] for key in keys] for row in r.rows("segments")] for r in (replay, flows)]
    assert asked[0] == asked[1] != []
    sent = [each.runs[0]["metrics"]["bytes_by_source"] for each in (replay, flows)]
    assert sent[0] == sent[1]


@pytest.mark.parametrize("seed", [1, 2, 4, 5])
@pytest.mark.parametrize("planner", ["cad", "rcdn", "path-lru", "hashed"])
def test_no_link_passes_its_capacity_and_every_byte_is_counted(seed, planner):
    viewing = FLOWS | {
        "abr": ("fixed", "bola")[seed % 2],
        "duration": "20 s",
        "caches": "cold",
        "buffer": "30 s",
    }
    document = random_scenario(seed, "links") | {"viewing": viewing, "planning": {"period": "7 s"}}
    for link in document["topology"]["links"] + document["topology"]["ingress"]:
        link["capacity"] = f"{int(link['capacity'].split()[0]) // 5} kbps"
    scenario = read_scenario(document)
    results = simulate(scenario, planner, segments=True)
    run, segments = results.runs[0], results.rows("segments")
    metrics, capacities = run["metrics"], scenario.topology.arcs.capacity_bps
    assert 0.8 < max([link["peak_bps"] for link in run["links"]] / capacities) <= 1 + 1e-9
    assert metrics["ingress_bps"] - 1e-6 <= capacities[scenario.topology.arcs.is_ingress].sum()
    most_bps = capacities[scenario.topology.arcs.is_ingress].sum()
    assert 0 < max(run["series"]["interdomain_bps"]) <= most_bps
    entered = sum(link["bytes"] for link in run["links"] if link["from"] == "origin")
    assert entered == pytest.approx(metrics["interdomain_bytes"] + metrics["fill_bytes"], abs=5)
    assert len(segments) == metrics["segments"]
    by_source = {s: sum(row["bytes"] for row in segments if row["source"] == s) for s in SOURCES}
    assert by_source == metrics["bytes_by_source"]


@pytest.mark.parametrize("model", ["auto", "flows"])
def test_past_the_limit_of_rows_every_few_sessions_keep_theirs(monkeypatch, model):
    viewing = {"model": model, "duration": "1000 s", "watch": "2 s"}
    scenario = read_scenario(chain(1000, 1000, 1, viewing, demand={"B news/low": 1}))
    whole = simulate(scenario, "origin").rows("sessions")
    monkeypatch.setattr(rows, "MAX_SESSION_ROWS", 100)
    thinned = simulate(scenario, "origin")
    assert 400 < len(whole) <= 800
    assert (thinned.runs[0]["session_step"], thinned.rows("sessions")) == (8, whole[::8])


def test_a_run_that_would_never_end_is_stopped():
    with pytest.raises(RunError, match="far too slow"):
        replayed(chain(1e-6), [(0, "A news/high", 1)], {"sites": {}})


def test_a_long_overload_keeps_the_series_short_and_whole():
    run = replayed(chain(0.01), [(0, "A news/high", 8)], {"sites": {}})
    series = run["series"]
    assert len(series["interdomain_bps"]) <= 401
    assert len(series["interdomain_bps"]) * series["interval_s"] >= 8 * sending_s(500, 0.01)
    assert np.sum(series["interdomain_bps"]) * series["interval_s"] == pytest.approx(8 * 4e6)
