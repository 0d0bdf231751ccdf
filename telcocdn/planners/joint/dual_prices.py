"""Dual prices on storage, processors and links, which rise with load, and the cheapest paths.

This is the exponential method of multipliers. A resource's price is its multiplier when it is
exactly full, and after each pass over the videos the multiplier moves to the price.
"""

import math
from typing import NamedTuple

import numpy as np

from telcocdn.jit import compiled, lean
from telcocdn.model.arrays import Floats, Ints, Records
from telcocdn.planners.joint.problem import (
    CALM_CORES,
    OVERLOAD_COST,
    Problem,
    capacities,
    full_arcs,
    pool_bytes,
)

STEEPNESS = 5.0

_FIELDS = "capacity load background multiplier floor ceiling flat base peak price quoted"
_REQUOTE = 0.03


class DualPrices(NamedTuple):
    """The current load and price of every resource, and the cheapest paths at those prices."""

    resources: Records
    """Each site's storage, each site's cores, the arcs, and the tenants' leases."""
    distance: Floats
    """By node and site, the price of a bit/s from the one to the other."""
    onward: Ints
    """By node and site, the first arc of the cheapest path. Fixed routes do not follow it."""
    first_lease: int

    @classmethod
    def open(cls, problem: Problem, per_byte: float, per_core: float) -> "DualPrices":
        sites = len(problem.cores)
        capacity, pairs = capacities(problem), (sites + 1, sites)
        resources = np.zeros(len(capacity), [(f, "f8") for f in _FIELDS.split()])
        duals = cls(resources, np.zeros(pairs), np.zeros(pairs, int), 2 * sites + len(problem.tail))
        storage, cores, arcs = duals.by_kind()
        resources["capacity"] = np.where(capacity > 0, capacity, 1)
        resources["ceiling"], resources["peak"] = np.inf, 1
        arcs["ceiling"], arcs["flat"] = OVERLOAD_COST, problem.is_ingress
        arcs["base"], cores["base"] = problem.link_cost, problem.link_cost * problem.bps_per_core
        arcs["background"], cores["floor"] = problem.background_bps, 1e-4 * problem.bps_per_core
        # A full link stays dear while no video takes it, or the caches would be sent over it.
        arcs["floor"] = np.where(full_arcs(problem), OVERLOAD_COST, 1e-4)
        typical = max(problem.demand_bps.sum(), 1) / problem.size_bytes.sum()
        leases, low = resources[duals.first_lease :], 1e-3 * problem.link_cost * typical
        storage["floor"] = leases["floor"] = 1e-6 * problem.link_cost * typical
        storage["multiplier"] = leases["multiplier"] = low
        scarce = leases if pool_bytes(problem) < problem.storage_bytes.sum() else storage
        scarce["multiplier"] = max(per_byte, low)
        cores["multiplier"], arcs["multiplier"] = max(per_core, cores["floor"][0]), arcs["floor"]
        resources["price"] = resources["flat"] + resources["base"] + resources["multiplier"]
        find_paths(problem, duals)
        return duals

    @classmethod
    def at_prices(cls, problem: Problem, multipliers: Floats, base: bool = True) -> "DualPrices":
        """Return fixed prices for these multipliers. `base` adds the resources' base costs."""
        duals = cls.open(problem, 0.0, 0.0)
        resources = duals.resources
        resources["multiplier"] = multipliers
        resources["price"] = resources["flat"] + resources["base"] * base + multipliers
        find_paths(problem, duals)
        return duals

    def by_kind(self) -> list[Records]:
        """Return views of the storage, the cores and the arcs."""
        sites = self.distance.shape[1]
        return np.split(self.resources[: self.first_lease], [sites, 2 * sites])


def utilization(resources: Records) -> Floats:
    """Return the part of each resource's limit that video and background traffic take together."""
    background = resources["background"]
    used: Floats = (resources["load"] + background) / (resources["capacity"] + background)
    return used


def adjust(problem: Problem, duals: DualPrices) -> None:
    """Raise the multipliers of what is overloaded, and lower the others."""
    resources, (_, cores, arcs) = duals.resources, duals.by_kind()
    used = resources["load"] / resources["capacity"]
    moved = resources["multiplier"] * np.exp(np.clip(STEEPNESS * (used - 1), -0.7, 1.5))
    resources["multiplier"] = np.clip(moved, resources["floor"], resources["ceiling"])
    for kind, rows in (cores, slice(None)), (arcs, problem.is_ingress), (arcs, ~problem.is_ingress):
        busiest = utilization(kind)[rows].max(initial=CALM_CORES if kind is cores else 1e-9)
        kind["peak"][rows] = np.sqrt(kind["peak"][rows] * busiest)
    reprice(problem, duals)


@lean
def price_at(resources: Records, number: int, load: float) -> float:
    """Return a resource's price at a given load.

    The cubic term approximates the cost of the peak utilization, which has no smooth price.
    """
    resource = resources[number]
    used = load / resource.capacity
    scarcity = resource.multiplier * math.exp(min(STEEPNESS * (used - 1), 30.0))
    total = (load + resource.background) / (resource.capacity + resource.background)
    of_peak = min(max(total, 0.0) / resource.peak, 2.0)
    crowding = 1 + 3 * (of_peak * of_peak * of_peak)
    price: float = resource.flat + resource.base * crowding + min(scarcity, resource.ceiling)
    return price


@compiled
def reprice(problem: Problem, duals: DualPrices) -> None:
    for number in range(len(duals.resources)):
        resource = duals.resources[number]
        resource.price = price_at(duals.resources, number, resource.load)
    find_paths(problem, duals)


@lean
def shift_load(problem: Problem, duals: DualPrices, change: Floats, step: float) -> None:
    """Add `step * change` to the loads. Paths follow once a link's price has moved enough."""
    stale = False
    for number in range(len(change)):
        if change[number]:
            resource = duals.resources[number]
            resource.load += step * change[number]
            resource.price = price_at(duals.resources, number, resource.load)
            if resource.quoted and abs(resource.price / resource.quoted - 1) > _REQUOTE:
                stale = True
    if stale:
        find_paths(problem, duals)


@compiled
def find_paths(problem: Problem, duals: DualPrices) -> None:
    """Price the way from every node to every site: its fixed route, or else the cheapest path."""
    fixed, sites = problem.fixed, len(problem.cores)
    for arc in range(len(problem.tail)):
        link = duals.resources[2 * sites + arc]
        link.quoted = link.price
    if not fixed.senders.all():
        _find_cheapest(problem, duals)
    for node in range(sites + 1):
        for site in range(sites if fixed.senders[node] else 0):
            pair, price = node * sites + site, 0.0
            for at in range(fixed.first[pair], fixed.first[pair + 1]):
                price += fixed.share[at] * duals.resources[2 * sites + fixed.arc[at]].price
            duals.distance[node, site] = price


@compiled
def _find_cheapest(problem: Problem, duals: DualPrices) -> None:
    """Bellman and Ford's algorithm, for all receiving sites at once."""
    distance, onward, sites = duals.distance, duals.onward, len(problem.cores)
    distance[:] = np.inf
    for site in range(sites):
        distance[site, site] = 0
    arcs, turn, latest = len(problem.tail), 0, 0
    changed_at = np.zeros(sites + 1, np.int64)
    while turn <= latest + arcs:
        for arc in range(arcs):
            turn += 1
            tail, head = problem.tail[arc], problem.head[arc]
            if changed_at[head] < turn - arcs:
                continue
            price, shorter = duals.resources[2 * sites + arc].price, 0
            for site in range(sites):
                offer = distance[head, site] + price
                if offer < distance[tail, site]:
                    distance[tail, site], onward[tail, site] = offer, arc
                    shorter += 1
            if shorter:
                changed_at[tail] = latest = turn
