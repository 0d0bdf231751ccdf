"""Viewing sessions that add up to a scenario's demand."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from telcocdn.model.scenario import Scenario

_MAX_PAST_SESSIONS = 100_000


class Session(NamedTuple):
    start_s: float
    representation: int
    first_segment: int
    segments: int


def _arrivals(scenario: Scenario, site: int, stream: int) -> Iterator[Session]:
    """Yield a site's Poisson arrivals without end. Each watches one stretch of one video."""
    catalog = scenario.catalog
    stretch = max(1, round(scenario.viewing.watch_s / catalog.segment_s))
    stretches = -(-catalog.segments // stretch)
    viewers = scenario.demand_bps[site] / catalog.bitrate_bps
    # Every stretch is watched equally often, and all together keep `viewers` watching.
    per_second = np.cumsum(viewers * stretches / (catalog.segments * catalog.segment_s))
    if per_second[-1] <= 0:
        return
    rng = np.random.default_rng([scenario.seed, stream, site])
    start_s = 0.0
    while True:
        start_s += rng.exponential(1 / per_second[-1])
        rep = int(np.searchsorted(per_second, rng.random() * per_second[-1], side="right"))
        first = int(rng.integers(stretches[rep])) * stretch
        yield Session(start_s, rep, first, min(stretch, int(catalog.segments[rep]) - first))


def streaming_sessions(scenario: Scenario, site: int) -> list[Session]:
    """Return the sessions of the streaming phase, which are the same for every planner."""
    sessions = []
    for session in _arrivals(scenario, site, stream=1):
        if session.start_s >= scenario.viewing.duration_s:
            break
        sessions.append(session)
    return sessions


def warm_up_sessions(scenario: Scenario, site: int, lru_bytes: float) -> list[Session]:
    """Return, oldest first, the past sessions that an LRU cache still remembers.

    What LRU holds depends only on the latest distinct requests, so replaying these leaves a cache
    as if it had been running for ever.
    """
    catalog = scenario.catalog
    latest: dict[tuple[int, int], Session] = {}
    wanted = catalog.size_bytes[scenario.demand_bps[site] > 0].sum()
    room = min(lru_bytes, wanted * (1 - 1e-9))
    for drawn, session in enumerate(_arrivals(scenario, site, stream=2)):
        if room <= 0 or drawn == _MAX_PAST_SESSIONS:
            break
        rep = session.representation
        if (rep, session.first_segment) not in latest:
            latest[rep, session.first_segment] = session._replace(start_s=0.0)
            room -= catalog.size_bytes[rep] * session.segments / catalog.segments[rep]
    return list(reversed(latest.values()))
