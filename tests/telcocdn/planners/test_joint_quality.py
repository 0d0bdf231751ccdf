"""`joint` beside an exact solver, and both planners on the CAD paper's scenario."""

import math

import pytest

from telcocdn import load_scenario, make_plan
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.model.loads import compute_loads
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
