"""The simulator against sums on paper. Segments of high, mid and low have 500, 250 and 125 kB."""

import random
from collections import Counter, OrderedDict

import numpy as np
import pytest

from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.simulation.run import run_planner
from tests.support.replays import replayed, sessions_of
from tests.support.scenarios import tiny, triangle, triangle_plan

NO_BURST = {"buffer": "1 s"}


def pair(storage=8, cores=1, **settings):
    sites = {"A": (storage, cores), "B": (storage, cores)}
    return tiny(sites=sites, links={"A-B": 100}, ingress={"A": 100}, **settings)


def run(document, planner, sessions):
    scenario = read_scenario(document)
    return run_planner(scenario, planner, sessions_of(scenario, sessions))


def carried(run):
    return {f"{link['from']}-{link['to']}": link["bytes"] for link in run["links"] if link["bytes"]}


def sources(run):
    return {name: size for name, size in run["metrics"]["bytes_by_source"].items() if size}


def test_a_weighted_route_splits_the_load():
    result = replayed(triangle(viewing=NO_BURST), [(0, "B news/high", 8)], triangle_plan())
    assert carried(result) == {"origin-A": 4e6, "A-B": 2e6, "A-C": 2e6, "C-B": 2e6}
    assert sources(result) == {"peer": 4e6}
    assert result["metrics"]["mlu"] == pytest.approx(0.2)
    assert (result["metrics"]["interdomain_bytes"], result["metrics"]["fill_bytes"]) == (0, 4e6)


@pytest.mark.parametrize("seed", range(5))
def test_utilization_is_the_95th_percentile_of_the_seconds(seed):
    rng = random.Random(seed)
    sessions = [(rng.uniform(0, 300), "B news/mid", rng.randint(1, 8)) for _ in range(200)]
    per_second = Counter()
    for start_s, _, count in sessions:
        for asked in range(count):
            per_second[int(start_s) + max(0, asked - 5)] += 2  # Mbit
    seconds = [per_second[second] for second in range(max(per_second) + 1)]
    result = run(pair(viewing={"duration": "300 s"}), "origin", sessions)
    expected = np.percentile(seconds[:300], 95, method="inverted_cdf") / 100
    assert result["metrics"]["mlu"] == pytest.approx(expected)
    assert carried(result) == dict.fromkeys(["origin-A", "A-B"], sum(seconds) * 125_000)


def test_the_time_in_which_viewers_only_leave_hides_no_load():
    # The first second has 6 segments of 2 Mbit. Were the later ones counted, they would be the 95%.
    document = pair(viewing={"duration": "1 s", "watch": "100 s"})
    document["catalog"]["videos"][0]["duration"] = "100 s"
    result = run(document, "origin", [(0, "B news/mid", 100)])
    assert result["metrics"]["mlu"] == pytest.approx(0.12)


def transcoding(source, maker):
    way = {"from": source, "transcode_at": maker, "share": 1}
    routes = [
        {"src": via[0], "dst": via[-1], "paths": [{"via": via, "share": 1}]}
        for via in (["A", "B"], ["origin", "A", "B"])
    ]
    sites = {"A": {"stored": ["news/high"]}, "B": {"serve": {"news/mid": [way]}}}
    return {"sites": sites, "routes": routes}


@pytest.mark.parametrize(
    ("source", "maker", "links"),
    [
        ("A", "A", {"origin-A": 4_000_000, "A-B": 250_000}),
        ("A", "B", {"origin-A": 4_000_000, "A-B": 500_000}),
        ("origin", "B", {"origin-A": 4_500_000, "A-B": 500_000}),
    ],
)
def test_the_master_travels_to_the_transcoder_and_the_result_from_it(source, maker, links):
    result = replayed(pair(), [(0, "B news/mid", 1)], transcoding(source, maker))
    assert carried(result) == links
    assert sources(result) == {"transcoded": 250_000}
    assert result["metrics"]["interdomain_bytes"] == links["origin-A"] - 4e6  # A's fill


@pytest.mark.parametrize(("cores", "median", "longest"), [(1, 1.0, 1.5), (2, 0.5, 1.0)])
def test_jobs_wait_for_a_core(cores, median, longest):
    result = replayed(pair(cores=cores), [(0, "B news/mid", 1)] * 3, transcoding("A", "A"))
    latency = result["metrics"]["transcode_latency_s"]
    assert (latency["min"], latency["median"], latency["max"]) == (0.5, median, longest)


def test_a_job_that_would_be_late_comes_from_the_origin():
    document = pair(max_transcode_latency="1.2 s")
    result = replayed(document, [(0, "B news/mid", 1)] * 3, transcoding("A", "A"))
    assert sources(result) == {"transcoded": 500_000, "origin": 250_000}
    assert result["metrics"]["fallbacks"] == 1
    assert result["metrics"]["transcode_latency_s"]["max"] == 1.0


def test_a_new_plan_moves_what_the_network_has_and_fetches_the_rest():
    document = pair(viewing={"duration": "20 s"}, planning={"period": "10 s"})
    result = replayed(
        document,
        [(1, "A film/low", 1), (9.9, "B news/high", 1), (10, "B news/high", 1)],
        {"sites": {"A": {"stored": ["news/high"]}}, "routes": []},
        {"sites": {"A": {"stored": ["film/mid"]}, "B": {"stored": ["news/high"]}}, "routes": []},
    )
    assert result["plans"] == [
        {"start_s": 0, "interdomain_bytes": 625_000, "fill_bytes": 4e6, "migration_bytes": 0},
        {"start_s": 10, "interdomain_bytes": 0, "fill_bytes": 2e6, "migration_bytes": 4e6},
    ]
    assert sources(result) == {"origin": 625_000, "local": 500_000}


@pytest.mark.parametrize(("later_s", "peer"), [(0.1, 0), (0.3, 500_000)])
def test_a_peer_serves_a_segment_only_once_it_has_arrived(later_s, peer):
    # A's fetch takes 100 ms there and back and 40 ms on the wire.
    result = run(pair(), "rcdn", [(0, "A news/high", 1), (later_s, "B news/high", 1)])
    assert result["metrics"]["bytes_by_source"]["peer"] == peer


@pytest.mark.parametrize("planner", ["lru", "rcdn"])
@pytest.mark.parametrize("seed", range(6))
def test_reactive_caches_match_a_plain_model(planner, seed):
    rng = random.Random(seed)
    room = {name: rng.choice([1, 3, 5]) for name in "ABC"}
    document = tiny(
        sites={name: (mb, 0) for name, mb in room.items()},
        links={"A-B": 100, "B-C": 100},
        delays={"A-B": 1, "B-C": 2},
        ingress={"A": 100},
        viewing={"duration": "1 h"},
    )
    sizes = {"high": 500_000, "mid": 250_000, "low": 125_000}
    names = [f"{video}/{rep}" for video in ("news", "film") for rep in sizes]
    sessions = [  # One at a time, so that nothing is in flight.
        (20 * turn, f"{rng.choice('ABC')} {rng.choice(names)}", rng.randint(1, 8))
        for turn in range(150)
    ]
    paths = {  # Nearest first
        "A": {"B": ["B-A"], "C": ["C-B", "B-A"], "origin": ["origin-A"]},
        "B": {"A": ["A-B"], "C": ["C-B"], "origin": ["origin-A", "A-B"]},
        "C": {"B": ["B-C"], "A": ["A-B", "B-C"], "origin": ["origin-A", "A-B", "B-C"]},
    }
    held, served, links = {name: OrderedDict() for name in room}, Counter(), Counter()
    for _, place, count in sessions:
        site, name = place.split()
        size = sizes[name.split("/")[1]]
        for key in ((name, position) for position in range(count)):
            if key in held[site]:
                held[site].move_to_end(key)
                served["local"] += size
                continue
            holders = [peer for peer in paths[site] if key in held.get(peer, ())]
            source = holders[0] if holders and planner == "rcdn" else "origin"
            served["origin" if source == "origin" else "peer"] += size
            links.update(dict.fromkeys(paths[site][source], size))
            held[site][key] = size
            while sum(held[site].values()) > room[site] * 1e6:
                held[site].popitem(last=False)
    result = run(document, planner, sessions)
    assert (sources(result), carried(result)) == (served, links)
    series = result["series"]
    bits = sum(series["interdomain_bps"]) * series["interval_s"]
    assert bits / 8 == pytest.approx(served["origin"])
