"""The compiled policies beside their Python twins, and plug-ins in compiled code."""

import gc
import random
import re

import numpy as np
import pytest
from numba import typeof

import telcocdn
from telcocdn import plugins
from telcocdn.eviction.lfu import Lfu
from telcocdn.eviction.lru import Lru
from telcocdn.jit import compiled
from telcocdn.simulation.areas import (
    Areas,
    count_hits,
    find,
    insert,
    refresh,
    remove,
    reserve,
    set_capacities,
)
from tests.support.evictions import PlainCache
from tests.support.manual import page_text

SITES, OWNERS, KEYS = 2, 2, 256
BUILT_IN = ["lru", "sieve", "s3fifo", "lfu"]
PRESSED = np.array([0, 1, 0, 2, 0, 1]), np.ones(6, np.int64), 2


@pytest.fixture(autouse=True)
def own_policies(monkeypatch):
    monkeypatch.setitem(plugins._own, "eviction", {"python_lfu": Lfu})


@compiled
def step(areas, site, key, size, weight):
    """Remove a key if its size is 0, or else request it. Say whether it was held."""
    held = find(areas, site, key) != 0
    if not size:
        remove(areas, site, key)
    elif not refresh(areas, site, key, weight):
        insert(areas, site, key, size, weight)
    return held


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("name", [*BUILT_IN, "python_lfu"])
def test_compiled_and_python_policies_hold_the_same(name, seed):
    rng, bits, half_life_s = random.Random(seed), seed % 4, [5, 300, np.inf][seed % 3]
    owner = np.array([rng.randrange(OWNERS) for _ in range(KEYS >> bits)])
    size_of = [rng.randint(1, 12) for _ in owner]
    areas = Areas.empty(SITES, len(owner), bits, owner, name, half_life_s)
    twins = [PlainCache(name, 0, half_life_s=half_life_s) for _ in range(OWNERS * SITES)]
    gc.collect(0)  # A plug-in's callback must outlive the function that made it.
    hits = 0
    for at in range(4000):
        if at % 500 == 0:
            capacity = [rng.choice([0, 8, 70, 130, 130, 200, 200]) for _ in twins]
            set_capacities(areas, np.array(capacity))
            for twin, each in zip(twins, capacity, strict=True):
                twin.resize(each)
        site, key = rng.randrange(SITES), (int(KEYS * rng.random() ** 3) + at // 1000 * 9) % KEYS
        twin, size = twins[owner[key >> bits] * SITES + site], size_of[key >> bits]
        areas.clock[0], weight = at // 20, rng.choice([1.0, 1.0, 1.0, 0.05, 0.0])
        reserve(areas, 1)
        if rng.random() < 0.05:
            assert step(areas, site, key, 0, weight) == (key in twin.held)
            twin.remove(key)
        else:
            hits += (hit := twin.request(key, size, weight, at // 20))
            assert step(areas, site, key, size, weight) == hit
        assert areas.used.tolist() == [sum(each.held.values()) for each in twins]
    assert 200 < hits < 3000


def test_every_policy_has_the_same_type_so_that_the_replay_is_compiled_once():
    made = [Areas.empty(2, 3, 1, None, name, 60) for name in [*BUILT_IN, "python_lfu"]]
    assert len({typeof(areas) for areas in made}) == 1


@pytest.mark.parametrize(("later_s", "hits"), [(19, 3), (21, 4)])
def test_lfu_ages_after_a_hundred_million_half_lives(later_s, hits):
    objects, times_s = np.array([0, 0, 0, 0, 1, 1]), 1e9 + np.array([0] * 4 + [later_s] * 2)
    assert count_hits(objects, np.ones(6, np.int64), 1, "lfu", 10, times_s) == hits


def test_the_manuals_plug_in():
    exec(re.search(r"```python fifo.py\n(.*?)```", page_text("eviction.md"), re.DOTALL)[1], {})
    assert count_hits(*PRESSED, "fifo") == 1  # 2 pushes out 0 despite its hit.
    assert count_hits(*PRESSED, "lru") == 2


@pytest.mark.parametrize("method", ["__init__", "resize", "admit", "insert", "hit", "remove"])
def test_a_plug_in_that_raises_shows_its_own_line(method):
    telcocdn.eviction_policy(type("Broken", (Lru,), {method: lambda *_: 1 / 0}))
    with pytest.raises(telcocdn.RunError, match=r"(?s)'broken' failed.*1 / 0.*ZeroDivisionError"):
        count_hits(*PRESSED, "broken")


@pytest.mark.parametrize("victim", [2, -1, None, []])
def test_a_victim_that_is_not_held_is_an_error(victim):
    telcocdn.eviction_policy(type("Wrong", (Lru,), {"victim": lambda self: victim}))
    with pytest.raises(telcocdn.RunError, match=re.escape(f"victim() returned {victim}, which")):
        count_hits(*PRESSED, "wrong")


def test_ctrl_c_passes_through_a_plug_in():
    @telcocdn.eviction_policy
    class Interrupted(Lru):
        def hit(self, key, weight):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        count_hits(*PRESSED, "interrupted")


@pytest.mark.parametrize(
    ("name", "half_life_s", "cause"),
    [("seive", 1, "did you mean 'sieve'"), ("lfu", 0, "half-life")],
)
def test_a_bad_name_or_half_life_is_refused(name, half_life_s, cause):
    with pytest.raises(telcocdn.InputError, match=cause):
        Areas.empty(1, 1, 0, None, name, half_life_s)
