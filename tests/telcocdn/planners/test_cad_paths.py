"""The min-cost flow against a linear program in real numbers."""

import numpy as np
import pytest
from ortools.linear_solver import pywraplp

from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.planners.cad.objectives import LeastUtilization
from telcocdn.planners.cad.paths import find_paths
from tests.support.scenarios import random_scenario


def least_cost(links, sources, site):
    """Return the cost of sending one unit over (tail, head, room, price) links, if it fits."""
    solver = pywraplp.Solver.CreateSolver("GLOP")
    flows = [solver.NumVar(0, room, "") for _, _, room, _ in links]
    nodes = {node for link in links for node in link[:2]} | {site}
    for node in nodes:
        gain = solver.Sum(
            flow * ((head == node) - (tail == node))
            for flow, (tail, head, _, _) in zip(flows, links, strict=True)
        )
        solver.Add(gain <= 0 if node in sources else gain == int(node == site))
    solver.Minimize(solver.Sum(flow * link[3] for flow, link in zip(flows, links, strict=True)))
    return solver.Objective().Value() if solver.Solve() == solver.OPTIMAL else None


def test_paths_cost_what_the_linear_program_finds():
    fitted = refused = 0
    for seed in range(300):
        scenario = read_scenario(random_scenario(seed, "links"))
        arcs, origin = scenario.topology.arcs, scenario.topology.origin
        rng = np.random.default_rng(seed)
        site, *sources = rng.permutation(origin)[: rng.integers(2, 4)].tolist()
        sources += [origin] * int(rng.integers(2))
        rate = 10 ** rng.uniform(5.5, 7.7)
        load = arcs.capacity_bps * rng.uniform(0, 1.05, len(arcs.tail))
        free = np.maximum(arcs.capacity_bps * scenario.max_link_utilization - load, 0)
        price = np.where(arcs.tail == origin, 2, 1) * rate / np.maximum(free, 1)
        links = zip(arcs.tail.tolist(), arcs.head.tolist(), free / rate, price, strict=True)
        best = least_cost([link for link in links if link[2] > 0], sources, site)

        flow = find_paths(scenario, LeastUtilization(), load, sources, site, rate)

        assert (flow is None) == (best is None), seed
        if flow is None:
            refused += 1
            continue
        fitted += 1
        assert flow @ price / rate == pytest.approx(best, rel=1e-3), seed
        assert np.all((flow >= 0) & (flow <= free * (1 + 1e-4))), seed
        gain = np.bincount(arcs.head, flow, origin + 1) - np.bincount(arcs.tail, flow, origin + 1)
        assert gain[site] == pytest.approx(rate), seed
        assert np.delete(gain, [site, *sources]) == pytest.approx(0, abs=1e-3), seed
    assert min(fitted, refused) >= 50
