"""`joint` beside an exact solver, and both planners on the CAD paper's scenario."""

import math
from functools import cache

import pytest

from exact import solve_exactly
from literal_cad import literal_cad
from scenarios import planned, random_scenario
from small import BOUNDS, small_scenario
from telcocdn import load_scenario, make_plan
from telcocdn.formats.scenario import read_scenario
from telcocdn.model.loads import compute_loads

CASES = [(bound, seed) for bound in BOUNDS for seed in range(3)]


@cache
def small(bound, seed):
    document = small_scenario(seed, bound, sites=4, videos=8)
    return planned(document, "joint"), solve_exactly(read_scenario(document), 60)


@pytest.mark.parametrize(("bound", "seed"), CASES)
def test_it_is_within_two_percent_of_the_optimum(bound, seed):
    plan, exact = small(bound, seed)
    assert plan["metrics"]["overloaded"] == []
    assert 0.999 * exact.bound_bps <= plan["metrics"]["interdomain_bps"] <= 1.02 * exact.best_bps


@pytest.mark.parametrize(("bound", "seed"), CASES)
def test_its_bound_is_below_the_optimum(bound, seed):
    plan, exact = small(bound, seed)
    metrics = plan["metrics"]
    assert 0 < metrics["lower_bound_bps"] <= exact.best_bps
    assert metrics["gap_bps"] == metrics["interdomain_bps"] - metrics["lower_bound_bps"]


@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize("seed", range(8))
def test_on_odd_scenarios_it_fits_whenever_a_plan_can(bound, seed):
    scenario = read_scenario(random_scenario(seed, bound))
    plan, exact = make_plan(scenario), solve_exactly(scenario, 60)
    assert bool(compute_loads(scenario, plan).overloaded) == math.isinf(exact.best_bps)
    assert plan.lower_bound_bps <= exact.best_bps
    for paths in plan.routes.values():
        assert len(paths) <= 4
        assert all(path.share * 64 % 1 == 0 for path in paths)


@pytest.mark.parametrize("similarity", [1, 0.5])
def test_on_the_papers_scenario_it_halves_cads_traffic_and_proves_it(similarity):
    overrides = ["topology.storage=1%", f"demand.similarity={similarity}"]
    scenario = load_scenario("cad-paper", overrides=overrides)
    plan = make_plan(scenario)
    joint, cad = (compute_loads(scenario, each) for each in (plan, make_plan(scenario, "cad")))
    assert joint.interdomain_bps <= cad.interdomain_bps / 2
    assert 0 <= joint.interdomain_bps - plan.lower_bound_bps <= scenario.demand_bps.sum() / 100
    assert not joint.overloaded


@pytest.mark.parametrize("storage", ["1%", "10%"])
def test_cad_has_the_traffic_of_the_literal_algorithm(storage):
    overrides = [f"topology.storage={storage}", "catalog.videos=100"]
    scenario = load_scenario("cad-paper", overrides=overrides)
    loads = compute_loads(scenario, make_plan(scenario, "cad"))
    assert loads.interdomain_bps == pytest.approx(
        literal_cad(scenario)[0], rel=0.005
    )  # Ties differ.
