"""The input of the `joint` planner, as arrays. Every cost is in inter-domain bit/s."""

from statistics import harmonic_mean
from typing import NamedTuple

import numpy as np

from telcocdn.model.arrays import Bools, Floats, Ints
from telcocdn.model.leases import Leases
from telcocdn.model.loads import SLACK
from telcocdn.model.routing import FixedRoutes, fixed_routes
from telcocdn.model.scenario import Scenario
from telcocdn.planners.joint.change import ChangeCosts, change_costs

NO_TENANT = -1
OVERLOAD_COST = 100.0
"""The cost of each bit/s above a link's utilization limit."""
PEAK_WEIGHT = 10
"""The busiest link or processor counts this many times over."""
CALM_CORES = 0.25
"""Past this utilization, the day's peak may fill a site's transcoding queue."""


class Problem(NamedTuple):
    """A scenario's demand, sizes, capacities and costs, as arrays for compiled code."""

    demand_bps: Floats
    """Indexed by representation and site, as is every placement in this package."""
    first: Ints
    """A video's representations are `first[video]` up to `first[video + 1]`."""
    master: Ints
    size_bytes: Floats
    master_ratio: Floats
    """The master's bitrate over the representation's."""
    cores_per_bps: Floats
    """Infinite for what may not be transcoded."""
    change: ChangeCosts
    storage_bytes: Floats
    lease_bytes: Floats
    """By tenant."""
    tenant: Ints
    """By representation, or `NO_TENANT`."""
    cores: Floats
    tail: Ints
    head: Ints
    usable_bps: Floats
    """The room that background traffic leaves below the limit on utilization."""
    is_ingress: Bools
    link_cost: float
    """For each bit/s on a link inside the ISP."""
    bps_per_core: float
    """What a core typically transcodes. That traffic costs as if it crossed one link."""
    fixed: FixedRoutes
    background_bps: Floats
    """By arc. It adds to the utilizations that are balanced."""

    @classmethod
    def of(cls, scenario: Scenario, internal_cost: float) -> "Problem":
        catalog, topology, arcs = scenario.catalog, scenario.topology, scenario.topology.arcs
        allowed = catalog.cpu_s <= scenario.max_transcode_latency_s
        work = np.where(allowed, catalog.cpu_s / catalog.segment_s / catalog.bitrate_bps, np.inf)
        wanted = scenario.demand_bps.sum(axis=0)[allowed]
        busy = float(wanted @ work[allowed])
        owner, limit_bytes = Leases.of(scenario)
        return cls(
            np.array(scenario.demand_bps.T, dtype=float, order="C"),
            np.searchsorted(catalog.video, np.arange(len(catalog.videos) + 1)),
            catalog.master.copy(),
            catalog.size_bytes.copy(),
            catalog.bitrate_bps[catalog.master] / catalog.bitrate_bps,
            work,
            change_costs(scenario, internal_cost),
            np.array([site.storage_bytes for site in topology.sites], dtype=float),
            limit_bytes[:-1],
            np.where(owner < len(scenario.tenants), owner, NO_TENANT),
            np.array([site.cores * scenario.max_cpu_utilization for site in topology.sites], float),
            arcs.tail.copy(),
            arcs.head.copy(),
            topology.room_bps(scenario.max_link_utilization),
            arcs.is_ingress.copy(),
            float(internal_cost),
            float(wanted.sum() / busy if busy else catalog.bitrate_bps.mean()),
            fixed_routes(topology, scenario.routing),
            np.minimum(topology.background_bps, arcs.capacity_bps * scenario.max_link_utilization),
        )


def capacities(problem: Problem) -> Floats:
    """Return each site's storage, each site's cores, the arcs and the leases."""
    kinds = problem.storage_bytes, problem.cores, problem.usable_bps, problem.lease_bytes
    return np.concatenate(kinds)


def full_arcs(problem: Problem) -> Bools:
    """Mark the arcs on which background traffic leaves no room."""
    return problem.usable_bps < SLACK * problem.background_bps


def pool_bytes(problem: Problem) -> float:
    """Return the most that all sites together can hold."""
    leased = np.inf if (problem.tenant == NO_TENANT).any() else problem.lease_bytes.sum()
    return float(min(problem.storage_bytes.sum(), leased))


def excess_bytes(problem: Problem, stored: Bools, grace: float) -> Floats:
    """Return by how much a placement passes each site's storage, and then each lease."""
    held = np.bincount(
        problem.tenant - NO_TENANT,
        problem.size_bytes * stored.sum(axis=1),
        len(problem.lease_bytes) + 1,
    )
    limits = np.append(problem.storage_bytes, problem.lease_bytes) * (1 + grace)
    used: Floats = np.append(problem.size_bytes @ stored, held[1:]).astype(float)
    return np.subtract(used, limits, out=used)


def peak_cost(unit_cost: float, capacity: Floats) -> float:
    """Return the cost of the highest utilization among some links or processors, at 100%.

    The harmonic mean keeps one thin link from outweighing the inter-domain traffic.
    """
    typical: float = harmonic_mean(capacity[capacity > 0].tolist() or [0.0])
    return PEAK_WEIGHT * unit_cost * typical
