from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.rules.paths import bucket_weights


@pytest.mark.parametrize(
    ("shares", "buckets"),
    [
        ([0.5, 0.5], [(0, 8), (1, 8)]),
        ([0.75, 0.25], [(0, 12), (1, 4)]),
        ([0.9, 0.1], [(0, 57), (0, 1), (1, 6)]),  # 57.6 and 6.4 of 64
        ([0.98, 0.02], [(0, 63), (1, 1)]),
        ([0.7, 0.2999, 0.0001], [(0, 44), (0, 1), (1, 19)]),
        ([0.999, 0.001], [(0, 16)]),
    ],
)
def test_worked_examples(shares, buckets):
    assert bucket_weights(shares) == buckets


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.floats(1e-9, 1), min_size=1, max_size=80))
def test_weights_are_whole_slots_and_within_one_of_the_shares(shares):
    buckets = bucket_weights(shares)
    weights = [weight for _, weight in buckets]
    assert min(weights) >= 1
    # Open vSwitch takes the least power of two, from 16 up, that gives each bucket a slot.
    slots = next(n for n in (16, 32, 64, 128, 256) if n >= sum(weights) / min(weights))
    assert sum(weights) == slots
    by_path = Counter()
    for path, weight in buckets:
        by_path[path] += weight / slots
    for path, share in enumerate(shares):
        assert abs(by_path[path] - share / sum(shares)) <= 1 / 64
