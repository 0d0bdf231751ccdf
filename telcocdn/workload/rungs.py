"""Demand moved from the rungs that sessions start with to those that adaptive viewers fetch."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from telcocdn.model.arrays import Floats, Ints
from telcocdn.model.catalog import Catalog
from telcocdn.model.scenario import Fetched, Scenario

_RUNG_STREAM = 9


class Ladders(NamedTuple):
    """Each representation's ladder. One that is in none, such as sound, is a ladder by itself."""

    order: Ints
    """The representations, ladder by ladder and lowest bitrate first."""
    first: Ints
    """By representation, where its ladder starts in that order."""
    rungs: Ints
    rung: Ints

    @classmethod
    def of(cls, catalog: Catalog) -> "Ladders":
        ladder = np.where(catalog.in_ladder, catalog.master, np.arange(len(catalog)))
        order = np.lexsort((catalog.bitrate_bps, ladder))
        first = np.searchsorted(ladder[order], ladder)
        return cls(order, first, np.bincount(ladder)[ladder], np.argsort(order) - first)

    def bitrates_bps(self, catalog: Catalog) -> Floats:
        """Return each representation's bitrate as `Fetched` has it."""
        return np.where(self.rung == self.rungs - 1, np.inf, catalog.bitrate_bps)


def rung_shares(catalog: Catalog, fetched: Fetched) -> Floats:
    """Return each representation's share of its ladder, by site.

    A bitrate that was fetched counts for the highest rung that does not exceed it.
    """
    ladders, rates = Ladders.of(catalog), catalog.bitrate_bps
    below = np.pad(np.cumsum(fetched.shares, axis=1), ((0, 0), (1, 0)))
    is_top = ladders.rung == ladders.rungs - 1
    above = rates[ladders.order[ladders.first + ladders.rung + ~is_top]]
    since = np.searchsorted(fetched.bitrates_bps, rates) * (ladders.rung > 0)
    until = np.where(is_top, -1, np.searchsorted(fetched.bitrates_bps, above))
    shares: Floats = below[:, until] - below[:, since]
    return shares


def as_fetched(catalog: Catalog, viewers: Floats, fetched: Fetched | None) -> Floats:
    """Divide each video's viewers, which are by site and representation, among its rungs anew."""
    if fetched is None:
        return viewers
    first = Ladders.of(catalog).first
    totals = np.array([np.bincount(first, each, len(first)) for each in viewers])
    moved: Floats = totals[:, first] * rung_shares(catalog, fetched)
    return moved


def with_fetched(told: Scenario, fetched: Fetched | None) -> Scenario:
    """Return what a planner is told, with its demand at the rungs that viewers fetch."""
    if fetched is None:
        return told
    catalog, profile = told.catalog, told.profile
    viewers = as_fetched(catalog, told.demand_bps / catalog.bitrate_bps, fetched)
    if profile and profile.representation is not None:
        reps = _redrawn(told, fetched, profile.site, profile.representation)
        profile = profile._replace(representation=reps)
        viewers = np.zeros_like(viewers)
        watched = (profile.end_s - profile.start_s) / profile.length_s
        np.add.at(viewers, (profile.site, reps), watched)
    return replace(told, demand_bps=viewers * catalog.bitrate_bps, profile=profile, fetched=fetched)


def _redrawn(told: Scenario, fetched: Fetched, sites: Ints, reps: Ints) -> Ints:
    """Give each session one rung of its ladder, with the chance that its site fetches it."""
    ladders = Ladders.of(told.catalog)
    running = np.cumsum(rung_shares(told.catalog, fetched)[:, ladders.order])
    first = sites * len(told.catalog) + ladders.first[reps]
    chance = np.random.default_rng([told.seed, _RUNG_STREAM]).random(len(reps))
    rung = np.searchsorted(running, np.append(0, running)[first] + chance) - first
    drawn: Ints = ladders.order[ladders.first[reps] + np.clip(rung, 0, ladders.rungs[reps] - 1)]
    return drawn
