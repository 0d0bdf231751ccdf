"""Tenants' storage leases, and the per-site quotas into which a plan divides them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from telcocdn.model.arrays import Floats, Ints
from telcocdn.model.plan import Plan
from telcocdn.model.scenario import Scenario


class Leases(NamedTuple):
    """The owner of each representation, and how much storage each owner may use.

    Owners are numbered: the tenants in order, then the ISP, which owns all other videos.
    """

    owner: Ints
    """By representation."""
    limit_bytes: Floats
    """By owner, for all sites together. The ISP's is infinite, or zero if it has no videos."""

    @classmethod
    def of(cls, scenario: Scenario) -> "Leases":
        tenants, catalog = scenario.tenants, scenario.catalog
        by_video = np.full(len(catalog.videos), len(tenants))
        for number, tenant in enumerate(tenants):
            by_video[list(tenant.videos)] = number
        own = np.inf if (by_video == len(tenants)).any() else 0.0
        return cls(by_video[catalog.video], np.array([*(t.lease_bytes for t in tenants), own]))


def with_grace(limit_bytes: ArrayLike) -> Floats:
    """Return limits raised by under a byte, since fractional sizes do not add up exactly."""
    limits = np.asarray(limit_bytes, dtype=float)
    eased: Floats = limits + np.minimum(0.5, limits * 1e-9)
    return eased


class Room(NamedTuple):
    """The bytes still free in each site's storage and in each owner's lease."""

    free: Floats
    unspent: Floats
    owner: Ints

    @classmethod
    def of(cls, scenario: Scenario) -> "Room":
        owner, limits = Leases.of(scenario)
        storage = [site.storage_bytes for site in scenario.topology.sites]
        return cls(with_grace(storage), with_grace(limits), owner)

    @classmethod
    def unlimited(cls, reps: int, sites: int) -> "Room":
        return cls(np.full(sites, np.inf), np.full(1, np.inf), np.zeros(reps, np.int64))


def stored_by_owner(scenario: Scenario, plan: Plan) -> Floats:
    """Return the bytes of the planned copies, by site and owner."""
    (owner, limits), size = Leases.of(scenario), scenario.catalog.size_bytes
    return np.array(
        [np.bincount(owner[row], size[row], len(limits)) for row in plan.stored], dtype=float
    )


class Quotas(NamedTuple):
    """The storage that each owner may use at each site, in its LRU area and in total.

    The arrays are indexed by site and owner. A tenant's quotas add up to no more than its lease.
    """

    lru_bytes: Floats
    total_bytes: Floats

    @classmethod
    def of(cls, scenario: Scenario, plan: Plan) -> "Quotas":
        """Spread what the copies leave of each lease evenly over the LRU areas.

        The rest is leeway for the copies, whose real sizes may differ from the catalog's.
        """
        stored, (owner, limits) = stored_by_owner(scenario, plan)[:, :-1], Leases.of(scenario)
        sites = scenario.topology.sites
        areas = np.array([plan.lru_bytes.get(site, 0) for site in range(len(sites))], dtype=float)
        planned = stored.sum(axis=0)
        left = np.maximum(limits[:-1] - planned, 0)
        lru = np.outer(_evenly(float(left.sum()), areas), left / (left.sum() or 1))
        whole = with_grace(np.bincount(owner, scenario.catalog.size_bytes, len(limits))[:-1])
        lru = np.clip(whole - stored, 0, lru)
        stretched = stored * ((limits[:-1] - lru.sum(axis=0)) / np.maximum(planned, 1e-300))
        own_lru = np.maximum(areas - lru.sum(axis=1), 0) * (limits[-1] > 0)
        return cls(
            np.column_stack([lru, own_lru]),
            np.column_stack([lru + stretched, np.full(len(sites), np.inf)]),
        )


def _evenly(total: float, room: Floats) -> Floats:
    """Split a total into equal parts, each capped at its `room`; the excess goes to the others."""
    rising = np.sort(room)
    levels = (total - np.cumsum(rising) + rising) / np.arange(len(room), 0, -1)
    parts: Floats = np.minimum(room, levels.max())
    return parts


def viewers_lru(scenario: Scenario, room_bytes: Floats) -> dict[int, float]:
    """Return the size of each site's LRU area.

    With tenants, a site without viewers gets none, so that no lease is spent on an empty area.
    """
    watching = scenario.demand_bps.any(axis=1)
    if scenario.tenants and watching.any():
        room_bytes = room_bytes * watching
    return {site: size for site, size in enumerate(room_bytes.tolist()) if size > 0}
