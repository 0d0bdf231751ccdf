"""When `cad` creates a representation rather than fetching it. Figures on links are Mbps."""

import pytest

from tests.support.scenarios import planned, tiny

MADE_AT_A = [{"from": "A", "transcode_at": "A", "share": 1}]


def alone(cores, demand, **settings):
    #  origin --100-- A      A stores news/high and nothing else.
    demand = {"A news/high": 400} | demand
    return planned(tiny(sites={"A": (4, cores)}, ingress={"A": 100}, demand=demand, **settings))


def test_a_local_master_is_transcoded_and_spares_the_origin():
    plan = alone(1, {"A news/low": 3})
    assert plan["sites"]["A"]["serve"] == {"news/low": MADE_AT_A}
    assert plan["metrics"]["interdomain_bps"] == 0


def test_transcoding_can_be_switched_off():
    plan = alone(1, {"A news/low": 3}, planners={"cad": {"transcoding": False}})
    assert plan["sites"]["A"]["serve"] == {}
    assert plan["metrics"]["interdomain_bps"] == 3e6


@pytest.mark.parametrize(("limit", "made"), [("500 ms", True), ("499 ms", False)])
def test_one_segment_must_be_ready_within_the_latency_limit(limit, made):
    plan = alone(8, {"A news/mid": 2}, max_transcode_latency=limit)
    assert ("news/mid" in plan["sites"]["A"]["serve"]) == made


@pytest.mark.parametrize(
    ("cores", "headroom", "made"),
    [(0.3, 1, True), (0.29, 1, False), (0.6, 0.5, True), (0.58, 0.5, False), (0, 1, False)],
)
def test_sustained_work_must_fit_the_cores(cores, headroom, made):
    # 3 viewers × 0.1 s a second. The paper's test would admit five times that.
    plan = alone(cores, {"A news/low": 3}, max_cpu_utilization=headroom)
    assert ("news/low" in plan["sites"]["A"]["serve"]) == made


@pytest.mark.parametrize(
    ("cores", "made"), [(1.3, {"news/mid", "news/low"}), (1.2, {"news/mid"}), (0.9, {"news/low"})]
)
def test_cores_go_to_the_most_valuable_first(cores, made):
    # mid is worth 1 and needs 1 core; low is worth 0.3 and needs 0.3.
    assert set(alone(cores, {"A news/mid": 4, "A news/low": 3})["sites"]["A"]["serve"]) == made


def test_a_representation_without_a_cpu_cost_is_never_transcoded():
    ladder = [{"name": "high", "bitrate": "4 Mbps"}, {"name": "low", "bitrate": "1 Mbps"}]
    assert alone(8, {"A news/low": 3}, ladder=ladder)["sites"]["A"]["serve"] == {}


def test_a_master_is_never_fetched_from_the_origin():
    #  origin --100-- A --100-- B      Nobody stores the master of film.
    document = tiny(
        sites={"A": (0, 8), "B": (4, 0)},
        links={"A-B": 100},
        ingress={"A": 100},
        demand={"A film/low": 2, "B news/high": 40},
    )
    assert planned(document)["sites"]["A"]["serve"] == {}


def beside_the_master(link, ingress):
    #  A --link-- B --ingress-- origin
    #
    # A stores news/high. B has two viewers of news/low: 2 from the origin, or 8 of the master.
    document = tiny(
        sites={"A": (4, 0), "B": (0, 1)},
        links={"A-B": link},
        ingress={"B": ingress},
        demand={"A news/high": 40, "B news/low": 2},
    )
    return planned(document)


def test_the_master_is_fetched_at_its_own_bitrate_when_that_gives_the_lower_mlu():
    plan = beside_the_master(link=20, ingress=4)  # 8/20 against 2/4
    assert plan["sites"]["B"]["serve"] == {
        "news/low": [{"from": "A", "transcode_at": "B", "share": 1}]
    }
    assert plan["metrics"]["mlu"] == pytest.approx(0.4)
    assert plan["metrics"]["interdomain_bps"] == 0


def test_fetching_wins_when_it_gives_the_lower_mlu():
    plan = beside_the_master(link=20, ingress=6)  # 8/20 against 2/6
    assert plan["sites"]["B"]["serve"] == {}


def test_a_master_that_does_not_fit_the_links_is_not_fetched():
    plan = beside_the_master(link=7, ingress=1)
    assert plan["sites"]["B"]["serve"] == {}
    assert plan["metrics"]["overloaded"] == [{"from": "origin", "to": "B", "utilization": 2}]


@pytest.mark.parametrize(
    ("storage_at_a", "way"),
    [
        # Only the origin has news/low: creating it keeps 2 off the ingress link.
        (4, {"from": "A", "transcode_at": "B", "share": 1}),
        # A has it too: fetching moves 2 where creating would move 8.
        (5, {"from": "A", "share": 1}),
    ],
)
def test_a_tie_in_mlu_goes_to_less_ingress_and_then_less_traffic(storage_at_a, way):
    #  C --10-- A --100-- B --100-- origin      C comes first and fills its link to 90%.
    document = tiny(
        sites={"C": (0, 0), "A": (storage_at_a, 0), "B": (0, 1)},
        links={"C-A": 10, "A-B": 100},
        ingress={"B": 100},
        demand={"C news/high": 9, "A news/high": 40, "B news/low": 2},
    )
    assert planned(document)["sites"]["B"]["serve"] == {"news/low": [way]}
