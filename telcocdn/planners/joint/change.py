"""The cost of changing from the plan in force to the next, spread over the planning period."""

from typing import NamedTuple

import numpy as np

from telcocdn.model.arrays import Bools, Floats
from telcocdn.model.first_requests import expected_viewings, whole_bps
from telcocdn.model.plan import Plan
from telcocdn.model.scenario import Scenario

PUSH_VIEWINGS = 3.0
"""The expected viewings per period at which a segment has a 95% chance of being requested."""

_MOVE_LINKS = 2
_WANTED_AGAIN = 0.05


class ChangeCosts(NamedTuple):
    """The costs of adding copies and of transcoding, given what the plan in force stores."""

    in_place: Bools
    """Indexed by representation and site. The other arrays are by representation."""
    copy: Floats
    """For each copy that is not in place."""
    first_copy: Floats
    """For having any copy. It is negative for what the ISP holds and would have to fetch again."""
    transcoding: Floats
    """For each bit/s that is transcoded: it may pull in segments of a master that is not whole."""


def change_costs(scenario: Scenario, internal_cost: float) -> ChangeCosts:
    catalog, previous = scenario.catalog, scenario.previous
    once_bps = whole_bps(scenario)
    viewings = scenario.demand_bps.sum(axis=0) / once_bps
    # Segments come in when they are first asked for, and requests are Poisson.
    asked = -np.expm1(-viewings)
    first_requests = np.divide(asked, viewings, out=np.ones(len(catalog)), where=viewings > 0)
    master_bits = catalog.size_bytes[catalog.master] / catalog.size_bytes
    pulled = master_bits * first_requests * (1 - asked[catalog.master])
    link_cost, drawn = _MOVE_LINKS * internal_cost, viewings.copy()
    np.add.at(drawn, catalog.master, viewings * np.isfinite(catalog.cpu_s))
    moved = link_cost * once_bps * -np.expm1(-drawn)
    if previous is None:
        # A first fill serves many periods, so it only breaks ties.
        nothing = np.zeros(scenario.demand_bps.shape[::-1], dtype=bool)
        return ChangeCosts(nothing, moved, np.zeros(len(catalog)), link_cost * pulled)
    inside, whole = previous.stored.sum(axis=0) > 0, previous.pushed.sum(axis=0) > 0
    return ChangeCosts(
        np.array(previous.stored.T, order="C"),
        np.where(inside, link_cost * once_bps, moved),
        once_bps * np.where(inside, -_WANTED_AGAIN, asked),
        pulled * ~whole[catalog.master],
    )


def not_worth_pushing(scenario: Scenario, plan: Plan) -> Bools:
    """Mark the copies too rarely watched to prefetch, unless some site already has them in full."""
    rare = expected_viewings(scenario, plan) < PUSH_VIEWINGS
    if scenario.previous:
        rare &= ~scenario.previous.pushed.any(axis=0)
    on_demand: Bools = plan.stored & rare
    return on_demand
