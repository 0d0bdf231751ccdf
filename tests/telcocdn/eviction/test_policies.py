"""The policies' classes, on examples worked out on paper and against independent answers."""

import math
import random
import subprocess
import sys
import tracemalloc

import pytest

import telcocdn
from telcocdn.eviction.history import Scores
from telcocdn.simulation.areas import count_hits
from tests.support.evictions import SEEDED_CAPACITIES, PlainCache, seeded_trace

LIBCACHESIM_HITS = {
    ("lru", 1): [1131, 4340, 7220],
    ("lru", 2): [1180, 3638, 6491],
    ("sieve", 1): [2416, 4975, 7318],
    ("sieve", 2): [2295, 4387, 6779],
    ("s3fifo", 1): [2526, 5122, 7304],
    ("s3fifo", 2): [2463, 4542, 6772],
}
"""From libcachesim 0.3.5: the column "their hits" of `python -m benchmarks.eviction`."""


def held_after(cache, keys, **request):
    for key in keys:
        cache.request(key, **request)
    return "".join(sorted(cache.held))


def test_lru_evicts_the_longest_unused():
    assert held_after(PlainCache("lru", 3), "abcad") == "acd"


def test_sieve_leaves_survivors_behind_its_hand():
    cache = PlainCache("sieve", 3)
    assert held_after(cache, "abcad") == "acd"  # The hand clears a's hit, and takes b.
    assert held_after(cache, "ef") == "aef"  # It goes on to c and d, where LRU would take a.
    assert held_after(cache, "efg") == "efg"  # It clears e and f, and wraps around to a.


def test_s3fifo_promotes_after_two_hits_or_a_quick_return():
    cache = PlainCache("s3fifo", 20)  # The small queue's share is 2.
    held_after(cache, "ab" + "ABCDEFGHIJKLMNOPQR")  # While it fills, the rest go to the main queue.
    assert held_after(cache, "aabc") == "ABCDEFGHIJKLMNOPQRac"  # a moves up, and b is a ghost.
    assert held_after(cache, "Ab") == "ACDEFGHIJKLMNOPQRabc"  # The main queue is over its share.
    assert held_after(cache, "defg") == "ADEFGHIJKLMNOPQRabfg"  # A scan passes by a and b.


def test_s3fifo_declines_what_would_fill_its_small_queue():
    cache = PlainCache("s3fifo", 100)
    assert held_after(cache, "a", size=10) == ""
    assert held_after(cache, "a", size=9) == "a"


def test_lfu_remembers_what_it_declined_and_what_it_evicted():
    cache = PlainCache("lfu", 1)
    assert held_after(cache, "aaabb") == "a"
    assert held_after(cache, "b", weight=1.5) == "b"
    assert held_after(cache, "a", weight=0.4) == "b"
    assert held_after(cache, "a", weight=0.2) == "a"


@pytest.mark.parametrize("start_s", [0, 1e9])
@pytest.mark.parametrize(("later_s", "kept"), [(19, "a"), (21, "b")])
def test_lfu_takes_four_requests_for_one_after_two_half_lives(start_s, later_s, kept):
    cache = PlainCache("lfu", 1, half_life_s=10)
    held_after(cache, "aaaa", now_s=start_s)
    assert held_after(cache, "b", now_s=start_s + later_s) == kept


def test_lfu_holds_what_fading_every_count_would():
    rng, cache, counts, held = random.Random(1), PlainCache("lfu", 20, half_life_s=300), {}, set()
    for now_s in range(3000):
        key, weight = int(100 * rng.random() ** 2), rng.choice([0.05, 1])
        counts = {each: count * 0.5 ** (1 / 300) for each, count in counts.items()}
        counts[key] = counts.get(key, 0) + weight
        held = set(sorted(held | {key}, key=counts.get)[-20:])
        cache.request(key, weight=weight, now_s=now_s)
        assert set(cache.held) == held


def test_a_full_table_keeps_the_highest_scores_even_as_it_grows():
    scores = Scores(0)
    for key in range(100_000):
        scores.put(key, 9.0 if key < 1000 else 1.0)
    scores.grow(1e11)
    for key in range(100_000, 101_000):
        scores.put(key, 1.0)
    assert [scores.pop(key) for key in range(1000)] == [9.0] * 1000
    assert scores.pop(0) == scores.pop("unseen") == -math.inf


@pytest.mark.parametrize("name", ["lfu", "s3fifo"])
def test_a_segment_that_is_not_held_has_no_object(name):
    cache = PlainCache(name, 1000)
    tracemalloc.start()
    for key in range(3000):
        cache.request(f"/film/{key}.m4s")
    for key in [*cache.held]:
        cache.remove(key)
    blocks = tracemalloc.take_snapshot().traces
    tracemalloc.stop()
    assert len(blocks) < 400  # Python keeps some freed floats and tuples for reuse.


@pytest.mark.parametrize(("name", "seed"), LIBCACHESIM_HITS)
def test_hits_equal_those_of_libcachesim(name, seed):
    objects, sizes = seeded_trace(seed)
    for capacity, hits in zip(SEEDED_CAPACITIES[seed], LIBCACHESIM_HITS[name, seed], strict=True):
        assert (
            sum(map(PlainCache(name, capacity).request, objects.tolist(), sizes.tolist())) == hits
        )
        assert count_hits(objects, sizes, capacity, name) == hits


def test_a_class_that_cannot_be_a_policy_is_refused():
    class Half(telcocdn.EvictionPolicy):
        def insert(self, key, size):
            pass

    with pytest.raises(telcocdn.InputError, match="Half must define hit, remove, victim"):
        telcocdn.eviction_policy(Half)
    with pytest.raises(telcocdn.InputError, match="on a subclass"):
        telcocdn.eviction_policy(dict)
    with pytest.raises(telcocdn.InputError, match="'sieve' already"):
        telcocdn.eviction_policy(type(PlainCache("sieve", 1).policy))


def test_the_policies_load_without_numpy():
    modules = ", ".join(f"telcocdn.eviction.{name}" for name in ("lru", "sieve", "s3fifo", "lfu"))
    code = f"import sys, {modules}; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
