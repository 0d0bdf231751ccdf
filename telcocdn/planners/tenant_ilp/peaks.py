"""The link-capacity constraint (4): finding the moments at which a solution overloads a link."""

from typing import NamedTuple

import numpy as np

from telcocdn.model.arrays import Floats, Ints
from telcocdn.model.loads import SLACK
from telcocdn.model.scenario import Profile
from telcocdn.planners.tenant_ilp.instance import Instance


class Moment(NamedTuple):
    """One link at a moment of overload, which becomes one row of the capacity constraint."""

    arc: int
    usable_bps: float
    rate_bps: Floats
    """By demand, at that moment."""


class Peaks:
    """A finder of each link's peak load over the planning period, for a choice of servers.

    Demands that the same sessions represent form a group. A group without sessions has constant
    demand.
    """

    def __init__(self, instance: Instance) -> None:
        scenario, none = instance.scenario, np.zeros(0)
        profile = scenario.profile or Profile(1, none, none, none.astype(int), None)
        wanted, session = instance.site, profile.site
        if profile.representation is not None:
            wanted = instance.rep * instance.origin + wanted
            session = profile.representation * instance.origin + session
        known, groups = np.unique(np.append(wanted, session), return_inverse=True)
        self._group, self._session = np.split(groups, [len(wanted)])
        lasts = (profile.end_s - profile.start_s) / profile.length_s
        self._mean = np.bincount(self._session, lasts, len(known))
        self._weight = np.divide(1, self._mean, out=np.zeros(len(known)), where=self._mean > 0)
        # At one time, sessions end before others start.
        times_s = np.append(profile.end_s, profile.start_s)
        order = np.argsort(times_s, kind="stable")
        self._events = np.tile(self._session, 2)[order]
        self._steps = np.repeat([-1.0, 1.0], len(session))[order]
        self._instance = instance
        self._usable_bps = scenario.topology.room_bps(scenario.max_link_utilization)

    def examine(self, server: Ints) -> tuple[float, list[Moment]]:
        """Return the highest utilization at any time, and each overloaded arc's worst moment."""
        instance, peak_bps, moments = self._instance, np.zeros(len(self._usable_bps)), []
        pair, steady = server * instance.origin + instance.site, self._mean == 0
        for arc, usable_bps in enumerate(self._usable_bps.tolist()):
            crossing = instance.crossings[:, [arc]].toarray().ravel()[pair]
            mean_bps = np.bincount(self._group, instance.rate_bps * crossing, len(steady))
            changes = (mean_bps * self._weight)[self._events] * self._steps
            load_bps = mean_bps[steady].sum() + np.cumsum(np.append(0, changes))
            worst = int(load_bps.argmax())
            peak_bps[arc] = load_bps[worst]
            if load_bps[worst] > usable_bps * (1 + SLACK):
                active = np.bincount(self._events[:worst], self._steps[:worst], len(steady))
                level = np.where(steady, 1, active * self._weight)[self._group]
                moments.append(Moment(arc, usable_bps, instance.rate_bps * level))
        return float(instance.scenario.topology.utilization(peak_bps).max()), moments
