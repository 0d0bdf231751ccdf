import math
import random
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from telcocdn import load_scenario, make_plan
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.model.scenario import Profile
from telcocdn.planners.solver import solve_mip
from telcocdn.workload.accuracy import accuracy, forecast_accuracy
from telcocdn.workload.forecast import periods
from telcocdn.workload.sessions import Sessions, arrivals
from tests.oracles.literal_ilp import literal_program
from tests.support.scenarios import tiny

DAY_S = 86400


def instance(seed):
    """Return a ring of three sites with five demands, and sessions over 10 s."""
    rng = random.Random(seed)
    document = tiny(
        sites={name: (rng.randint(0, 5), 0) for name in "ABC"},
        links=dict.fromkeys(("A-B", "B-C", "A-C")[: rng.randint(2, 3)], 100),
        ingress=dict.fromkeys(rng.sample("ABC", rng.randint(1, 2)), 100),
        tenants=[
            {"name": name, "lease": f"{rng.randint(1, 7)} MB", "videos": [name]}
            for name in ("news", "film")
        ],
        planners={"tenant-ilp": {"gap": 0, "ingress_weight": rng.choice([0.2, 0.5, 0.9])}},
    )
    scenario, reps = read_scenario(document), rng.sample(range(6), 3)
    cells = rng.sample(list(product(range(3), reps)), 5)
    spans = [(*sorted(rng.sample(range(11), 2)), *cell) for cell in cells + cells[:3]]
    demand = np.zeros((3, 6))
    for start, end, site, rep in spans:
        demand[site, rep] += (end - start) / 10 * scenario.catalog.bitrate_bps[rep]
    return replace(scenario, demand_bps=demand, profile=Profile(10, *np.array(spans).T))


def with_a_tight_link(scenario):
    """Yield the scenario with ample links, and then with too little for its best solution."""
    yield scenario
    peak = make_plan(scenario, "tenant-ilp").figures["peak_utilization"]
    yield replace(scenario, max_link_utilization=max(peak - 0.005, 0.005))


def judge(scenario, servers):
    """Return objective (1), whether (2) and (3) hold, and whether (4) does."""
    topology, catalog, profile = scenario.topology, scenario.catalog, scenario.profile
    alpha = scenario.planners["tenant-ilp"]["ingress_weight"]
    at_site, of_video, load, cost = [0] * 4, [0, 0], {}, 0
    for node, rep in {(node, rep) for (_, rep), node in servers.items() if node != 3}:
        at_site[node] += catalog.size_bytes[rep]
        of_video[rep // 3] += catalog.size_bytes[rep]
    limits = [
        *(s.storage_bytes for s in topology.sites),
        *(t.lease_bytes for t in scenario.tenants),
    ]
    if any(used > limit for used, limit in zip(at_site[:3] + of_video, limits, strict=True)):
        return math.inf, False, False
    for start, end, site, rep in zip(*profile[1:], strict=True):
        for arc in topology.arcs_along(topology.shortest_path(servers[site, rep], site)):
            weight = alpha if topology.arcs.is_ingress[arc] else 1 - alpha
            for second in range(start, end):
                load[arc, second] = load.get((arc, second), 0) + catalog.bitrate_bps[rep]
                cost += weight * catalog.bitrate_bps[rep] / 10
    return cost, True, max(load.values(), default=0) <= 1e8 * scenario.max_link_utilization


def test_it_equals_brute_force():
    kinds = []
    for scenario in (each for seed in range(30) for each in with_a_tight_link(instance(seed))):
        cells = [tuple(cell) for cell in np.argwhere(scenario.demand_bps).tolist()]
        choices = (dict(zip(cells, nodes, strict=True)) for nodes in product(range(4), repeat=5))
        verdicts = [judge(scenario, servers) for servers in choices]
        loose = min(cost for cost, _, _ in verdicts)
        best = min((cost for cost, _, carried in verdicts if carried), default=None)
        kinds.append("overloaded" if best is None else "bound" if best > loose + 1 else "free")

        plan = make_plan(scenario, "tenant-ilp")
        chosen = {(site, rep): site if plan.stored[site, rep] else 3 for site, rep in cells}
        chosen |= {way[:2]: way.source for way in plan.ways if way[:2] in chosen}
        cost, fits, carried = judge(scenario, chosen)
        assert (fits, carried) == (True, best is not None)
        assert (plan.figures["peak_utilization"] <= scenario.max_link_utilization) == carried
        assert plan.figures["objective_bps"] == pytest.approx(cost)
        assert cost == pytest.approx(loose if best is None else best)
        assert plan.figures["gap"] < 1e-6
    assert min(map(kinds.count, ("free", "bound", "overloaded"))) >= 5


def small_geant(*overrides):
    settings = ["catalog.videos=60", "demand.viewers=0.2", "tenants.lease=10%", *overrides]
    return load_scenario("geant-vod", overrides=settings)


def test_its_gap_holds_against_the_literal_program():
    _, told = next(periods(small_geant("planning.demand=perfect", "topology.storage=2%")))
    program, _ = literal_program(told)
    optimum_bps = 1e6 * solve_mip(program, len(program.costs), 0, 60).bound
    for options, most in ({}, 0.01), ({"time_limit": "1 us"}, 1):
        plan = make_plan(replace(told, planners={"tenant-ilp": options}), "tenant-ilp")
        cost_bps, gap = plan.figures["objective_bps"], plan.figures["gap"]
        assert cost_bps * (1 - gap) - 1 <= optimum_bps <= cost_bps + 1
        assert gap <= most
    assert gap > 0.1


def watched_s(scenario, start_s, end_s):
    """Return the seconds of viewing in a span, by site and film."""
    seconds = np.zeros(scenario.demand_bps.shape)
    for since_s, site, film, *_ in zip(*Sessions.join(arrivals(scenario, 0, end_s)), strict=True):
        seconds[site, film] += max(min(since_s + 5400, end_s) - max(since_s, start_s), 0)
    return seconds


def test_the_forecast_has_last_weeks_places_and_the_last_days_films():
    scenario = small_geant("viewing.start=8 d")
    _, told = next(periods(scenario))
    by_site = watched_s(scenario, DAY_S, 2 * DAY_S).sum(axis=1) / DAY_S
    by_film = watched_s(scenario, 5 * DAY_S, 8 * DAY_S).sum(axis=0)
    expected = np.outer(by_site, by_film / by_film.sum()) * 1e6
    assert told.demand_bps == pytest.approx(expected, rel=1e-2)

    _, told = next(periods(small_geant("viewing.start=8 d", "planning.demand=perfect")))
    assert told.demand_bps == pytest.approx(watched_s(scenario, 8 * DAY_S, 9 * DAY_S) / DAY_S * 1e6)


def test_accuracy_is_the_overlap_of_the_most_watched():
    assert accuracy(np.array([9, 8, 7, 1.0]), np.array([0, 5, 1, 6.0]), 2) == 0.5
    assert accuracy(np.array([9, 0, 0, 0.0]), np.array([0, 0, 0, 6.0]), 4) == 0
    steep = ["demand.alpha=2", "demand.viewers=5", "viewing.duration=2 d", "planning.history=1 d"]
    assert forecast_accuracy(small_geant(*steep, "variation.churn=0")) > 0.75
    assert forecast_accuracy(small_geant(*steep, "variation.churn=1")) < 0.3


def test_geant_vod_has_the_stated_statistics():
    scenario = load_scenario("geant-vod")
    sessions, asked = Sessions.join(arrivals(scenario, 0, 31 * DAY_S)), np.zeros((31, 5644))
    np.add.at(asked, ((sessions.start_s // DAY_S).astype(int), sessions.representation), 1)
    assert asked.sum() == pytest.approx(104_217, rel=0.01)
    assert (len(scenario.topology.sites), len(set(sessions.site))) == (22, 12)
    unseen = [(asked[day - 3 : day].sum(axis=0) == 0)[asked[day] > 0] for day in range(3, 31)]
    assert np.mean([each.mean() for each in unseen]) == pytest.approx(0.3, abs=0.02)
    week = asked[:28].sum(axis=1).reshape(4, 7).sum(axis=0)
    assert min(week[[0, 1, 6]]) > max(week[2:6])
    half_hours = np.bincount((sessions.start_s % (7 * DAY_S) // 1800).astype(int)).reshape(7, 48)
    for day, busiest in enumerate(half_hours.argmax(axis=1) / 2):
        assert 16.5 <= busiest < 18.5 if day in (1, 4) else 20 <= busiest < 22
