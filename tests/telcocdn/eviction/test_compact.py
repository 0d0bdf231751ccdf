"""The policies in a cache's table: the same decisions, little memory, and no long call."""

import random
import tracemalloc

import pytest

from telcocdn.eviction.history import Ghosts
from telcocdn.eviction.policy import MAX_STEPS, Eviction
from telcocdn.eviction.slots import Slots
from telcocdn.simulation.areas import count_hits
from tests.support.evictions import SEEDED_CAPACITIES, PlainCache, SlottedCache, seeded_trace

NAMES = ["sieve", "s3fifo", "lfu"]


def mixed_keys(count, seed=0):
    rng = random.Random(seed)
    return [rng.getrandbits(64) for _ in range(count)]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("seed", [1, 2])
def test_areas_that_share_a_table_hit_as_the_simulator_does(name, seed):
    (objects, sizes), slots = seeded_trace(seed), Slots()
    areas = [SlottedCache(name, capacity, slots) for capacity in SEEDED_CAPACITIES[seed]]
    keys, hits = [mixed_keys(3000, area) for area in range(3)], [0, 0, 0]
    for number, size in zip(objects.tolist(), sizes.tolist(), strict=True):
        for at, area in enumerate(areas):
            hits[at] += area.request(keys[at][number], size)
    assert hits == [count_hits(objects, sizes, each, name) for each in SEEDED_CAPACITIES[seed]]


@pytest.mark.parametrize("name", NAMES)
def test_what_a_discarded_policy_left_in_the_table_changes_nothing(name):
    rng, slots, keys = random.Random(1), Slots(), mixed_keys(300)
    discarded = SlottedCache(name, 1000, slots)
    for key in keys * 4:
        discarded.request(key)
    for key in keys:
        slots.remove(slots.find(key))
    ours, plain = SlottedCache(name, 2**40, slots), PlainCache(name, 2**40)
    for step in range(3000):
        key, size = rng.choice(keys), rng.randrange(2**35)
        for cache in ours, plain:
            cache.remove(key) if step % 9 == 0 else cache.request(key, size, now_s=step)
        assert ours.held == plain.held


@pytest.mark.parametrize("name", NAMES)
def test_a_key_takes_at_most_24_bytes(name):
    slots, keys, policy = Slots(), mixed_keys(20_000), Eviction(name)(None, 10**6)
    for key in keys:
        slots.add(key)
    tracemalloc.start()
    policy.use(slots)
    for key in keys:
        policy.insert(key, 1)
    taken, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert taken <= 24 * len(keys)


@pytest.mark.parametrize("name", ["sieve", "s3fifo"])
def test_a_search_among_segments_that_all_had_hits_is_cut_short(name):
    cache = PlainCache(name, count := 2 * MAX_STEPS)
    for key in [*range(count)] * 2:
        cache.request(key)
    cache.resize(count - 1)
    main_starts_at = count // 10 if name == "s3fifo" else 0
    assert main_starts_at + MAX_STEPS not in cache.held


def test_ghosts_are_those_of_a_dict():
    rng, ghosts, known, total = random.Random(1), Ghosts(), {}, 0
    for step in range(30_000):
        key, size = rng.randrange(12_000), rng.randrange(1, 2**33)
        limit = 2**32 * abs(step % 18_000 - 9000)
        assert ghosts.pop(key) == (key in known)
        total += size - known.pop(key, 0)
        ghosts.add(key, known.setdefault(key, size))
        ghosts.trim(limit)
        while total > limit:
            total -= known.pop(next(iter(known)))


def test_ghosts_that_return_do_not_pile_up_behind_one_that_stays():
    ghosts = Ghosts()
    ghosts.add("stays", 1)
    tracemalloc.start()
    for key in range(4 * MAX_STEPS):
        ghosts.add(key, 1)
        ghosts.trim(10)
        assert ghosts.pop(key)
    taken, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert taken < 24 * MAX_STEPS
