"""`joint` beside an exact solver, and both planners on the CAD paper's scenario."""

import math

import numpy as np
import pytest

from telcocdn import load_scenario, make_plan
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.model.loads import compute_loads
from telcocdn.planners.joint.dual_prices import DualPrices
from telcocdn.planners.joint.offers import single_offers
from telcocdn.planners.joint.problem import Problem
from telcocdn.planners.joint.program import shadow_prices, solve
from telcocdn.planners.joint.routing import free_flow, open_arcs
from tests.oracles.exact import solve_exactly
from tests.oracles.literal_cad import literal_cad
from tests.oracles.small import BOUNDS, small_scenario
from tests.support.marks import thorough
from tests.support.scenarios import planned, random_scenario


@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize("seed", [0, *thorough(1, 2)])
def test_it_is_within_two_percent_of_the_optimum_and_its_bound_below(bound, seed):
    document = small_scenario(seed, bound, sites=4, videos=6)
    metrics = planned(document, "joint")["metrics"]
    exact = solve_exactly(read_scenario(document), 60)
    assert metrics["overloaded"] == []
    assert 0.999 * exact.bound_bps <= metrics["interdomain_bps"] <= 1.02 * exact.best_bps
    assert 0 < metrics["lower_bound_bps"] <= exact.best_bps
    assert metrics["gap_bps"] == metrics["interdomain_bps"] - metrics["lower_bound_bps"]
    # The gap covers the distance to the solver's plan, and is no vacuous one.
    assert metrics["interdomain_bps"] - exact.best_bps <= metrics["gap_bps"] < exact.best_bps


@pytest.mark.thorough
def test_with_scarce_links_at_six_sites_it_is_within_two_percent_of_a_proven_bound():
    # `solve_exactly` takes a minute to prove this bound. Its plan then has 3.8% more traffic,
    # and annealing at one set of link prices leads to 5% more.
    bound_bps = 228.245e6
    scenario = read_scenario(small_scenario(14, "links"))
    loads = compute_loads(scenario, make_plan(scenario, "joint"))
    assert not loads.overloaded
    assert bound_bps <= loads.interdomain_bps <= 1.02 * bound_bps


def test_shadow_prices_are_what_a_little_more_of_a_link_or_a_processor_saves():
    problem = Problem.of(read_scenario(small_scenario(0, "links", sites=3, videos=4)), 0.001)
    problem = problem._replace(cores=np.array([0.1, 0.0, 50.0]))
    stored = np.zeros(problem.demand_bps.shape, bool)
    stored[problem.first[:-1], [0, 0, 1, 1]] = True
    duals = DualPrices.open(problem, 0.0, 0.0)
    offers = single_offers(problem, np.flatnonzero(~stored), stored, duals.distance)
    carriers = free_flow(problem, open_arcs(problem, duals))
    cost, multipliers = shadow_prices(problem, offers, carriers)
    assert cost == pytest.approx(solve(problem, offers, carriers).cost)
    for field, prices in ("cores", multipliers[3:6]), ("usable_bps", multipliers[6:]):
        more = 1e-3 * getattr(problem, field) * (prices == prices.max())
        larger = problem._replace(**{field: getattr(problem, field) + more})
        saved = cost - solve(larger, offers, carriers).cost
        assert saved > 0
        assert prices @ more == pytest.approx(saved, rel=0.03)


@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize("seed", [0, 2, *thorough(1, *range(3, 8))])
def test_on_odd_scenarios_it_fits_whenever_a_plan_can(bound, seed):
    scenario = read_scenario(random_scenario(seed, bound))
    plan, exact = make_plan(scenario), solve_exactly(scenario, 60)
    assert bool(compute_loads(scenario, plan).overloaded) == math.isinf(exact.best_bps)
    assert plan.lower_bound_bps <= exact.best_bps
    for paths in plan.routes.values():
        assert len(paths) <= 4
        assert all(path.share * 64 % 1 == 0 for path in paths)


@pytest.mark.thorough
@pytest.mark.parametrize("similarity", [1, 0.5])
def test_on_the_papers_scenario_it_halves_cads_traffic_and_proves_it(similarity):
    overrides = ["topology.storage=1%", f"demand.similarity={similarity}"]
    scenario = load_scenario("cad-paper", overrides=overrides)
    plan = make_plan(scenario)
    joint, cad = (compute_loads(scenario, each) for each in (plan, make_plan(scenario, "cad")))
    assert joint.interdomain_bps <= cad.interdomain_bps / 2
    assert 0 <= joint.interdomain_bps - plan.lower_bound_bps <= scenario.demand_bps.sum() / 100
    assert not joint.overloaded


@pytest.mark.parametrize("storage", ["1%", *thorough("10%")])
def test_cad_has_the_traffic_of_the_literal_algorithm(storage):
    overrides = [f"topology.storage={storage}", "catalog.videos=100"]
    scenario = load_scenario("cad-paper", overrides=overrides)
    loads = compute_loads(scenario, make_plan(scenario, "cad"))
    assert loads.interdomain_bps == pytest.approx(
        literal_cad(scenario)[0], rel=0.005
    )  # Ties differ.
