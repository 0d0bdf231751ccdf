"""`joint` against answers on paper. High, mid and low have 4, 2 and 1 MB, at as many Mbps."""

from dataclasses import replace
from itertools import count
from unittest.mock import patch

import numpy as np
import pytest

from telcocdn import Plan, load_scenario, make_plan
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.model.loads import compute_loads
from tests.support.scenarios import planned, random_scenario, tiny, triangle


def joint(document, **options):
    return planned(document | {"planners": {"joint": options}}, "joint")


def stored(plan):
    return {name: site["stored"] for name, site in plan["sites"].items() if site["stored"]}


def origin_mbps(plan):
    return pytest.approx(plan["metrics"]["interdomain_bps"] / 1e6, abs=1e-3)


def pair(a, b, demand, link=100, **settings):
    sites, ingress = {"A": a, "B": b}, {"A": 100, "B": 100}
    return tiny(sites=sites, links={"A-B": link}, ingress=ingress, demand=demand, **settings)


def alike(**settings):
    """Both sites prefer the news, and each has room for one master."""
    demand = {"A news/high": 12, "B news/high": 10, "A film/high": 2, "B film/high": 4}
    return pair((4, 0), (4, 0), demand, **settings)


def test_sites_with_the_same_taste_share_out_the_catalog():
    plan = joint(alike())
    assert stored(plan) == {"A": ["news/high"], "B": ["film/high"]}
    assert (origin_mbps(plan), origin_mbps(planned(alike(), "cad"))) == (0, 6)


def test_dear_links_make_each_site_keep_its_favourite():
    # Sharing moves 12 Mbps inside, to save 6 from the origin.
    plan = joint(alike(), internal_cost=1)
    assert stored(plan) == {"A": ["news/high"], "B": ["news/high"]}
    assert (origin_mbps(plan), plan["metrics"]["mlu"]) == (6, 0)


def test_a_link_is_filled_to_its_headroom_and_no_further():
    # Of B's 10 Mbps of news, 8 fit. Two copies of the news would leave 6 to the origin.
    plan = joint(alike(link=10, max_link_utilization=0.8))
    assert (origin_mbps(plan), plan["metrics"]["overloaded"]) == (2, [])
    assert plan["metrics"]["mlu"] == pytest.approx(0.8)


def ladder_at_b(cores, **settings):
    demand = {"B news/high": 4, "B news/mid": 8, "B news/low": 4}
    return pair((4, cores), (0, cores), demand, **settings)


def test_a_master_stands_in_for_its_ladder_and_only_the_results_travel():
    plan = joint(ladder_at_b(100))
    assert (stored(plan), origin_mbps(plan)) == ({"A": ["news/high"]}, 0)
    for name in "news/mid", "news/low":
        assert plan["sites"]["B"]["serve"][name] == [{"from": "A", "transcode_at": "A", "share": 1}]
    assert plan["metrics"]["mlu"] == pytest.approx(0.16)


@pytest.mark.parametrize(
    ("document", "options"),
    [
        (ladder_at_b(0), {}),
        (ladder_at_b(100), {"transcoding": False}),
        (ladder_at_b(100, max_transcode_latency="50 ms"), {}),
    ],
)
def test_without_transcoding_the_small_representations_are_stored(document, options):
    plan = joint(document, **options)
    assert (stored(plan), origin_mbps(plan)) == ({"A": ["news/mid", "news/low"]}, 4)


def test_scarce_cores_go_where_they_save_most():
    # Low takes 0.4 of the 1.4 cores. Mid would take 2, and so half of its 8 Mbps is made.
    demand = {"B news/high": 20, "B news/mid": 8, "B news/low": 4}
    plan = joint(pair((4, 0.7), (0, 0.7), demand, max_cpu_utilization=1))
    assert (stored(plan), origin_mbps(plan)) == ({"A": ["news/high"]}, 4)
    assert plan["metrics"]["bps_by_source"]["transcoded"] == pytest.approx(8e6)


def test_traffic_splits_for_the_lowest_mlu():
    plan = joint(triangle())
    (route,) = (each for each in plan["routes"] if (each["src"], each["dst"]) == ("A", "B"))
    assert {"".join(path["via"]): path["share"] for path in route["paths"]} == {
        "AB": 0.5,
        "ACB": 0.5,
    }
    assert origin_mbps(plan) == 4
    assert plan["metrics"]["lower_bound_bps"] == pytest.approx(4e6, rel=1e-3)


def test_demand_that_cannot_fit_is_served_and_named():
    plan = joint(tiny(sites={"A": (0, 0)}, ingress={"A": 2}, demand={"A news/high": 4}))
    assert plan["metrics"]["overloaded"] == [{"from": "origin", "to": "A", "utilization": 2}]


def test_no_demand_stores_nothing():
    plan = joint(pair((4, 1), (4, 1), {}))
    assert (stored(plan), plan["metrics"]["lower_bound_bps"]) == ({}, 0)


@pytest.mark.parametrize(
    ("demand", "options", "lru_mb"),
    [("expected", {}, 1), ("forecast", {}, 8), ("forecast", {"reserve": 0.5}, 4)],
)
def test_a_forecast_leaves_a_reserve(demand, options, lru_mb):
    wanted = {"A news/high": 12, "A news/mid": 4, "A news/low": 1}
    document = tiny(sites={"A": (8, 0)}, ingress={"A": 100}, demand=wanted)
    plan = joint(document | {"planning": {"demand": demand}}, **options)
    assert plan["sites"]["A"]["lru"] == f"{lru_mb} MB"


def test_what_is_rarely_watched_is_stored_on_demand():
    # In 80 s, the news is watched 30 times and the film once.
    demand = {"A news/high": 12, "A film/high": 0.4}
    document = tiny(sites={"A": (8, 0)}, ingress={"A": 100}, demand=demand)
    plan = joint(document | {"planning": {"period": "80 s"}})
    site = plan["sites"]["A"]
    assert plan["metrics"]["first_requests_bps"] == pytest.approx(0.4e6 * (1 - 1 / np.e))
    assert (site["stored"], site["on_demand"]) == (["news/high", "film/high"], ["film/high"])


def replanned(document, held):
    scenario = read_scenario(document)
    before = np.zeros(scenario.demand_bps.shape, dtype=bool)
    for site, name in map(str.split, held):
        before[scenario.topology.site(site), scenario.catalog.number(name)] = True
    after = make_plan(scenario, previous=Plan(before)).stored
    return [
        f"{scenario.topology.names[s]} {scenario.catalog.keys[r]}" for s, r in np.argwhere(after)
    ]


@pytest.mark.parametrize(("period", "kept"), [("16 s", "A news/high"), ("80 s", "A film/high")])
def test_a_copy_is_replaced_only_if_the_period_repays_it(period, kept):
    # The film saves 1 Mbps more than the news, and takes 32 Mbit to fetch.
    demand = {"A news/high": 20, "A film/high": 21}
    document = tiny(sites={"A": (4, 0)}, ingress={"A": 100}, demand=demand)
    assert replanned(document | {"planning": {"period": period}}, ["A news/high"]) == [kept]


@pytest.mark.parametrize(("period", "kept"), [("2 s", "B news/high"), ("1 d", "A news/high")])
def test_a_copy_moves_nearer_only_if_the_period_repays_it(period, kept):
    demand = {"A news/high": 6, "B news/high": 4, "A film/high": 4, "B film/high": 6}
    document = pair((4, 0), (4, 0), demand)
    held = replanned(document | {"planning": {"period": period}}, ["B news/high", "A film/high"])
    assert kept in held
    assert len(held) == 2


def test_a_previous_plan_that_no_longer_fits_is_cut_down():
    held = replanned(alike(), ["A news/high", "A film/high", "B news/high", "B film/high"])
    assert held == ["A news/high", "B film/high"]


@pytest.mark.parametrize("options", [{}, {"time_limit": "1 ms"}])
def test_the_same_demand_moves_nothing(options):
    scenario = load_scenario("att-east")
    first = make_plan(scenario)
    second = make_plan(replace(scenario, planners={"joint": options}), previous=first)
    assert not (second.stored & ~first.stored).any()


@pytest.mark.parametrize("readings", [0, 5, 40, 80])
def test_whenever_time_runs_out_there_is_a_plan(readings):
    """The clock passes the limit after so many readings. `make_plan` checks every rule."""
    scenario = read_scenario(random_scenario(3, "storage"))
    unhurried = compute_loads(scenario, make_plan(scenario)).interdomain_bps
    ticks = count()
    with patch("telcocdn.planners.joint.time") as clock:
        clock.monotonic = lambda: 0 if next(ticks) <= readings else 99
        plan = make_plan(replace(scenario, planners={"joint": {"time_limit": "10 s"}}))
    assert plan.lower_bound_bps <= unhurried
    assert compute_loads(scenario, plan).interdomain_bps < scenario.demand_bps.sum()
    assert readings > 40 or next(ticks) > readings + 1
