"""Headroom: the part of each link that `joint` keeps free, so that downloads are quick.

A download gets about the capacity that the mean load leaves. A link that a plan fills to its limit
therefore carries the demand on paper, while players wait and step down.
"""

import numpy as np

from telcocdn.model.arrays import Floats
from telcocdn.model.scenario import Scenario
from telcocdn.planners.joint.problem import Problem

HEADROOM = 0.5

_DOWNLOADS = 4
"""A link has room if this many downloads at the highest bitrate fit below its headroom."""
_LEAST_USABLE = 0.01


def would_slow_viewers(scenario: Scenario, load_bps: Floats) -> bool:
    """Say whether viewers adapt, and some arc with this load has too little room for them."""
    if scenario.viewing.abr == "fixed":
        return False
    wanted_bps = load_bps + _DOWNLOADS * scenario.catalog.bitrate_bps.max()
    is_short = wanted_bps > (1 - HEADROOM) * scenario.topology.room_bps(1.0)
    return bool((is_short & (load_bps > 0)).any())


def with_headroom(problem: Problem, scenario: Scenario, headroom: float) -> Problem:
    """Keep free that share of the capacity that background traffic leaves."""
    calm_bps = max(1 - headroom, _LEAST_USABLE) * scenario.topology.room_bps(1.0)
    return problem._replace(usable_bps=np.minimum(problem.usable_bps, calm_bps))
