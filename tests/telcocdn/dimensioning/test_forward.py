"""Forward caching. A server has 10 Mbps and 10 GB, so whole numbers are whole steps."""

import math
import random
from itertools import product

import numpy as np
import pytest

from telcocdn.dimensioning.forward import greedy
from telcocdn.dimensioning.forward.greedy import Greedy
from telcocdn.dimensioning.forward.problem import Prices, Problem
from telcocdn.dimensioning.forward.study import Study
from telcocdn.dimensioning.forward.tables import choice_rows, source_rows
from telcocdn.model.traffic import Flows


def flows_of(rows):
    """A row is egress, source, Mbps, uncacheable Mbps, GB, the transit sign and miles."""
    egress, source, mbps, uncacheable, gb, sign, miles = np.array(rows, float).T
    places, names = (0 * egress, egress, source), [f"s{n}" for n in range(int(source.max()) + 1)]
    amounts = mbps * 1e6, uncacheable * 1e6, gb * 1e9, sign, miles
    return Flows(names, *(column.astype(int) for column in places), *amounts)


def prices(server, budget=math.inf):
    return Prices(2, 3, server, 10e6, 10e9, budget, backbone_miles=100)


def test_a_worked_example():
    rows = [
        (0, 0, 4, 1, 1, 1, 200),  # Saves 3 × (4 + 3)
        (0, 0, 4, 2, 1, 1, 0),  # and 2 × 3, through another ingress.
        (0, 1, 5, 0, 1, -1, 100),  # A customer's pays more than it costs.
        (1, 1, 2, 0, 25, 0, 300),  # Saves 12, and needs three servers' disks.
    ]
    study = Study(flows_of(rows), 2, prices(server=5))
    money = "servers", "backbone_cost", "transit_cost", "server_cost", "net_benefit"
    assert {row["choice"]: [row[name] for name in money] for row in choice_rows(study)} == {
        "nothing": pytest.approx([0, 38, 9, 0, 0]),
        "everything": pytest.approx([5, 4, 9, 25, 9]),
        **{name: pytest.approx([1, 26, -6, 5, 22]) for name in ("greedy", "dp", "mip")},
    }
    assert [row["air_miles"] for row in source_rows(study)] == pytest.approx([100, 1100 / 7])


def servers_for(rows):
    return sum(
        math.ceil(max(sum(r[2] for r in here), sum(r[4] for r in here)) / 10 - 1e-9)
        for here in ([row for row in rows if row[0] == site] for site in {row[0] for row in rows})
    )


def benefit_of(row):
    return (row[2] - row[3]) * (2 * row[6] / 100 + 3 * row[5])


def random_rows(rng, sites, sources, grain):
    def need():
        return rng.randint(1, 14 * grain) / grain

    rows = []
    for site, source in product(range(sites), range(sources)):
        mbps, sign = need(), rng.choice([1, 0, -1])
        rows.append((site, source, mbps, rng.random() * mbps, need(), sign, rng.uniform(0, 400)))
    return rows


def literal_greedy(rows, server, most):
    """The paper's seven lines."""
    useful = [row for row in rows if benefit_of(row) > 0]
    ranked, best = sorted(useful, key=lambda row: -benefit_of(row) / max(row[2], row[4])), 0
    for servers in range(most + 1):
        cached = []
        for row in ranked:
            if servers_for([*cached, row]) <= servers:
                cached.append(row)
        best = max(best, sum(map(benefit_of, cached)) - server * servers_for(cached))
    return best


@pytest.mark.parametrize("seed", range(30))
def test_the_methods_agree_with_brute_force(seed):
    rng, whole_steps = random.Random(seed), seed % 3 > 0
    rows = random_rows(rng, 2, 5, grain=1 if whole_steps else 1000)
    server, most = rng.uniform(0, 20), rng.randint(0, 7)
    subsets = (np.flatnonzero(chosen) for chosen in product([0, 1], repeat=len(rows)))
    optimum = max(
        sum(map(benefit_of, cached)) - server * servers_for(cached)
        for cached in ([rows[at] for at in subset] for subset in subsets)
        if servers_for(cached) <= most
    )
    study = Study(flows_of(rows), 2, prices(server, budget=(most + 0.9) * server), steps=10)
    found = {}
    for name in "greedy", "dp", "mip":
        cached = [rows[at] for at in np.flatnonzero(study.choices[name])]
        assert servers_for(cached) <= most
        found[name] = sum(map(benefit_of, cached)) - server * servers_for(cached)
        assert found[name] <= optimum + 1e-9
    assert found["mip"] == pytest.approx(optimum)
    assert found["dp"] == pytest.approx(optimum) or not whole_steps
    assert found["greedy"] == pytest.approx(literal_greedy(rows, server, most))


def test_rounding_does_not_swell_many_small_pairs():
    # 2,000 pairs fill 20 servers, each of which saves 20.
    study = Study(flows_of([(0, n, 0.1, 0, 0, 0, 100) for n in range(2000)]), 1, prices(15), ["dp"])
    assert study.problem.net_benefit(study.choices["dp"]) == pytest.approx(100, rel=0.1)


def test_closing_in_finds_nearly_the_best_number_of_servers(monkeypatch):
    monkeypatch.setattr(greedy, "_SMALL", 0)
    rows = random_rows(random.Random(1), 10, 200, grain=1000)
    problem = Problem.of(flows_of(rows), 10, prices(server=15))
    found, every = problem.net_benefit(Greedy(problem).best()), Greedy(problem).outcome
    assert problem.most_servers > 1000
    best = max(every(most)[1] for most in range(problem.most_servers + 1))
    assert 0.998 * best <= found <= best + 1e-6
