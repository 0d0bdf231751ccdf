"""Estimates of the origin traffic that fills copies on demand.

Such a copy fetches each segment from the origin when the segment is first requested.
"""

import numpy as np

from telcocdn.model.arrays import Floats
from telcocdn.model.plan import NOWHERE, Plan
from telcocdn.model.scenario import Scenario


def whole_bps(scenario: Scenario) -> Floats:
    """Return the rate that moves each representation once in a planning period."""
    return scenario.catalog.size_bytes * 8 / scenario.planning.period_s


def expected_viewings(scenario: Scenario, plan: Plan) -> Floats:
    """Return the expected viewings of each representation in a planning period.

    A master is also read once for each viewing that is transcoded from it.
    """
    once_bps, ways = whole_bps(scenario), plan.ways
    viewings: Floats = scenario.demand_bps.sum(axis=0) / once_bps
    made = ways.transcode_at != NOWHERE
    site, rep = ways.site[made], ways.representation[made]
    made_bps = scenario.demand_bps[site, rep] * ways.share[made]
    np.add.at(viewings, scenario.catalog.master[rep], made_bps / once_bps[rep])
    return viewings


def first_requests_bps(scenario: Scenario, plan: Plan) -> float:
    """Return the mean origin traffic that fills the copies on demand over one planning period.

    The estimate assumes that the copies start empty and that requests are a Poisson process.
    """
    empty = plan.stored.any(axis=0) & ~plan.pushed.any(axis=0)
    return float((whole_bps(scenario) * -np.expm1(-expected_viewings(scenario, plan)))[empty].sum())
