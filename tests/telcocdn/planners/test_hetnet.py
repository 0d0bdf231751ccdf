import random
from itertools import product

import networkx as nx
import numpy as np
import pytest

from telcocdn import InputError, Plan, load_scenario, make_plan
from telcocdn.formats.scenario.loader import read_scenario, scenario_document
from telcocdn.planners.hetnet.problem import Problem
from telcocdn.planners.hetnet.turn import take_turn
from tests.support.scenarios import tiny

SIZES = [2, 1, 2, 1]


def fork(storage=(3, 2, 2), **settings):
    #  origin -- A -- B
    #             \
    #              C
    return tiny(
        sites={name: (size, 0) for name, size in zip("ABC", storage, strict=True)},
        links={"A-B": 100, "A-C": 100},
        ingress={"A": 100},
        ladder=[{"name": "high", "bitrate": "2 Mbps"}, {"name": "low", "bitrate": "1 Mbps"}],
        **settings,
    )


def network(name="n", **fields):
    return {"name": name, "viewers": 1, **fields}


def instance(seed):
    rng = random.Random(seed)

    def mobility():
        leaving = {site: rng.uniform(0.1, 0.9) for site in rng.sample("ABC", 2)}
        pairs = zip(leaving, reversed(leaving), strict=True)
        return {a: {a: 1 - leaving[a], b: leaving[a]} for a, b in pairs}

    hetnet = {
        "networks": [
            network(name, viewers=rng.uniform(1, 9), willingness=rng.uniform(0, 9), mobility=moves)
            for name, moves in (("x", mobility()), ("y", mobility()))
        ],
        "popularity": "spatial",
        "site_costs": {site: rng.uniform(0, 4) for site in "ABC"},
        "minimum_gain": 0.2,
    }
    document = fork([rng.randint(1, 4) for _ in "ABC"], hetnet=hetnet, seed=seed)
    document["topology"]["links"][1]["a"] = rng.choice("AB")
    return document | {"demand": {"generator": "networks"}}


def equation_4(document):
    """Return the paper's objective as a function of the set of (site, object) placed."""
    hetnet, graph = document["hetnet"], nx.Graph([("origin", "A")])
    graph.add_edges_from((link["a"], link["b"]) for link in document["topology"]["links"])
    hops, terms = dict(nx.shortest_path_length(graph)), []
    for number, vnet in enumerate(hetnet["networks"]):
        # A network's rates by object are the demand when the other has next to no viewers.
        alone = [each | {"viewers": 1e-30} for each in hetnet["networks"]]
        alone[number] = vnet
        demand = read_scenario(document | {"hetnet": hetnet | {"networks": alone}}).demand_bps
        rates, sites = demand.sum(axis=0) / SIZES / 1e6, list(vnet["mobility"])
        chances = np.array([[vnet["mobility"][a][b] for b in sites] for a in sites])
        steady = zip(sites, np.linalg.matrix_power(chances, 500)[0], strict=True)
        terms += [(at, i, vnet["willingness"] * rates[i] * p) for at, p in steady for i in range(4)]

    def net_benefit(placed):
        total = -sum(hetnet["site_costs"][site] for site, _ in placed)
        for at, item, paid in terms:
            nearest = min(hops[at][k] for k in ["origin", *(k for k, i in placed if i == item)])
            total += paid * (1 - nearest / hops[at]["origin"] + 0.2)
        return total

    return net_benefit


@pytest.mark.parametrize("seed", range(12))
def test_net_benefit_is_equation_4_and_within_the_optimum(seed):
    document = instance(seed)
    document["planners"] = {"random": {"use": "holistic", "start": "random"}}
    scenario, net_benefit = read_scenario(document), equation_4(document)
    fitting = [
        [
            {(site.name, item) for item in range(4) if chosen[item]}
            for chosen in product([0, 1], repeat=4)
            if np.dot(chosen, SIZES) * 1e6 <= site.storage_bytes
        ]
        for site in scenario.topology.sites
    ]
    optimum = max(net_benefit(set().union(*parts)) for parts in product(*fitting))
    for planner in "greedy", "myopic", "holistic", "random":
        plan = make_plan(scenario, planner)
        placed = {("ABC"[site], item) for site, item in np.argwhere(plan.stored).tolist()}
        assert plan.figures["net_benefit"] == pytest.approx(net_benefit(placed))
        assert net_benefit(placed) <= optimum + 1e-9
        if planner in ("holistic", "random"):
            # No site gains by adding or dropping objects.
            for options in fitting:
                here = placed & set().union(*options)
                near = [new for new in options if new <= here or new >= here]
                best = max(net_benefit(placed - here | new) for new in near)
                assert best <= net_benefit(placed) + 1e-9


def held(scenario, plan):
    return [[scenario.catalog.keys[rep] for rep in np.flatnonzero(row)] for row in plan.stored]


def test_greedy_counts_on_other_copies_and_myopic_does_not():
    # Greedy places news at B (4), and at A film (3 / 2) since news would add nothing there.
    # To the myopic A, news is worth 4 / 2.
    scenario = read_scenario(fork((1, 1, 0), demand={"B news/low": 4, "C film/low": 3}))
    greedy, myopic = make_plan(scenario, "greedy"), make_plan(scenario, "myopic")
    assert held(scenario, greedy) == [["film/low"], ["news/low"], []]
    assert held(scenario, myopic) == [["news/low"], ["news/low"], []]
    assert greedy.figures == {"net_benefit": pytest.approx(6.2), "iterations": 2, "fetches": 2}
    assert myopic.figures["net_benefit"] == pytest.approx(4.7)


def one_site(gains, sizes, room):
    worth, size = np.array(gains, float)[:, None], np.array(sizes, float)
    limits = np.array([room], float), np.zeros(len(sizes), int), np.array([np.inf])
    return Problem(worth, np.ones((1, 1)), 0 * worth, size, *limits)


@pytest.mark.parametrize(
    ("best", "after"),
    [
        # Object 3 takes the place of 0 and 1, which lose 5. The room left takes 5, not 4.
        (6, [2, 3, 5]),
        # It is not worth their loss, but 4 is worth that of 0.
        (4.5, [1, 2, 4]),
    ],
)
def test_a_turn_follows_the_seven_steps(best, after):
    problem = one_site(gains=[2, 3, 9, best, 2.5, 1], sizes=[2, 2, 2, 3, 2, 1], room=6)
    stored = np.array([[True]] * 3 + [[False]] * 3)
    assert take_turn(problem, stored, 0) == 1
    assert np.flatnonzero(stored).tolist() == after


def test_holistic_starts_from_the_plan_in_force_and_fits_it_to_less_storage():
    scenario = load_scenario("hetnet")
    first = make_plan(scenario, "holistic")
    again = make_plan(scenario, "holistic", previous=first)
    assert (again.figures["fetches"], again.figures["iterations"]) == (0, 0)
    assert np.array_equal(again.stored, first.stored)
    crowded = make_plan(scenario, "holistic", previous=Plan(np.ones_like(first.stored)))
    assert crowded.figures["net_benefit"] > 0.9 * first.figures["net_benefit"]


def test_users_are_where_the_steady_state_has_them():
    # Leaving B with 10% and C with 30% means three quarters of the time at B. None return to A.
    moves = {"A": {"B": 1}, "B": {"B": "90%", "C": "10%"}, "C": {"B": 0.3, "C": 0.7}}
    hetnet = {"networks": [network(viewers=8, mobility=moves)]}
    scenario = read_scenario(fork(hetnet=hetnet) | {"demand": {"generator": "networks"}})
    viewers = scenario.demand_bps / scenario.catalog.bitrate_bps
    assert viewers.sum(axis=1) == pytest.approx([0, 6, 2])
    assert read_scenario(scenario_document(scenario)).hetnet == scenario.hetnet


@pytest.mark.parametrize(
    ("networks", "message"),
    [
        ([], "needs hetnet.networks"),
        ([network()], "give either `site`"),
        ([network(site="D")], "unknown site 'D'"),
        ([network(mobility={"A": {"A": 0.5}})], "mobility.A: the chances add up to 0.5"),
        ([network(mobility={"A": {"B": 1}})], "users move to B; give it a row"),
        ([network(mobility={"A": {"A": 1}, "B": {"B": 1}})], "depends on where they start"),
        ([network(site="A", willingness={"least": 2, "most": 1})], "must not be above"),
    ],
)
def test_unsound_networks_are_refused(networks, message):
    with pytest.raises(InputError, match=message):
        read_scenario(fork(hetnet={"networks": networks}) | {"demand": {"generator": "networks"}})


def test_holistic_wins_a_lease_back_from_a_poor_site():
    tenants = [{"name": "x", "lease": "1 MB", "videos": ["news"]}]
    scenario = read_scenario(fork(demand={"B news/low": 4}, tenants=tenants))
    before = np.zeros((3, 4), bool)
    before[0, scenario.catalog.number("news/low")] = True
    plan = make_plan(scenario, "holistic", previous=Plan(before))
    assert held(scenario, plan) == [[], ["news/low"], []]
