"""The demand estimate that a planner gets for each period: expected, perfect or forecast."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from telcocdn.model.arrays import Floats
from telcocdn.model.scenario import Profile, Scenario
from telcocdn.model.variation import WEEK_S, Variation
from telcocdn.workload.rungs import with_fetched
from telcocdn.workload.sessions import SessionLengths, Sessions, arrivals, longest_session_s
from telcocdn.workload.timeline import Timeline


def period_spans(scenario: Scenario) -> Iterator[tuple[float, float]]:
    viewing, period_s = scenario.viewing, scenario.planning.period_s
    for number in range(max(1, math.ceil(viewing.duration_s / period_s - 1e-9))):
        start_s = viewing.start_s + number * period_s
        yield start_s, min(start_s + period_s, viewing.end_s)


def periods(scenario: Scenario) -> Iterator[tuple[float, Scenario]]:
    """Yield each period's start, counted from the run's, and the scenario to plan it by."""
    planning, timeline = scenario.planning, Timeline(scenario)
    for number, (start_s, end_s) in enumerate(period_spans(scenario)):
        profile = None
        if planning.demand == "forecast":
            viewers = past_viewers(scenario, start_s - planning.history_s, start_s)
        elif planning.demand == "weekly":
            viewers, profile = _weekly(scenario, start_s, end_s)
        elif planning.demand == "perfect":
            viewers, profile = _watched(scenario, start_s, end_s)
        elif scenario.trace:
            viewers = past_viewers(scenario, start_s, end_s)
        else:
            viewers = expected_viewers(scenario, timeline, start_s, end_s)
        # Without variation, faults and trace, a planner cannot read the future from its scenario.
        demand_bps = viewers * scenario.catalog.bitrate_bps
        told = replace(scenario, demand_bps=demand_bps, variation=Variation(), faults=())
        told = replace(told, channels=tuple(each.during(start_s, end_s) for each in told.channels))
        yield (
            number * planning.period_s,
            with_fetched(replace(told, profile=profile, trace=None), scenario.fetched),
        )


def _weekly(scenario: Scenario, start_s: float, end_s: float) -> tuple[Floats, Profile]:
    """Forecast each site's volume and timing from a week ago, and popularity from recent history.

    Popularity is measured over all sites together.
    """
    before, profile = _watched(scenario, start_s - WEEK_S, end_s - WEEK_S)
    lately = past_viewers(scenario, start_s - scenario.planning.history_s, start_s).sum(axis=0)
    viewers = np.outer(before.sum(axis=1), lately / (lately.sum() or 1))
    return viewers, profile._replace(representation=None)


def _watched(scenario: Scenario, start_s: float, end_s: float) -> tuple[Floats, Profile]:
    """Return the mean viewers of a span by site and representation, and their sessions."""
    length_s, viewers = end_s - start_s, np.zeros(scenario.demand_bps.shape)
    seen = Sessions.join(arrivals(scenario, start_s - longest_session_s(scenario), end_s))
    until_s = seen.start_s + seen.segments * scenario.catalog.segment_s
    seen, until_s = seen.select(until_s > start_s), until_s[until_s > start_s]
    since_s, until_s = np.clip([seen.start_s - start_s, until_s - start_s], 0, length_s)
    np.add.at(viewers, (seen.site, seen.representation), (until_s - since_s) / length_s)
    return viewers, Profile(length_s, since_s, until_s, seen.site, seen.representation)


def expected_viewers(
    scenario: Scenario, timeline: Timeline, start_s: float, end_s: float
) -> Floats:
    """Return the mean number of viewers in a span, with those who came earlier and still watch."""
    ahead_s, mean = SessionLengths(scenario).ahead_s, np.zeros(scenario.demand_bps.shape)
    for since_s, until_s, viewers in timeline.pieces(start_s - longest_session_s(scenario), end_s):
        arriving_s = max(0, min(until_s, end_s) - max(since_s, start_s))
        brought_s, left_s = (
            ahead_s(at_s - until_s) - ahead_s(at_s - since_s) for at_s in (start_s, end_s)
        )
        mean += viewers * (np.maximum(arriving_s + brought_s - left_s, 0) / (end_s - start_s))
    return mean


def past_viewers(scenario: Scenario, start_s: float, end_s: float) -> Floats:
    """Return the mean number of viewers by site and representation, from a span's requests."""
    catalog = scenario.catalog
    requests = np.zeros(scenario.demand_bps.shape)
    for sessions in arrivals(scenario, start_s - longest_session_s(scenario), end_s):
        # A session asks for a buffer's worth as it arrives, and then for a segment at a time.
        elapsed = (np.array([[start_s], [end_s]]) - sessions.start_s) / catalog.segment_s
        paced = np.minimum(scenario.buffer_segments - 1 + np.ceil(elapsed), sessions.segments)
        before, after = np.where(elapsed > 0, paced, 0)
        np.add.at(requests, (sessions.site, sessions.representation), after - before)
    return requests * catalog.segment_s / (end_s - start_s)
