"""The `greedy`, `holistic` and `myopic` planners, which maximize net benefit (Katsalis et al.).

docs/hetnet.md explains how we interpret the paper.
"""

import numpy as np

from telcocdn.model.arrays import Bools
from telcocdn.model.plan import Plan
from telcocdn.model.scenario import Scenario
from telcocdn.model.topology import Topology
from telcocdn.planners.distances import cheapest_sources, hops, ways_from
from telcocdn.planners.hetnet.greedy import place_greedily
from telcocdn.planners.hetnet.holistic import Start, settle, starting_placement
from telcocdn.planners.hetnet.problem import Problem, net_benefit


def plan_greedy(scenario: Scenario) -> Plan:
    problem = Problem.of(scenario)
    return _from_empty(scenario, problem, place_greedily(problem))


def plan_myopic(scenario: Scenario) -> Plan:
    problem = Problem.of(scenario)
    return _from_empty(scenario, problem, place_myopically(scenario.topology, problem))


def plan_holistic(scenario: Scenario, *, start: Start = "previous") -> Plan:
    problem = Problem.of(scenario)
    stored = starting_placement(scenario, problem, start)
    return as_plan(scenario, problem, stored, **settle(problem, stored)._asdict())


def place_myopically(topology: Topology, problem: Problem) -> Bools:
    """Return a placement in which each site decides alone.

    A site sees only the requests that cross it on their way to the origin, and does not know the
    other sites' copies.
    """
    crossed = np.zeros(problem.closeness.shape)
    for site in range(topology.origin):
        crossed[list(topology.shortest_path(topology.origin, site)[1:]), site] = 1
    return place_greedily(problem._replace(closeness=problem.closeness * crossed), blind=True)


def _from_empty(scenario: Scenario, problem: Problem, stored: Bools) -> Plan:
    copies = int(np.count_nonzero(stored))
    return as_plan(scenario, problem, stored, iterations=copies, fetches=copies)


def as_plan(scenario: Scenario, problem: Problem, stored: Bools, **effort: int) -> Plan:
    by_site = np.array(stored.T, order="C")
    ways = ways_from(cheapest_sources(by_site, hops(scenario.topology)))
    return Plan(by_site, ways, figures={"net_benefit": net_benefit(problem, stored), **effort})
