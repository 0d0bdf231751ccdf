"""Planning in the room that background traffic leaves."""

from dataclasses import replace

import numpy as np
import pytest

from telcocdn import make_plan, plugins
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.model.loads import compute_loads
from telcocdn.model.outage import Outage, degraded
from telcocdn.model.topology import Background
from telcocdn.planners.cad import distribution
from tests.oracles.exact import solve_exactly
from tests.support.scenarios import random_scenario, tiny, with_background

A, B, C, D = range(4)


def diamond(background, mbps=80, **settings):
    """D gets its video from the origin, by two paths of 100 Mbps. The one by B is the shorter."""
    #                 B
    #               /   \
    #   origin -- A       D
    #               \   /
    #                 C
    document = tiny(
        sites=dict.fromkeys("ABCD", (0, 0)),
        links=dict.fromkeys(["A-B", "A-C", "B-D", "C-D"], 100),
        delays={"A-C": 2},
        ingress={"A": 1000},
        demand={"D news/low": mbps},
        **settings,
    )
    return with_background(document, background)


def share_by_b(plan):
    return sum(share for via, share in plan.routes[4, D] if B in via)


@pytest.mark.parametrize("demand", ["expected", "forecast"])
@pytest.mark.parametrize(
    ("mbps", "video_mbps", "share", "mlu"),
    # With 40 Mbps of background, 20 + 40 by B equals 60 by C. With 90, nothing by B is best.
    [(0, 96, 0.5, 0.48), (40, 80, 0.25, 0.6), (90, 20, 0, 0.9)],
)
def test_joint_balances_video_and_background_together(mbps, video_mbps, share, mlu, demand):
    scenario = read_scenario(diamond({"B-D": mbps}, video_mbps, planning={"demand": demand}))
    plan = make_plan(scenario, "joint")
    assert share_by_b(plan) == share
    assert compute_loads(scenario, plan).mlu == pytest.approx(mlu)


def test_cad_fills_the_path_with_more_room_and_then_the_other():
    scenario = read_scenario(diamond({"B-D": 40}, 125))
    assert share_by_b(make_plan(scenario, "cad")) == pytest.approx(25 / 125)


@pytest.mark.parametrize(("objective", "share"), [("mlu", 0), ("delay", 60 / 80)])
def test_each_objective_of_cad_keeps_to_the_room(objective, share):
    scenario = read_scenario(diamond({"B-D": 40}, planners={"cad": {"objective": objective}}))
    assert share_by_b(make_plan(scenario, "cad")) == pytest.approx(share)


def test_tenant_ilp_takes_a_dearer_server_for_a_link_that_background_crowds():
    #   origin -- A -- B -- C -- D, where A and D have room for the master that B wants
    document = tiny(
        sites={"A": (4, 0), "B": (0, 0), "C": (0, 0), "D": (4, 0)},
        links=dict.fromkeys(["A-B", "B-C", "C-D"], 100),
        ingress={"A": 100},
        demand={"B news/high": 30},
    )
    for mbps, server, peak in (60, A, 0.9), (80, D, 0.8):
        plan = make_plan(read_scenario(with_background(document, {"A-B": mbps})), "tenant-ilp")
        assert np.flatnonzero(plan.stored.any(axis=1)).tolist() == [server]
        assert plan.figures["peak_utilization"] == pytest.approx(peak)


def test_joint_moves_a_site_off_an_ingress_link_that_background_crowds():
    # The caches will hold it all, but at first B takes 50 Mbps from the origin, usually by A.
    document = tiny(
        sites={"A": (0, 0), "B": (20, 0), "C": (0, 0)},
        links={"A-B": 1000, "B-C": 1000},
        delays={"B-C": 2},
        ingress={"A": 100, "C": 100},
        demand={"B news/high": 50},
        planning={"demand": "forecast"},
    )
    for mbps, entry in (25, A), (35, C):
        plan = make_plan(read_scenario(with_background(document, {"origin-A": mbps})), "joint")
        assert [via for via, _ in plan.routes[3, B]] == [(3, entry, B)]


def crowded(seed):
    """Return a random scenario with 30% to 55% of background on some links."""
    scenario, rng = read_scenario(random_scenario(seed, "links")), np.random.default_rng(seed)
    flows = [
        Background(link.a, link.b, link.capacity_bps * rng.uniform(0.3, 0.55))
        for link in scenario.topology.links[::2] + scenario.topology.ingress[1:2]
        if len(scenario.topology.shortest_path(link.a, link.b)) == 2
    ]
    return replace(scenario, topology=replace(scenario.topology, background=tuple(flows)))


# With these seeds, the background raises the optimum.
@pytest.mark.parametrize("seed", [28, 59])
def test_joint_is_near_the_exact_optimum_and_its_bound_below(seed):
    scenario = crowded(seed)
    plan, best_bps = make_plan(scenario), solve_exactly(scenario, 20).best_bps
    loads = compute_loads(scenario, plan)
    assert not loads.overloaded
    assert plan.lower_bound_bps <= best_bps + 1
    assert loads.interdomain_bps <= best_bps * 1.02 + 1


def test_cads_fast_path_agrees_with_its_general_one(monkeypatch):
    def figures(seed):
        scenario = replace(crowded(seed), planners={})
        loads = compute_loads(scenario, make_plan(scenario, "cad"))
        return [loads.interdomain_bps, loads.mlu]

    fast = np.array([*map(figures, range(8))])
    monkeypatch.setattr(distribution, "serve_small", lambda *arguments: arguments[4])
    assert np.array([*map(figures, range(8))]) == pytest.approx(fast, rel=1e-3)


@pytest.mark.parametrize("planner", plugins._installed("planner"))
def test_every_planner_copes_when_a_failure_reroutes_background_past_a_links_capacity(planner):
    whole = read_scenario(diamond({"B-D": 70, "C-D": 50}, 10))
    scenario = degraded(whole, Outage(links=frozenset({(B, D)})))
    loads = compute_loads(scenario, make_plan(scenario, planner))
    assert loads.overloaded == {(C, D): pytest.approx(1.3)}


@pytest.mark.parametrize("demand", ["expected", "forecast"])
@pytest.mark.parametrize("planner", ["joint", "cad"])
def test_video_avoids_a_link_on_which_background_passes_the_limit(planner, demand):
    settings = {"max_link_utilization": 0.5, "planning": {"demand": demand}}
    scenario = read_scenario(diamond({"B-D": 70}, 10, **settings))
    assert share_by_b(make_plan(scenario, planner)) == 0


def test_the_background_of_a_site_that_is_cut_off_loads_no_link():
    whole = read_scenario(diamond({"origin-D": 70, "A-C": 5}))
    live = degraded(whole, Outage(links=frozenset({(B, D), (C, D)}))).topology
    assert live.background_bps.sum() == 5e6


def test_plan_and_check_report_the_background(telcocdn, write, tmp_path):
    scenario, plan = write("s.json", diamond({"B-D": 40})), tmp_path / "plan.json"
    made = telcocdn("plan", scenario, "--planner", "lru", "--out", plan)
    for run in made, telcocdn("check", scenario, plan):
        assert "80 Mbps of demand and 40 Mbps of background traffic" in run.out
        assert "MLU             120.0%; 40.0% without video" in run.out
        assert "B to D is overloaded, at 120.0%; background traffic takes 40.0%" in run.err
        assert "states mlu" not in run.err
