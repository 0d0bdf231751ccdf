"""A viewer's access link, whose rate and delay may follow a trace that repeats."""

from collections.abc import Sequence
from typing import NamedTuple


class AccessLink(NamedTuple):
    """An access link as a run of periods, one entry for each. Rates are what a player measures."""

    ends_s: Sequence[float]
    """When the period ends, from the start of the first."""
    bits: Sequence[float]
    """What the link can have carried by then. The last is more than zero."""
    round_trips_s: Sequence[float]


def round_trip_s(link: AccessLink, at_s: float) -> float:
    """Return the delay of a request that is sent at this time."""
    return link.round_trips_s[_first_above(link.ends_s, at_s % link.ends_s[-1])]


def carried_bits(link: AccessLink, at_s: float) -> float:
    """Return what the link can have carried from the start of its trace until this time."""
    return _convert(link.ends_s, link.bits, at_s)


def arrival_s(link: AccessLink, start_s: float, bits: float) -> float:
    """Return when the last of these bits arrives, if the first is sent at `start_s`."""
    # Bits that fill a period exactly do not wait out an outage after it.
    total = (carried_bits(link, start_s) + bits) * (1 - 1e-14)
    return max(start_s, _convert(link.bits, link.ends_s, total))


def _convert(given: Sequence[float], wanted: Sequence[float], value: float) -> float:
    """Turn a time into bits or back, given the running totals of both."""
    rounds = value // given[-1]
    rest = value - rounds * given[-1]
    period = _first_above(given, rest)
    since, before = (given[period - 1], wanted[period - 1]) if period else (0.0, 0.0)
    part = (rest - since) / (given[period] - since) if given[period] > since else 0.0
    return rounds * wanted[-1] + before + part * (wanted[period] - before)


def _first_above(totals: Sequence[float], value: float) -> int:
    low, high = 0, len(totals) - 1
    while low < high:
        middle = (low + high) // 2
        if totals[middle] > value:
            high = middle
        else:
            low = middle + 1
    return low
