"""`joint` and `hashed` in the simulator, from cold caches."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from telcocdn import InputError, load_scenario, make_plan, simulate
from telcocdn.formats.plan import read_plan
from telcocdn.formats.plan_writer import plan_document
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.model.delivery import home_score, name_seed
from telcocdn.model.outage import Outage
from telcocdn.report.explanation import explain
from telcocdn.simulation.planner_run import PlannerRun
from telcocdn.simulation.requests import streaming_requests
from telcocdn.simulation.run import run_planner
from tests.support.replays import requests_of, sessions_of
from tests.support.scenarios import tiny

COLD = ["viewing.caches=cold", "planning.demand=forecast"]
MB = 10**6


def line(storage=(8, 8), cores=4, **settings):
    """origin -- A -- B"""
    return read_scenario(
        tiny(
            sites={name: (mb, cores) for name, mb in zip("AB", storage, strict=True)},
            links={"A-B": 1000},
            ingress={"A": 1000},
            viewing={"duration": "1000 s", "caches": "cold"},
            planning={"demand": "forecast"},
            **settings,
        )
    )


def megabytes(scenario, planner, *viewings):
    """Return the MB by source of whole viewings, such as "A news/high", 20 s apart."""
    sessions = [(20 * turn, each, 8) for turn, each in enumerate(viewings)]
    metrics = run_planner(scenario, planner, sessions_of(scenario, sessions))["metrics"]
    return {source: size / MB for source, size in metrics["bytes_by_source"].items() if size}


@pytest.mark.parametrize("planner", ["joint", "hashed"])
def test_a_miss_is_transcoded_from_a_master_that_any_site_holds(planner):
    assert megabytes(line(), planner, "A news/high", "B news/mid") == {"origin": 4, "transcoded": 2}
    without = line(planners={planner: {"transcoding": False}})
    assert megabytes(without, planner, "A news/high", "B news/mid") == {"origin": 6}


def test_a_priced_cache_keeps_what_it_had_from_a_peer_or_a_transcoder():
    viewings = ["A news/high", *["B news/high"] * 2, *["B news/mid"] * 2]
    expected = {"origin": 4, "peer": 4, "transcoded": 2, "local": 6}
    assert megabytes(line(), "joint", *viewings) == expected


def test_a_popular_video_outlasts_one_that_is_watched_once():
    viewings, scenario = [*["A news/high"] * 5, "A film/high", "A news/high"], line((4, 0))
    assert megabytes(scenario, "joint", *viewings) == {"origin": 8, "local": 20}
    assert megabytes(scenario, "rcdn", *viewings) == {"origin": 12, "local": 16}


def test_a_site_without_storage_has_another_keep_its_first_copies():
    assert megabytes(line((8, 0)), "joint", *["B news/high"] * 2) == {"origin": 4, "peer": 4}


@pytest.mark.parametrize("mbps", [4, 40, 400])
def test_full_links_leave_no_storage_unused(mbps):
    scenario = read_scenario(
        tiny(
            sites={"A": (0, 0), "B": (8, 0)},
            links={"A-B": 3},
            ingress={"A": 3},
            demand={"A news/high": mbps},
            viewing={"duration": "1000 s", "caches": "cold"},
            planning={"demand": "forecast"},
        )
    )
    assert megabytes(scenario, "joint", *["A news/high"] * 3) == {"origin": 4, "peer": 8}


@pytest.mark.parametrize(
    "byte_from", [{"A": 0.1}, {"origin": 0}, {"origin": True}, {"origin": 1e300}]
)
def test_damaged_prices_are_refused(byte_from):
    document = plan_document(scenario := line(), make_plan(scenario))
    document["sites"]["B"]["prices"]["byte_from"] = byte_from
    with pytest.raises(InputError, match=r"B\.prices.*byte_from"):
        read_plan(document, scenario)


def test_a_pool_is_explained_by_its_homes():
    lines = explain(scenario := line(), make_plan(scenario, "hashed"), 0)
    assert "through each segment's home" in lines[2]


def test_a_copy_that_a_plan_drops_stays_while_there_is_room():
    scenario = line((4, 0), demand={"A news/high": 40})
    known = replace(scenario, planning=replace(scenario.planning, demand="expected"))
    run = PlannerRun(scenario, make_plan(known), Outage())
    assert run.plans[0]["fill_bytes"] == 4 * MB
    run.replan(1.0, make_plan(scenario))
    assert not run.plan.stored.any()
    for requests in requests_of(scenario, [(2, "A news/high", 8)]):
        run.replay(requests)
    assert run.finish()["metrics"]["bytes_by_source"]["local"] == 4 * MB


def test_a_front_keeps_what_came_from_another_home():
    viewings = ["B news/low"] * 2
    assert megabytes(line(planners={"hashed": {"front": 0.5}}), "hashed", *viewings)["local"] == 1
    assert 0 < megabytes(line(), "hashed", *viewings)["peer"] < 1


def test_homes_follow_the_weights_and_a_site_that_leaves_moves_only_its_own():
    def homes(weights):
        return [
            max(weights, key=lambda s: home_score(name_seed(s), weights[s], name_seed(f"v{v}"), at))
            for v in range(200)
            for at in range(30)
        ]

    before, after = homes({"A": 1, "B": 2, "C": 3}), homes({"A": 1, "B": 2})
    assert Counter(before) == pytest.approx({"A": 1000, "B": 2000, "C": 3000}, rel=0.07)
    assert {old for old, new in zip(before, after, strict=True) if old != new} == {"C"}


@pytest.mark.parametrize("planner", ["joint", "hashed"])
def test_a_plan_file_keeps_prices_and_pools(planner):
    scenario = line(demand={"B news/high": 4})
    document = plan_document(scenario, make_plan(scenario, planner))
    assert plan_document(scenario, read_plan(document, scenario))["sites"] == document["sites"]
    if planner == "joint":
        prices = document["sites"]["B"]["prices"]["byte_from"]
        assert prices == pytest.approx({"A": 0.015, "origin": 1.03}, abs=0.001)
    else:
        again = read_plan(document, scenario)
        # 16 MB are 32 s of the demand.
        assert (again.pool, again.eviction, again.half_life_s) == ((0, True), "lfu", 320)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eviction": "fifo"}, "eviction.*fifo"),
        ({"front": 1}, "front"),
        ({"half_life": 0}, "half_life"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        make_plan(line(planners={"hashed": options}), "hashed")


def test_empty_caches_get_routes_that_use_every_ingress():
    #  origin -- A -- B, C and D, of which D has an ingress of its own
    scenario = read_scenario(
        tiny(
            sites=dict.fromkeys("ABCD", (100, 0)),
            links={"A-B": 1000, "A-C": 1000, "C-D": 1000},
            delays={"C-D": 5},
            ingress={"A": 100, "D": 100},
            demand={f"{site} news/high": 32 for site in "ABC"},
            planning={"demand": "forecast"},
        )
    )
    routes = make_plan(scenario).routes
    assert [routes[4, site][0].via[1] for site in range(3)] == [0, 0, 3]


@pytest.mark.parametrize("planner", ["joint", "hashed"])
def test_areas_keep_within_storage_and_leases_through_a_fault(planner):
    changes = [
        "viewing.duration=10 min",
        "tenants=[{name: t, lease: 2 MB, videos: [v01, v02, v03]}]",
        "faults=[{kind: cache, site: ATLN, start: 200 s, duration: 200 s}]",
        "planning.period=100 s",
    ]
    scenario = load_scenario("att-east", overrides=[*COLD, *changes])
    (run,) = simulate(scenario, planner).runs
    assert MB < run["tenants"][0]["held_bytes"] <= 2 * MB
    assert run["metrics"]["interdomain_bytes"] >= run["metrics"]["floor_bytes"]


def test_priced_areas_account_for_every_segment_that_they_hold():
    scenario = load_scenario("att-east", overrides=[*COLD, "viewing.duration=20 min"])
    run = PlannerRun(scenario, make_plan(scenario), Outage())
    for requests in streaming_requests(scenario):
        run.replay(requests)
    market, used = run.priced.market, run.priced.used[0]
    sizes = market.layout.reps["size"][market.layout.rep_of_page]
    assert (sizes @ np.bitwise_count(market.held)).tolist() == used.tolist()
    assert ((run.priced.queues.slots > 0) == (market.held > 0)).all()
    storage = np.array([site.storage_bytes for site in scenario.topology.sites])
    assert ((0.8 * storage < used) & (used <= storage)).all()


@pytest.mark.thorough
def test_joint_beats_both_rivals_on_three_days_of_short_videos():
    changes = "topology.storage=1%", "variation.churn=10%", "catalog.duration=300 s"
    scenario = load_scenario("cad-paper", overrides=[*COLD, *changes, "demand.viewers=2.5"])
    rcdn, hashed, joint = (
        run_planner(scenario, name)["metrics"] for name in ("rcdn", "hashed", "joint")
    )
    assert joint["interdomain_bytes"] <= hashed["interdomain_bytes"]
    assert joint["interdomain_bytes"] <= 0.8 * rcdn["interdomain_bytes"]
    assert joint["isp_bytes"] <= 0.6 * hashed["isp_bytes"]


@pytest.mark.thorough
def test_a_crowd_stalls_nobody():
    crowd = "variation.flash_crowds=[{video: v0002, start: 42 h, duration: 2 h, viewers: 25}]"
    hours = "viewing.start=40 h", "viewing.duration=3 h", "topology.storage=4%"
    scenario = load_scenario("cad-paper", overrides=[*COLD, *hours, crowd])
    assert run_planner(scenario, "joint")["metrics"]["stalls"] == 0
