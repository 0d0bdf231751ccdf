"""Fill on the links, the causes of origin traffic and the settled half, against sums on paper.

A segment of high has 500 kB, and a whole copy 4 MB. The network is a line:

    origin -- A -- B -- C
"""

import pytest

from telcocdn import InputError, simulate
from telcocdn.formats.scenario.loader import read_scenario, scenario_document
from tests.support.replays import replayed
from tests.support.scenarios import tiny

NEWS = {"stored": ["news/high"]}
ONE_SEGMENT, ROOMY = {"lru": "0.5 MB"}, {"lru": "8 MB"}


def line(duration_s, period_s=None, mbps=100, caches="cold", **settings):
    return tiny(
        sites=dict.fromkeys("ABC", (8, 1)),
        links={"A-B": mbps, "B-C": mbps},
        ingress={"A": 100},
        viewing={"duration": f"{duration_s} s", "buffer": "1 s", "caches": caches},
        planning={"period": f"{period_s or duration_s} s"},
        **settings,
    )


def run(document, sessions, *plans, cooperative=False):
    plans = ({"sites": sites, "routes": [], "cooperative": cooperative} for sites in plans)
    return replayed(document, sessions, *plans)


def by_link(result, column="bytes"):
    links = result["links"]
    return {link["from"][0] + link["to"]: link[column] / 1e6 for link in links if link[column]}


def causes(result):
    metrics = result["metrics"]
    by_cause = metrics["origin_bytes_by_cause"]
    assert sum(by_cause.values()) == metrics["interdomain_bytes"] + metrics["fill_bytes"]
    return {cause: size / 1e6 for cause, size in by_cause.items() if size}


def test_the_first_fill_counts_on_its_links_but_in_no_second():
    result = run(line(100), [(0, "C news/high", 1)], {"C": NEWS})
    assert by_link(result) == {"oA": 4, "AB": 4, "BC": 4}
    metrics = result["metrics"]
    assert (metrics["isp_bytes"], metrics["isp_bps"], metrics["ingress_bps"]) == (8e6, 64e4, 32e4)
    assert metrics["streamed_isp_bps"] == metrics["streamed_ingress_bps"] == 0
    assert metrics["max_peak_bps"] == metrics["ingress_p95_bps"] == 0


def test_a_copy_migrates_from_the_nearest_holder_evenly_over_the_period():
    plans = {"A": NEWS, "B": NEWS}, {"C": NEWS}
    result = run(line(200, 100), [(0, "A news/high", 1)], *plans)
    assert by_link(result) == {"oA": 8, "AB": 4, "BC": 4}
    assert by_link(result, "peak_bps") == {"BC": pytest.approx(0.32)}
    assert result["metrics"]["mlu"] == pytest.approx(0.0032)


def test_fill_takes_only_what_viewers_leave_and_delays_none():
    """From 10 s on, 4 MB must cross links of 5 Mbps, of which a viewer takes 4 Mbps for 8 s."""
    sessions, document = [(10, "C film/high", 8)], line(20, 10, mbps=5)
    alone, filling = run(document, sessions, {}, {}), run(document, sessions, {}, {"C": NEWS})
    assert by_link(filling) == {"oA": 8, "AB": 8, "BC": 8}
    assert by_link(filling, "peak_bps") == pytest.approx({"oA": 7.2, "AB": 5, "BC": 5})
    for name in ("stalled_s", "startup_s", "buffer_segments"):
        assert filling["metrics"][name] == alone["metrics"][name]


def test_the_ingress_percentile_forgives_one_interval_in_twenty():
    sessions = [(0, "A news/high", 8), (300, "A news/high", 6), (600, "A news/high", 3)]
    assert run(line(6000), sessions, {})["metrics"]["ingress_p95_bps"] == 6 * 4e6 / 300


def test_the_ingress_percentile_includes_fill():
    result = run(line(1200, 600), [(900, "A film/high", 2)], {}, {"A": NEWS})
    assert result["metrics"]["ingress_p95_bps"] == pytest.approx(8 * (2e6 + 1e6) / 300)


def test_a_run_of_under_five_minutes_is_billed_at_its_mean():
    assert run(line(40), [(3, "A news/high", 5)], {})["metrics"]["ingress_p95_bps"] == 20e6 / 40


@pytest.mark.parametrize(
    ("sites", "expected"),
    [
        ({}, {"first_sight": 1, "not_cacheable": 0.5}),
        ({"B": {"lru": "0.4 MB"}}, {"first_sight": 1, "not_cacheable": 0.5}),
        ({"B": ONE_SEGMENT}, {"first_sight": 1, "evicted": 0.5}),
        ({"A": ONE_SEGMENT, "B": {"parent": "A"}}, {"first_sight": 1, "evicted": 0.5}),
        ({"B": ROOMY}, {"first_sight": 1}),
        ({"C": NEWS}, {"fill": 4, "first_sight": 0.5, "not_cacheable": 1}),
    ],
)
def test_why_a_segment_came_from_the_origin(sites, expected):
    sessions = [(0, "B news/high", 1), (10, "B film/high", 1), (20, "B news/high", 1)]
    assert causes(run(line(100), sessions, sites)) == expected


@pytest.mark.parametrize(("later_s", "failed"), [(0.01, {"peer_failed": 0.5}), (1, {})])
def test_a_peer_that_has_not_announced_its_segment_has_failed(later_s, failed):
    sessions = [(0, "A news/high", 1), (later_s, "B news/high", 1)]
    result = run(line(100), sessions, {"A": ROOMY, "B": ROOMY}, cooperative=True)
    assert causes(result) == {"first_sight": 0.5, **failed}


def test_a_transcoder_that_refuses_has_failed():
    made = {"serve": {"news/mid": [{"from": "A", "transcode_at": "A", "share": 1}]}}
    document = line(100, max_transcode_latency="0.6 s")
    result = run(document, [(0, "B news/mid", 1)] * 2, {"A": NEWS, "B": made})
    assert causes(result) == {"fill": 4, "peer_failed": 0.25}


def test_a_cache_that_went_out_is_blamed_once_for_what_only_it_held():
    document = line(100, faults=[{"kind": "cache", "site": "C", "start": "50 s"}])
    sessions = [(0, "C news/high", 2), (60, "C news/high", 3), (80, "C news/high", 1)]
    result = run(document, sessions, {"C": ROOMY}, {})
    assert causes(result) == {"first_sight": 1.5, "peer_failed": 1, "not_cacheable": 0.5}


def test_the_settled_half_has_its_own_requests_and_its_part_of_the_fill():
    """The second plan's 4 MB flow from 40 s to 80 s, so half of them after 60 s."""
    sessions = [(0, "C film/high", 4), (70, "B news/high", 3), (90, "B film/high", 1)]
    sessions += [(100, "B news/high", 1)]
    metrics = run(line(120, 40), sessions, {}, {"B": NEWS}, {"B": NEWS})["metrics"]
    settled = metrics["settled"]
    startup_s = settled.pop("startup_s")
    assert settled == {
        "start_s": 60,
        "interdomain_bytes": 0.5e6,
        "fill_bytes": 2e6,
        "isp_bytes": 2.5e6,
        "delivered_bytes": 2.5e6,
        "bytes_by_source": {"local": 2e6, "peer": 0, "transcoded": 0, "origin": 0.5e6},
    }
    # A round trip of 102 ms to B, and 40 ms to send the segment.
    assert (startup_s["median"], startup_s["max"]) == (0, pytest.approx(0.142, rel=0.01))


@pytest.mark.parametrize(
    ("caches", "expected"), [("warm", {"fill": 4}), ("cold", {"first_sight": 4})]
)
def test_a_cold_cache_fetches_in_the_run_what_a_warm_one_has_fetched_before(caches, expected):
    scenario = read_scenario(line(200, caches=caches, demand={"B news/high": 40}))
    (result,) = simulate(read_scenario(scenario_document(scenario)), "lru").runs
    assert causes(result) == expected
    assert by_link(result) == {"oA": 4, "AB": 4}


def test_caches_are_warm_or_cold():
    with pytest.raises(InputError, match=r"viewing\.caches.*cold"):
        read_scenario(line(10, caches="tepid"))
