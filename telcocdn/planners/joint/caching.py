"""What `joint` leaves to the caches: the storage that no copy takes, and prices to run it by."""

from dataclasses import replace

import numpy as np

from telcocdn.model.arrays import Floats
from telcocdn.model.leases import viewers_lru
from telcocdn.model.plan import Plan, Prices
from telcocdn.model.scenario import Scenario
from telcocdn.planners.joint.dual_prices import DualPrices
from telcocdn.planners.joint.problem import Problem

_DEAREST_PEER = 0.9
_DEAREST_CORES = 0.05
"""The `internal_cost` up to which a typical transcode costs as much as one link."""


def cache_prices(problem: Problem, multipliers: Floats, transcoding: bool) -> Prices:
    """Return what a byte and a core-second cost, with what is added where they are scarce."""
    duals = DualPrices.at_prices(problem, multipliers)
    cores = duals.by_kind()[1]
    # Dear links are a reason to transcode more, so the cores' own cost does not rise with them.
    per_core_bps = cores["multiplier"] + cores["base"] * min(1, _DEAREST_CORES / problem.link_cost)
    core = np.where(transcoding & (problem.cores > 0), per_core_bps / 8, np.inf)
    plain = DualPrices.at_prices(problem, np.zeros_like(multipliers)).distance
    return Prices(_usable(duals.distance, plain), core)


def _usable(link: Floats, plain: Floats) -> Floats:
    """Return link prices that a cache can follow. `plain` has them as if no link were scarce.

    On a full link, a peer costs about as much as the origin, and the plan splits the demand between
    the two. A cache takes only the cheaper, and must not leave a peer's copies unused for that. A
    site whose every source is dear gets its prices on the usual scale.
    """
    capped = np.minimum(link, np.maximum(plain, _DEAREST_PEER * link[-1]))
    capped[-1], scarcity = link[-1], link[-1] / plain[-1]
    scaled: Floats = capped / np.where(scarcity > 2, link[-1], 1)
    return scaled


def with_areas(scenario: Scenario, plan: Plan) -> Plan:
    """Leave to the caches all storage that the copies do not take."""
    used = plan.stored @ scenario.catalog.size_bytes
    spare = np.floor([site.storage_bytes for site in scenario.topology.sites] - used)
    return replace(plan, lru_bytes=viewers_lru(scenario, spare), cooperative=True)
