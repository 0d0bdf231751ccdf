"""Copies on demand, and fill under cooperative plans. A segment of high has 500 kB, of 4 MB."""

import pytest

from tests.support.replays import replayed
from tests.support.scenarios import tiny

NEWS = ["news/high"]
HOME = {"stored": NEWS, "on_demand": NEWS}
FROM_A = {"serve": {"news/high": [{"from": "A", "share": 1}]}}


def run(sessions, *plans, cooperative=True):
    """Each plan holds for 100 s."""
    document = tiny(
        sites={"A": (8, 1), "B": (8, 1)},
        links={"A-B": 100},
        ingress={"A": 100},
        viewing={"duration": f"{100 * len(plans)} s"},
        planning={"period": "100 s"},
    )
    plans = ({"sites": sites, "routes": [], "cooperative": cooperative} for sites in plans)
    result = replayed(document, sessions, *plans)
    sizes = result["metrics"]["bytes_by_source"]
    moved = [
        tuple(plan[f"{kind}_bytes"] / 1e6 for kind in ("interdomain", "fill", "migration"))
        for plan in result["plans"]
    ]
    return {name: size / 1e6 for name, size in sizes.items() if size}, moved


def test_a_home_fetches_each_segment_once_whoever_asks():
    sessions = [(0, "B news/high", 2), (20, "A news/high", 3), (40, "B news/high", 3)]
    served, moved = run(sessions, {"A": HOME, "B": FROM_A})
    assert served == {"origin": 1.5, "local": 1, "peer": 1.5}
    assert moved == [(1.5, 0, 0)]


def test_transcoding_pulls_in_the_segments_of_a_master_on_demand():
    made = {"serve": {"news/low": [{"from": "A", "transcode_at": "A", "share": 1}]}}
    sessions = [(0, "B news/low", 2), (20, "B news/low", 2), (40, "A news/high", 2)]
    served, moved = run(sessions, {"A": HOME, "B": made})
    assert (served, moved) == ({"transcoded": 0.5, "local": 1}, [(1, 0, 0)])


@pytest.mark.parametrize(("cooperative", "moved"), [(True, (0, 4, 4)), (False, (0, 8, 0))])
def test_the_origin_sends_one_copy_to_sites_that_cooperate(cooperative, moved):
    both = {"A": {"stored": NEWS}, "B": {"stored": NEWS}}
    assert run([(0, "A news/high", 1)], both, cooperative=cooperative)[1] == [moved]


@pytest.mark.parametrize(
    ("then", "moved"),
    [
        ({"A": {"stored": NEWS}}, (0, 2.5, 0)),
        ({"B": {"stored": NEWS}}, (0, 2.5, 1.5)),
        ({"B": HOME}, (0.5, 0, 1.5)),
        ({"A": HOME}, (0.5, 0, 0)),
        ({}, (2, 0, 0)),
    ],
)
def test_the_next_plan_starts_from_the_segments_that_have_arrived(then, moved):
    sessions = [(0, "A news/high", 3), (150, "A news/high", 4)]
    assert run(sessions, {"A": HOME}, then)[1] == [(1.5, 0, 0), moved]


def test_a_copy_that_was_dropped_does_not_come_back_for_free():
    sessions = [(0, "A news/high", 3), (250, "A news/high", 3)]
    assert run(sessions, {"A": HOME}, {}, {"A": HOME})[1][2] == (1.5, 0, 0)


def test_fill_takes_what_a_reserve_has_caught():
    plans = {"A": {"lru": "8 MB"}}, {"B": {"stored": NEWS}}
    assert run([(0, "A news/high", 3)], *plans)[1][1] == (0, 2.5, 1.5)


def test_a_reserve_keeps_only_what_no_site_is_planned_to_send():
    sessions = [(start, f"B {name}/high", 1) for start in (0, 20) for name in ("news", "film")]
    served, _ = run(sessions, {"A": {"stored": NEWS}, "B": FROM_A | {"lru": "8 MB"}})
    assert served == {"peer": 1, "origin": 0.5, "local": 0.5}
