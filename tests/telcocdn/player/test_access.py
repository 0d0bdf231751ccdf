"""Access links, against a worked example and against a walk through their periods."""

import random
from fractions import Fraction
from itertools import accumulate, cycle

import pytest

from telcocdn.player.access import AccessLink, arrival_s, carried_bits, round_trip_s

# 2 s at 5 bit/s, an outage of 3 s, 1 s at 20 bit/s, and an outage of 4 s
LINK = AccessLink((2, 5, 6, 10), (10, 10, 30, 30), (0.1, 0.2, 0.3, 0.4))


@pytest.mark.parametrize(
    ("start_s", "bits", "end_s"),
    [(0, 5, 1), (0, 10, 2), (1, 15, 5.5), (3, 20, 6), (7, 5, 11), (0, 90, 26), (1000, 31, 1010.2)],
)
def test_arrivals_by_hand(start_s, bits, end_s):
    assert arrival_s(LINK, start_s, bits) == pytest.approx(end_s)


def test_a_period_includes_its_start_and_the_trace_repeats():
    assert [round_trip_s(LINK, s) for s in (0, 1.9, 2, 9.9, 10, 15)] == [
        0.1,
        0.1,
        0.2,
        0.4,
        0.1,
        0.3,
    ]
    assert [carried_bits(LINK, s) for s in (0, 1, 4, 5.5, 10, 21)] == [0, 5, 10, 20, 30, 65]


def walked_s(periods, start_s, bits):
    end_s = 0
    for duration_s, rate_bps in cycle(periods):
        end_s += duration_s
        if (room := rate_bps * max(end_s - start_s, 0)) >= bits:
            return start_s + Fraction(bits) / rate_bps
        start_s, bits = max(start_s, end_s), bits - room
    return None


@pytest.mark.parametrize("seed", range(10))
def test_arrivals_against_a_walk_in_exact_fractions(seed):
    """Small whole numbers make many downloads end exactly where an outage begins."""
    rng = random.Random(seed)
    periods = [(rng.randint(1, 3), rng.choice([0, 0, 1, 3, 7])) for _ in range(seed)]
    periods.insert(rng.randint(0, seed), (1, 2))
    ends_s, bits = accumulate(s for s, _ in periods), accumulate(s * bps for s, bps in periods)
    link = AccessLink([*ends_s], [*bits], [0] * len(periods))
    for _ in range(200):
        start_s, size = Fraction(rng.randrange(200), 4), rng.randint(1, 100)
        expected_s = float(walked_s(periods, start_s, size))
        assert arrival_s(link, float(start_s), size) == pytest.approx(expected_s)
