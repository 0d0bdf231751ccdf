"""Planning for a network that chooses some or all of the paths itself."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from telcocdn import InputError, make_plan, plugins, simulate
from telcocdn.formats.plan_writer import plan_document
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.model.loads import compute_loads
from telcocdn.model.outage import Outage, degraded
from telcocdn.model.plan import Plan, WeightedPath
from telcocdn.model.routing import Routing
from telcocdn.planners import completed
from telcocdn.planners.cad import distribution
from telcocdn.sweeps.grid import make_grid, parse_axis
from telcocdn.sweeps.point import run_point
from tests.oracles.exact import solve_exactly
from tests.oracles.routers import network_shares
from tests.support.paths import SHARED
from tests.support.scenarios import random_scenario, tiny, triangle

A, B, C = range(3)
SHORTEST, ECMP = Routing("shortest", "shortest"), Routing("ecmp", "ecmp")
OVERLAY = Routing(from_origin="shortest")
ROUTINGS = [SHORTEST, ECMP, Routing(from_origin="ecmp"), Routing(between_sites="ecmp")]
CHECKER = SHARED.parent / "tools" / "check_plan.py"

every_routing = pytest.mark.parametrize("routing", ROUTINGS, ids="-".join)


def routed(document, routing):
    return replace(read_scenario(document), routing=routing)


def loads_of(scenario, planner):
    return compute_loads(scenario, make_plan(scenario, planner))


def thin_shortcut(*, ingress, storage_mb=(4, 0, 0), **settings):
    """B wants 12 Mbps of one master, and its direct link to A carries 3."""
    #   A ---3--- B
    #    \       /
    #    40    40
    #      \  /
    #       C
    return tiny(
        sites={name: (mb, 0) for name, mb in zip("ABC", storage_mb, strict=True)},
        links={"A-B": 3, "A-C": 40, "C-B": 40},
        ingress=ingress,
        demand={"B news/high": 12},
        **settings,
    )


def square(**settings):
    """Two equal paths lead from A to D, which has all the viewers."""
    return tiny(
        sites={"A": (0, 0), "B": (0, 0), "C": (0, 0), "D": (0, 0)},
        links=dict.fromkeys(["A-B", "A-C", "B-D", "C-D"], 100),
        delays={"A-C": 2},
        ingress={"A": 100},
        demand={"D news/low": 20},
        **settings,
    )


def test_cad_fills_the_cheapest_fixed_route_and_then_the_next():
    # A bit costs 2/10 from the origin and 1/3 from A, so 10 Mbps come from the one and 2 from A.
    loads = loads_of(routed(thin_shortcut(ingress={"B": 10}), SHORTEST), "cad")
    assert (loads.interdomain_bps, loads.mlu) == pytest.approx((10e6, 2 / 3))


def test_joint_takes_from_the_origin_what_the_shortest_path_cannot_carry():
    document = thin_shortcut(ingress={"B": 10})
    free, fixed = read_scenario(document), routed(document, SHORTEST)
    detouring = make_plan(free)
    assert compute_loads(free, detouring).interdomain_bps == 0
    assert compute_loads(fixed, completed(fixed, detouring, "joint")).mlu == pytest.approx(4)
    loads = loads_of(fixed, "joint")
    assert loads.interdomain_bps == pytest.approx(9e6, rel=1e-3)
    assert loads.mlu == pytest.approx(1, rel=1e-3)
    assert not loads.overloaded


def test_the_bound_counts_the_fixed_paths_room():
    plan = make_plan(routed(thin_shortcut(ingress={"B": 10}), SHORTEST))
    assert 8e6 < plan.lower_bound_bps <= 9e6


def test_the_bound_allows_for_a_transcoder_that_leads_around_a_full_link():
    # A holds the master. Transcoding at C takes it over A-C and C-B, and spares the origin.
    document = thin_shortcut(ingress={"B": 10})
    document["topology"]["sites"][C]["cores"] = 10
    document["demand"]["rates"][0]["representation"] = "mid"
    scenario = routed(document, SHORTEST)
    assert solve_exactly(scenario, 10).best_bps == pytest.approx(0, abs=1)
    assert make_plan(scenario).lower_bound_bps == pytest.approx(0, abs=1)


def test_joint_puts_a_copy_where_its_fixed_path_has_room():
    # A or C could hold the one copy that the lease allows, and only C's path to B is wide.
    tenants = [{"name": "studio", "lease": "4 MB", "videos": ["news"]}]
    document = thin_shortcut(ingress={"B": 20}, storage_mb=(4, 0, 4), tenants=tenants)
    document["demand"]["rates"].append(document["demand"]["rates"][0] | {"site": "A"})
    document["demand"]["rates"][1]["rate"] = "30 Mbps"
    free, fixed = read_scenario(document), routed(document, SHORTEST)
    assert np.argwhere(make_plan(free).stored)[:, 0].tolist() == [A]
    assert np.argwhere(make_plan(fixed).stored)[:, 0].tolist() == [C]
    assert loads_of(fixed, "joint").interdomain_bps == 0


@pytest.mark.parametrize("planner", ["joint", "cad"])
def test_an_overlay_takes_detours_between_sites_but_not_from_the_origin(planner):
    document = triangle()
    document["demand"]["rates"].append(document["demand"]["rates"][2] | {"site": "B"})
    scenario = routed(document, OVERLAY)
    plan = make_plan(scenario, planner)
    assert plan.routes[3, B] == (WeightedPath((3, A, B), 1),)
    assert (A, C, B) in [path.via for path in plan.routes[A, B]]
    # CAD has filled A-B by the time it comes to the origin's traffic.
    assert planner == "cad" or not compute_loads(scenario, plan).overloaded


def test_caches_get_the_price_of_the_path_that_the_network_takes():
    document = triangle(planning={"demand": "forecast"})
    document["topology"]["links"][0]["metric"] = 3
    for link in document["topology"]["links"] + document["topology"]["ingress"]:
        link["capacity"] = "1 Gbps"
    free, fixed = (make_plan(routed(document, each)).prices for each in (Routing(), SHORTEST))
    assert free.link[A, B] == pytest.approx(0.015, rel=0.02)
    assert fixed.link[A, B] == pytest.approx(2 * 0.015, rel=0.02)


def test_no_site_moves_to_an_emptier_ingress_link_if_the_network_decides():
    document = tiny(
        sites=dict.fromkeys("ABC", (100, 0)),
        links={"A-B": 100, "B-C": 100},
        delays={"B-C": 2},
        ingress={"A": 20, "C": 20},
        demand={"A news/low": 10, "B news/low": 10},
        planning={"demand": "forecast"},
    )
    assert make_plan(read_scenario(document)).routes[3, B][0].via == (3, C, B)
    assert make_plan(routed(document, OVERLAY)).routes[3, B][0].via == (3, A, B)


@every_routing
@pytest.mark.parametrize("seed", [0, 3, 5, 9])
def test_joint_is_near_the_exact_optimum_and_its_bound_below(seed, routing):
    scenario = routed(random_scenario(seed, "links"), routing)
    plan, best_bps = make_plan(scenario), solve_exactly(scenario, 20).best_bps
    loads = compute_loads(scenario, plan)
    assert not loads.overloaded
    assert plan.lower_bound_bps <= best_bps + 1
    assert loads.interdomain_bps <= best_bps * 1.02 + 1


@every_routing
@pytest.mark.parametrize("planner", plugins._installed("planner"))
def test_every_planners_loads_are_those_of_the_networks_routes(planner, routing, write):
    document = random_scenario(5, "links")
    scenario = routed(document, routing)
    plan, arcs = make_plan(scenario, planner), scenario.topology.arcs
    loads, fixed = compute_loads(scenario, plan), network_shares(scenario)
    chosen = {pair: paths for pair, paths in plan.routes.items() if pair not in fixed}
    expected = compute_loads(scenario, replace(plan, routes=chosen)).utilization * arcs.capacity_bps
    for pair, shares in fixed.items():
        for link, share in shares.items():
            expected[arcs.index[link]] += loads.traffic_bps[pair] * share
    assert loads.utilization * arcs.capacity_bps == pytest.approx(expected)
    if CHECKER.exists():
        files = write("scenario.json", document), write("plan.json", plan_document(scenario, plan))
        run = subprocess.run([sys.executable, "-S", CHECKER, *files], capture_output=True)
        assert run.returncode == 0
        assert json.loads(run.stdout)["mlu"] == pytest.approx(loads.mlu)


@every_routing
def test_cads_fast_path_agrees_with_its_general_one(routing, monkeypatch):
    documents = [random_scenario(seed, "links") | {"planners": {}} for seed in range(15)]
    fast = [loads_of(routed(document, routing), "cad") for document in documents]
    monkeypatch.setattr(distribution, "serve_small", lambda *arguments: arguments[4])
    for document, loads in zip(documents, fast, strict=True):
        general = loads_of(routed(document, routing), "cad")
        assert loads.interdomain_bps == pytest.approx(general.interdomain_bps, rel=1e-3)
        assert loads.mlu == pytest.approx(general.mlu, rel=1e-3)


def test_tenant_ilp_limits_links_by_their_share_of_a_split():
    scenario = routed(square(), ECMP)
    for routing, peak in (ECMP, 0.1), (SHORTEST, 0.2):
        ingress = (replace(scenario.topology.ingress[0], capacity_bps=1e9),)
        told = replace(scenario, topology=replace(scenario.topology, ingress=ingress))
        plan = make_plan(replace(told, routing=routing), "tenant-ilp")
        assert plan.figures["peak_utilization"] == pytest.approx(peak)


def test_the_scenarios_routing_wins_over_the_option():
    document = square(planners={"origin": {"routing": "ecmp"}})
    assert len(make_plan(read_scenario(document), "origin").routes[4, 3]) == 2
    routes = make_plan(routed(document, OVERLAY), "origin").routes
    assert (len(routes[4, 3]), len(routes[A, 3])) == (1, 2)


def test_a_misspelt_routing_is_refused():
    with pytest.raises(InputError, match=r"planners\.lru\.routing: .*'ecmp'"):
        make_plan(read_scenario(square(planners={"lru": {"routing": "ospf"}})), "lru")


def test_a_plugin_keeps_an_option_of_its_own_by_that_name(monkeypatch):
    seen = []

    def own(scenario, *, routing: str = "none"):
        seen.append((routing, scenario.routing))
        return Plan(np.zeros(scenario.demand_bps.shape, bool))

    monkeypatch.setitem(plugins._own_planners, "own", own)
    plan = make_plan(read_scenario(square(planners={"own": {"routing": "ecmp"}})), "own")
    assert seen == [("ecmp", Routing())]
    assert len(plan.routes[4, 3]) == 1


def test_an_outage_keeps_the_routing_and_the_metrics():
    document = square()
    document["topology"]["links"][1]["metric"] = 7
    told = degraded(routed(document, ECMP), Outage(frozenset({(A, B)})))
    assert (told.routing, told.topology.metrics[C, A]) == (ECMP, 7)


def test_the_simulator_splits_again_after_a_link_returns():
    cut = {"kind": "link", "between": ["A", "B"], "start": "500 s", "duration": "500 s"}
    viewing, planners = {"duration": "2000 s", "watch": "1 s"}, {"lru": {"routing": "ecmp"}}
    document = square(
        viewing=viewing, planning={"period": "300 s"}, faults=[cut], planners=planners
    )
    results = simulate(read_scenario(document), "lru")
    links = {row["from"] + row["to"]: row["bytes"] for row in results.rows("links")}
    assert links["AB"] / links["originA"] == pytest.approx(3 / 8, rel=0.05)


def test_traffic_that_no_plan_foresees_is_split_too():
    # Only A has storage, so it is every segment's home. The plan shows no traffic from it.
    document = square(viewing={"duration": "200 s"})
    document["topology"]["sites"][A]["storage"] = "100 MB"
    results = simulate(routed(document, ECMP), "hashed")
    links = {row["from"] + row["to"]: row["bytes"] for row in results.rows("links")}
    assert links["AB"] == pytest.approx(links["AC"])
    assert links["AB"] > links["originA"]


def test_a_sweep_can_vary_the_routing(write):
    axis = parse_axis("planners.origin.routing=shortest,ecmp")
    points = make_grid(str(write("square.json", square())), [], [axis], "origin", [1])
    shortest, ecmp = (run_point(point)["metrics"]["mlu"] for point in points)
    assert ecmp == pytest.approx(shortest / 2)
