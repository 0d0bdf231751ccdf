"""The paths of `joint` on a network of hundreds of sites."""

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from telcocdn import make_plan
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.model.loads import compute_loads
from telcocdn.planners.joint import problem, routing
from telcocdn.planners.joint.dual_prices import DualPrices, find_paths
from tests.support.scenarios import random_scenario, tiny


def test_priced_paths_are_the_cheapest():
    sites = 230
    rng, names = np.random.default_rng(1), [f"s{site}" for site in range(sites)]
    links = {f"s{max(0, b - back)}-s{b}": 1 for b in range(1, sites) for back in (1, 1 + b % 7)}
    document = tiny(sites=dict.fromkeys(names, (1, 1)), links=links, ingress={"s3": 1, "s20": 1})
    posed = problem.Problem.of(read_scenario(document), 0.01)
    duals = DualPrices.open(posed, 0.0, 0.0)
    duals.by_kind()[2]["price"] = price = rng.uniform(1, 9, len(posed.tail))
    find_paths(posed, duals)
    expected = dijkstra(csr_array((price, (posed.tail, posed.head)), (sites + 1,) * 2))[:, :-1]
    np.testing.assert_allclose(duals.distance, expected)
    node, site = np.nonzero(expected)
    arc = duals.onward[node, site]
    np.testing.assert_allclose(price[arc] + expected[posed.head[arc], site], expected[node, site])


@pytest.mark.parametrize("seed", range(4))
def test_routes_for_only_the_pairs_in_use_lose_nothing(seed, monkeypatch):
    scenario = read_scenario(random_scenario(seed, "links"))
    every = compute_loads(scenario, make_plan(scenario))
    monkeypatch.setattr(routing, "MANY_SITES", 0)
    some = compute_loads(scenario, make_plan(scenario))
    assert some.interdomain_bps == pytest.approx(every.interdomain_bps, rel=1e-3)
