"""Simulating sessions and plans that a test writes out."""

from unittest.mock import patch

import numpy as np

from telcocdn import plugins
from telcocdn.formats.plan import read_plan
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.simulation.limits import longest_run_s
from telcocdn.simulation.requests import expand
from telcocdn.simulation.run import run_planner
from telcocdn.workload.sessions import Sessions


def sessions_of(scenario, sessions):
    """Each session is (start in s, "B news/high", number of segments)."""
    rows = []
    for start_s, place, count in sorted(sessions):
        # The replay checks no bounds, and a later request would write past its series.
        paced_s = max(count - scenario.buffer_segments, 0) * scenario.catalog.segment_s
        assert start_s + paced_s <= longest_run_s(scenario), "lengthen viewing.duration"
        site, name = place.split()
        rep = scenario.catalog.number(name)
        rows.append((float(start_s), scenario.topology.site(site), rep, 0, count))
    return [Sessions(*map(np.array, zip(*rows, strict=True)))]


def requests_of(scenario, sessions):
    blocks = sessions_of(scenario, sessions)
    return expand(blocks, scenario.buffer_segments, scenario.catalog.segment_s)


def replayed(document, sessions, *plans, segments=False):
    """Return the run of a planner that answers with these plan documents in turn."""
    scenario, answers = read_scenario(document), iter(plans[1:])

    def written(told):
        answer = plans[0] if told.previous is None else next(answers)
        return read_plan({"version": 1, "planner": "written", "routes": [], **answer}, told)

    with patch.dict(plugins._own_planners, written=written):
        return run_planner(scenario, "written", sessions_of(scenario, sessions), segments=segments)
