"""Popularity, viewing sessions, and warming an LRU cache."""

from collections import Counter, OrderedDict
from dataclasses import replace

import numpy as np
import pytest

from telcocdn.formats.scenario.loader import load_scenario, read_scenario
from telcocdn.workload.popularity import zipf_popularity
from telcocdn.workload.sessions import Sessions, streaming_sessions
from telcocdn.workload.warm_up import past_sessions, warm_up_sessions
from tests.support.scenarios import tiny

MBPS = [4, 2, 1] * 2
"""By representation. Segments last 1 s, so this is also their size in Mbit."""


def watched(duration_s=30, seed=1):
    """At A, 3, 2 and 1 viewers watch stretches of 3, 3 or 2 segments. B has no viewers."""
    document = tiny(
        sites={"A": (0, 0), "B": (0, 0)},
        links={"A-B": 1},
        ingress={"A": 1},
        demand={"A news/high": 12, "A news/low": 2, "A film/mid": 2},
        viewing={"duration": f"{duration_s} s", "watch": "3 s"},
        seed=seed,
    )
    return read_scenario(document)


def segments(sessions):
    rows = zip(*(column.tolist() for column in sessions[2:]), strict=True)
    return [(rep, first + n) for rep, first, count in rows for n in range(count)]


def run_of(scenario):
    return Sessions.join(streaming_sessions(scenario))


def test_popularity_follows_the_zipf_mandelbrot_law():
    # 1/2, 1/3 and 1/4 are as 6, 4 and 3.
    shares = zipf_popularity(2, 3, alpha=1, q=1, similarity=0.5, seed=1)
    assert np.sort(shares) == pytest.approx(np.array([[3, 4, 6]] * 2) / 13)


def test_similarity_runs_from_independent_rankings_to_one_ranking():
    def agreement(similarity):
        shares = zipf_popularity(2, 2000, alpha=1, q=0, similarity=similarity, seed=1)
        return np.corrcoef(shares.argsort().argsort())[0, 1]

    assert agreement(0) == pytest.approx(0, abs=0.1)
    assert 0.2 < agreement(0.5) < 0.8
    assert agreement(1) == pytest.approx(1)


def test_sessions_add_up_to_the_demand_evenly_over_each_video():
    requests = Counter(segments(run_of(watched(20_000))))
    # Each viewer asks for one segment a second, and a video has 8.
    expected = {
        (rep, segment): viewers * 20_000 / 8
        for rep, viewers in {0: 3, 2: 2, 4: 1}.items()
        for segment in range(8)
    }
    assert dict(requests) == pytest.approx(expected, rel=0.08)
    assert sum(MBPS[rep] * n for (rep, _), n in requests.items()) / 20_000 == pytest.approx(
        16, 0.02
    )


def test_sessions_depend_on_the_seed_and_arrive_in_order_within_the_duration():
    sessions = run_of(watched())
    assert segments(sessions) == segments(run_of(watched())) != segments(run_of(watched(seed=2)))
    times = [0, *sessions.start_s, 30]
    assert times == sorted(times)


def test_a_site_without_demand_has_no_sessions():
    assert set(run_of(watched()).site) == {0}
    assert segments(warm_up_sessions(watched(), {1: 1e9})) == []


def test_a_cache_without_room_needs_no_warm_up():
    assert segments(warm_up_sessions(watched(), {0: 0})) == []


def lru_after(sessions, room_mbit):
    cache = OrderedDict()
    for key in segments(sessions):
        cache[key] = MBPS[key[0]]
        cache.move_to_end(key)
        while sum(cache.values()) > room_mbit:
            cache.popitem(last=False)
    return list(cache)


@pytest.mark.parametrize("room_mbit", [4, 13, 30, 55, 56, 1000])
def test_the_warm_up_leaves_lru_as_the_whole_past_would(room_mbit):
    base = watched()
    for seed in range(10):
        scenario = replace(base, seed=seed)
        # The past is drawn backwards from the present.
        past = past_sessions(scenario, 0, np.array([3, 0, 2, 0, 1, 0]), 500)
        past = past.select(slice(None, None, -1))
        warm_up = warm_up_sessions(scenario, {0: room_mbit * 1e6 / 8})
        assert lru_after(warm_up, room_mbit) == lru_after(past, room_mbit)
        assert len(warm_up.site) <= 9  # No stretch is replayed twice.


@pytest.mark.parametrize("mbit", [0.5, 3, 7, 30])
def test_the_warm_up_fetches_no_more_than_the_cache_holds(mbit):
    held = sum(MBPS[rep] for rep, _ in segments(warm_up_sessions(watched(), {0: mbit * 125_000})))
    assert mbit - 4 < held <= mbit


def test_after_an_idle_hour_the_warm_up_knows_no_video_before_its_release():
    schedule = "[{duration: 1 h, level: 1}, {duration: 1 h, level: 0}]"
    changes = [f"variation={{schedule: {schedule}, releases: {{videos: 30, every: 1 d}}}}"]
    scenario = load_scenario("att-east", overrides=changes)
    videos = scenario.catalog.video[warm_up_sessions(scenario, {0: 1e7}).representation]
    assert 0 < videos.max() < len(scenario.catalog.videos) - 30
