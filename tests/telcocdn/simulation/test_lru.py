import random
from collections import OrderedDict

import numpy as np
import pytest

from telcocdn.simulation.areas import count_hits


def plain_hits(objects, sizes, capacity):
    held, hits = OrderedDict(), 0
    for name, size in zip(objects, sizes, strict=True):
        if name in held:
            held.move_to_end(name)
            hits += 1
        elif size <= capacity:
            held[name] = size
            while sum(held.values()) > capacity:
                held.popitem(last=False)
    return hits


def test_a_hit_saves_an_object_from_eviction():
    objects = np.array([0, 1, 0, 2, 0, 1])  # 2 pushes out 1, not 0.
    assert count_hits(objects, np.ones(6, np.int64), 2) == 2


def test_an_object_larger_than_the_cache_evicts_nothing():
    assert count_hits(np.array([0, 1, 0, 1]), np.array([5, 11, 5, 11]), 10) == 1


@pytest.mark.parametrize("seed", range(30))
def test_hits_equal_those_of_an_ordered_dict(seed):
    rng = random.Random(seed)
    size_of = [rng.choice([1, rng.randint(1, 400)]) for _ in range(80)]
    objects = rng.choices(range(80), [1 / (rank + 3) for rank in range(80)], k=1500)
    sizes, capacity = [size_of[name] for name in objects], rng.choice([0, 1, 300, 2000, 10**6])
    expected = plain_hits(objects, sizes, capacity)
    assert count_hits(np.array(objects), np.array(sizes), capacity) == expected
