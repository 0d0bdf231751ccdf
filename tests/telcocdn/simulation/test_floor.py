import random
from functools import cache
from itertools import combinations

import pytest

import telcocdn
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.simulation.accounts.floor import floor_bytes
from tests.support.replays import requests_of
from tests.support.scenarios import LADDER, random_scenario, tiny

PLAIN_LADDER = [{"name": rep["name"], "bitrate": rep["bitrate"]} for rep in LADDER]


def floor(megabytes, sessions, ladder=LADDER):
    document = tiny(sites={"A": (megabytes, 1)}, ingress={"A": 100}, ladder=ladder)
    scenario = read_scenario(document)
    return floor_bytes(scenario, requests_of(scenario, sessions))


def test_with_room_for_all_each_moment_comes_in_once():
    asked = [(at, f"A news/{rep}", 1) for at, rep in enumerate(["low", "mid", "low", "high"])]
    assert floor(100, asked[:3]) == 375_000  # Less than the master
    assert floor(100, asked) == 500_000
    assert floor(100, asked, PLAIN_LADDER) == 875_000


def test_without_storage_every_request_comes_in():
    assert floor(0, [(at, "A news/mid", 1) for at in range(5)]) == 5 * 250_000


@pytest.mark.parametrize("seed", range(25))
def test_no_policy_with_foresight_does_better(seed):
    rng = random.Random(seed)
    rungs = {"high": 4, "mid": 2, "low": 1}  # in 125 kB
    asked = [(rng.choice(["news", "film"]), rng.choice(list(rungs))) for _ in range(14)]
    room = rng.randint(1, 7)

    @cache
    def best(at, held):
        """Try every way to serve a request, and every choice of what to keep."""
        if at == len(asked):
            return 0
        video, rep = asked[at]
        costs = []
        for taken in {(video, rep), (video, "high")}:
            have = held | {taken, (video, rep)}
            for count in range(len(have) + 1):
                for kept in combinations(have, count):
                    if sum(rungs[name] for _, name in kept) <= room:
                        paid = 0 if taken in held else rungs[taken[1]]
                        costs.append(paid + best(at + 1, frozenset(kept)))
        return min(costs)

    sessions = [(at, f"A {video}/{rep}", 1) for at, (video, rep) in enumerate(asked)]
    assert 0 < floor(room / 8, sessions) <= best(0, frozenset()) * 125_000


@pytest.mark.parametrize("bound", ["storage", "links", "cpu"])
@pytest.mark.parametrize("seed", range(4))
def test_no_planner_does_better(seed, bound):
    scenario = read_scenario(random_scenario(seed, bound))
    for row in telcocdn.simulate(scenario, "origin,lru,rcdn,cad").rows():
        assert 0 < row["floor_bytes"] <= row["interdomain_bytes"] + row["fill_bytes"]
