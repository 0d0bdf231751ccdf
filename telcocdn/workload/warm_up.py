"""Cache warm-up: the past sessions that fill the LRU areas before a run starts.

An LRU cache's content depends only on the latest distinct requests. Replaying just those leaves a
cache as if it had been running for ever, which spares a reactive planner a cold start.
"""

from collections.abc import Callable, Mapping

import numpy as np

from telcocdn.model.arrays import Bools, Floats, Ints
from telcocdn.model.leases import Leases, Quotas
from telcocdn.model.plan import Plan
from telcocdn.model.scenario import Scenario
from telcocdn.model.variation import HOUR_S
from telcocdn.workload.rungs import as_fetched
from telcocdn.workload.sessions import SessionLengths, Sessions, pick
from telcocdn.workload.timeline import Timeline

_PAST_STREAM = 2
_DRAWS = 2**9, 2**12, 2**15, 2**18
_LOGGED = 2**21

_Past = Callable[[int, Bools, float], Sessions]
"""A function from (site, eligible representations, capacity) to past sessions, newest first."""


def past_sessions(scenario: Scenario, site: int, viewers: Floats, count: int) -> Sessions:
    """Return a site's latest sessions, newest first. A larger count only adds older ones."""
    lengths = SessionLengths(scenario)
    chance = np.random.default_rng([scenario.seed, _PAST_STREAM, site]).random((count, 3))
    reps = pick(np.cumsum(viewers / lengths.mean_s), chance[:, 0])
    return Sessions(np.zeros(count), np.full(count, site), reps, *lengths.draw(reps, chance[:, 1:]))


def past_of_plan(scenario: Scenario, plan: Plan) -> Sessions:
    """Return the sessions that fill each owner's LRU areas."""
    if not plan.starts_warm:
        return Sessions.join()
    owner, quotas = Leases.of(scenario).owner, Quotas.of(scenario, plan).lru_bytes
    return Sessions.join(
        warm_up_sessions(scenario, dict(enumerate(areas.tolist())), owner == number)
        for number, areas in enumerate(quotas.T)
    )


def warm_up_sessions(
    scenario: Scenario, lru_bytes: Mapping[int, float], only: Bools | bool = True
) -> Sessions:
    """Return the sessions to replay, site by site and oldest first. A cold start has none."""
    catalog = scenario.catalog
    if scenario.viewing.caches == "cold" or not any(lru_bytes.values()):
        return Sessions.join()
    segment_bytes, remembered = catalog.size_bytes / catalog.segments, []
    past = _logged_past(scenario) if scenario.trace else _drawn_past(scenario)
    for site, capacity in sorted(lru_bytes.items()):
        fresh = past(site, (segment_bytes <= capacity) & only, capacity)
        sizes = segment_bytes[fresh.representation]
        excess = np.maximum(np.cumsum(sizes * fresh.segments) - capacity, 0)
        evicted = np.ceil(excess / sizes - 1e-6).astype(np.int64)
        remembered.append(_without_first(fresh, evicted).select(slice(None, None, -1)))
    return Sessions.join(remembered)


def _drawn_past(scenario: Scenario) -> _Past:
    catalog = scenario.catalog
    latest = as_fetched(catalog, _latest_viewers(scenario), scenario.fetched)
    segment_bytes = catalog.size_bytes / catalog.segments

    def past(site: int, fitting: Bools, capacity: float) -> Sessions:
        viewers, fresh = latest[site] * fitting, Sessions.join()
        room = min(capacity, catalog.size_bytes[viewers > 0].sum() * (1 - 1e-9))
        for count in _DRAWS if room > 0 else ():
            fresh = _without_repeats(past_sessions(scenario, site, viewers, count))
            if np.cumsum(segment_bytes[fresh.representation] * fresh.segments)[-1] >= room:
                break
        return fresh

    return past


def _logged_past(scenario: Scenario) -> _Past:
    """Take the past from the trace. A run that begins at the trace's start has none: it is cold."""
    assert scenario.trace
    blocks, count = [], 0
    for records in scenario.trace.between(0, scenario.viewing.start_s, backwards=True):
        blocks.append(Sessions.of_trace(records))
        if (count := count + len(records)) >= _LOGGED:
            break
    latest = Sessions.join(blocks)

    def past(site: int, fitting: Bools, capacity: float) -> Sessions:
        own = latest.select((latest.site == site) & fitting[latest.representation])
        return _without_repeats(own) if len(own.site) else own

    return past


def _latest_viewers(scenario: Scenario) -> Floats:
    """Return the viewers of the hour before the run, or else the last that there were."""
    timeline, start_s = Timeline(scenario), scenario.viewing.start_s
    viewers = timeline.mean_viewers(start_s - HOUR_S, start_s)
    if not viewers.any():
        round_s = sum(stage.duration_s for stage in scenario.variation.schedule)
        for piece in timeline.pieces(min(0, start_s - round_s), start_s):
            viewers = piece.viewers if piece.viewers.any() else viewers
    return viewers


def _without_repeats(past: Sessions) -> Sessions:
    """Remove from each session the segments that a newer one watched.

    Two sessions count as overlapping only if they start at the same segment.
    """
    order = np.lexsort((past.first_segment, past.representation))
    reps, firsts, lengths = (column[order] for column in past[2:])
    group = np.cumsum((np.diff(reps, prepend=-1) != 0) | (np.diff(firsts, prepend=-1) != 0))
    # Lifting each group above the one before lets one running maximum serve them all.
    lift = group * (lengths.max() + 1)
    covered = np.empty_like(lengths)
    covered[order] = np.maximum(0, np.append(0, np.maximum.accumulate(lift + lengths)[:-1]) - lift)
    return _without_first(past, covered)


def _without_first(past: Sessions, cut: Ints) -> Sessions:
    rest = past._replace(first_segment=past.first_segment + cut, segments=past.segments - cut)
    return rest.select(rest.segments > 0)
