"""Viewing sessions that add up to a scenario's demand, for the simulator and the testbed."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from telcocdn.errors import InputError
from telcocdn.model.arrays import Floats, Ints, Records
from telcocdn.model.scenario import Scenario
from telcocdn.workload.timeline import Timeline

EARLY_PART = 0.05
MAX_ARRIVALS_PER_S = 100_000

_BLOCK_S = 300
_ARRIVAL_STREAM = 1


class Sessions(NamedTuple):
    """A batch of viewing sessions, as arrays with one entry per session.

    A session watches consecutive segments of one representation.
    """

    start_s: Floats
    site: Ints
    representation: Ints
    first_segment: Ints
    segments: Ints

    def select(self, which: Any) -> "Sessions":
        return Sessions(*(column[which] for column in self))

    @classmethod
    def of_trace(cls, records: Records) -> "Sessions":
        numbers = (records[name].astype(np.int64) for name in cls._fields[1:])
        return cls(records["time_s"].copy(), *numbers)

    @classmethod
    def join(cls, parts: Iterable["Sessions"] = ()) -> "Sessions":
        none = cls(np.zeros(0), *np.zeros((4, 0), dtype=np.int64))
        return cls(*map(np.concatenate, zip(none, *parts, strict=True)))


class SessionLengths:
    """The model of where in a video a session starts, and how long it lasts."""

    def __init__(self, scenario: Scenario) -> None:
        catalog, viewing = scenario.catalog, scenario.viewing
        self._mix, self._whole = viewing.mix, catalog.segments
        self._early = np.maximum(1, np.round(self._whole * EARLY_PART)).astype(np.int64)
        self._stretch = max(1, round(min(viewing.watch_s / catalog.segment_s, self._whole.max())))
        self._stretches = -(-self._whole // self._stretch)
        self._segment_s = catalog.segment_s
        self._lengths: list[tuple[Any, Any, Any]]
        """Each kind of session: its share, and its fewest and most segments."""
        if mix := viewing.mix:
            early, whole = self._early, self._whole
            spans = (1, early), (early, whole), (whole, whole)
            self._lengths = [(n / sum(mix), *span) for n, span in zip(mix, spans, strict=True)]
            segments = sum(share * (least + most) / 2 for share, least, most in self._lengths)
        else:
            last, rest = 1 / self._stretches, (self._whole - 1) % self._stretch + 1
            self._lengths = [(1 - last, self._stretch, self._stretch), (last, rest, rest)]
            segments = self._whole / self._stretches
        self.mean_s: Floats = np.multiply(segments, catalog.segment_s)
        """By representation, how long a session lasts."""

    def ahead_s(self, age_s: float) -> Floats:
        """Return, by representation, the viewing time left in sessions that are still playing.

        The sessions come from a steady stream of arrivals that averaged one concurrent viewer and
        stopped `age_s` ago.
        """
        age = min(max(age_s, 0) / self._segment_s, self._whole.max() + 1)
        squares = np.zeros(len(self._whole))
        for share, least, most in self._lengths:
            low, high = np.maximum(least - 0.5 - age, 0), np.maximum(most + 0.5 - age, 0)
            squares += share * (high**3 - low**3) / (3 * (most - least + 1))
        ahead: Floats = squares * self._segment_s**2 / (2 * self.mean_s)
        return ahead

    def draw(self, reps: Ints, chance: Floats) -> tuple[Ints, Ints]:
        """Turn two random numbers for each session into its first segment and its length."""
        whole = self._whole[reps]
        if not self._mix:
            first = (chance[:, 0] * self._stretches[reps]).astype(np.int64) * self._stretch
            return first, np.minimum(self._stretch, whole - first)
        kind = pick(np.cumsum(self._mix), chance[:, 0])
        early = self._early[reps]
        least, most = np.choose(kind, [1, early, whole]), np.choose(kind, [early, whole, whole])
        return np.zeros_like(reps), least + (chance[:, 1] * (most - least + 1)).astype(np.int64)


def longest_session_s(scenario: Scenario) -> float:
    """Return an upper bound on the length of a session."""
    if scenario.trace:
        return scenario.trace.longest_s
    catalog, viewing = scenario.catalog, scenario.viewing
    whole_s = float(catalog.segments.max()) * catalog.segment_s
    return whole_s if viewing.mix else min(whole_s, viewing.watch_s + catalog.segment_s)


def pick(running_total: Floats, chance: Floats) -> Ints:
    """Turn random numbers into indices, each as likely as its part of the total."""
    picked: Ints = np.searchsorted(running_total, chance * running_total[-1], side="right")
    return picked


def arrivals(scenario: Scenario, start_s: float, end_s: float) -> Iterator[Sessions]:
    """Yield the arrivals of a span in order, a few minutes at a time.

    Without a trace, arrivals are Poisson. Each block has its own seed, so a moment's sessions
    are the same whatever span is asked for.
    """
    if scenario.trace:
        yield from map(Sessions.of_trace, scenario.trace.between(start_s, end_s))
        return
    lengths, reps = SessionLengths(scenario), len(scenario.catalog)
    for piece in Timeline(scenario).pieces(start_s, end_s):
        per_second = np.cumsum(piece.viewers / lengths.mean_s)
        if per_second[-1] > MAX_ARRIVALS_PER_S:
            raise InputError(
                f"demand: {per_second[-1]:,.0f} sessions start each second, past the limit of "
                f"{MAX_ARRIVALS_PER_S:,}; use fewer viewers or longer sessions"
            )
        last_block = math.ceil(min(piece.end_s, end_s) / _BLOCK_S)
        for block in range(int(max(piece.start_s, start_s) // _BLOCK_S), last_block):
            since = max(piece.start_s, block * _BLOCK_S)
            length = max(0, min(piece.end_s, (block + 1) * _BLOCK_S) - since)
            rng = np.random.default_rng(
                [scenario.seed, _ARRIVAL_STREAM, round(since * 1e3) % 2**63]
            )
            chance = rng.random((rng.poisson(per_second[-1] * length), 4))
            times = since + np.sort(chance[:, 0]) * length
            site, rep = np.divmod(pick(per_second, chance[:, 1]), reps)
            sessions = Sessions(times, site, rep, *lengths.draw(rep, chance[:, 2:]))
            yield sessions.select(slice(*np.searchsorted(times, [start_s, end_s])))


def streaming_sessions(scenario: Scenario) -> Iterator[Sessions]:
    """Yield the sessions of a run, which are the same for every planner, timed from its start."""
    viewing = scenario.viewing
    for sessions in arrivals(scenario, viewing.start_s, viewing.end_s):
        yield sessions._replace(start_s=sessions.start_s - viewing.start_s)
