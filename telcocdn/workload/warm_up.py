"""The past that an LRU cache remembers when a run starts.

What LRU holds depends only on the latest distinct requests. Replaying just those leaves a cache as
if it had been running for ever, which spares a reactive planner a cold start.
"""

from collections.abc import Mapping

import numpy as np

from telcocdn.model.arrays import Floats
from telcocdn.model.scenario import Scenario
from telcocdn.workload.sessions import Habits, Sessions, pick
from telcocdn.workload.timeline import Timeline

_PAST_STREAM = 2
_DRAWS = 2**9, 2**12, 2**15, 2**18


def past_sessions(scenario: Scenario, site: int, viewers: Floats, count: int) -> Sessions:
    """Return a site's latest sessions, newest first. A larger count only adds older ones."""
    habits = Habits(scenario)
    chance = np.random.default_rng([scenario.seed, _PAST_STREAM, site]).random((count, 3))
    reps = pick(np.cumsum(viewers / habits.mean_s), chance[:, 0])
    return Sessions(np.zeros(count), np.full(count, site), reps, *habits.draw(reps, chance[:, 1:]))


def warm_up_sessions(scenario: Scenario, lru_bytes: Mapping[int, float]) -> Sessions:
    """Return the sessions to replay, site by site and oldest first."""
    catalog, viewing = scenario.catalog, scenario.viewing
    if not any(lru_bytes.values()):
        return Sessions.join()
    # The hour before the run, or failing that the run itself, says what was popular.
    timeline = Timeline(scenario)
    viewers = timeline.mean_viewers(viewing.start_s - 3600, viewing.start_s)
    if not viewers.any():
        viewers = scenario.demand_bps / catalog.bitrate_bps
    remembered = []
    for site, room in sorted(lru_bytes.items()):
        room = min(room, catalog.size_bytes[viewers[site] > 0].sum() * (1 - 1e-9))
        if room <= 0:
            continue
        for count in _DRAWS:
            fresh = _without_repeats(past_sessions(scenario, site, viewers[site], count))
            reps = fresh.representation
            total = np.cumsum(catalog.size_bytes[reps] * fresh.segments / catalog.segments[reps])
            if total[-1] >= room:
                break
        remembered.append(fresh.select(slice(np.searchsorted(total, room), None, -1)))
    return Sessions.join(remembered)


def _without_repeats(past: Sessions) -> Sessions:
    """Cut from each session what a newer one watched. Two overlap only if they start alike."""
    order = np.lexsort((past.first_segment, past.representation))
    reps, firsts, lengths = (column[order] for column in past[2:])
    group = np.cumsum((np.diff(reps, prepend=-1) != 0) | (np.diff(firsts, prepend=-1) != 0))
    # Lifting each group above the one before lets one running maximum serve them all.
    lift = group * (lengths.max() + 1)
    covered = np.empty_like(lengths)
    covered[order] = np.maximum(0, np.append(0, np.maximum.accumulate(lift + lengths)[:-1]) - lift)
    rest = past._replace(
        first_segment=past.first_segment + covered, segments=past.segments - covered
    )
    return rest.select(rest.segments > 0)
