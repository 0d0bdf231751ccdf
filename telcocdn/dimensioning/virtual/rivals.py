"""Baselines for virtual caches: the exhaustive optimum, and a virtual CDN of whole machines."""

import numpy as np

from telcocdn.model.arrays import Bools, Floats
from telcocdn.planners.vcache.costs import Bill, Costs

MAX_SITES, MAX_PLACEMENTS = 18, 2 * 10**9
"""Placements are 2 to the power of the sites, for each representation."""

_AT_ONCE = 2**22


def _all_sets(costs: Costs) -> tuple[Bools, Floats]:
    """Return every subset of the sites, and each site's lowest delivery price under it."""
    sites = costs.requests.shape[1]
    sets, nearest = np.zeros((1, sites), bool), costs.delivery[-1:]
    for site in range(sites):
        sets = np.vstack([sets, sets | (np.arange(sites) == site)])
        nearest = np.vstack([nearest, np.minimum(nearest, costs.delivery[site])])
    return sets, nearest


def cheapest(costs: Costs) -> Bools | None:
    """Try every placement of each representation. Return None if they are too many."""
    reps, sites = costs.requests.shape
    if sites > MAX_SITES or reps * 2**sites > MAX_PLACEMENTS:
        return None
    sets, nearest = _all_sets(costs)
    prices = np.hstack([sets, nearest * costs.restriction]).T
    amounts = np.hstack([costs.first_delivery() + costs.holding, costs.requests])
    parts = np.array_split(amounts, 1 + reps * len(sets) // _AT_ONCE)
    best: Bools = sets[np.concatenate([(part @ prices).argmin(axis=1) for part in parts])]
    return best


def whole_machines(costs: Costs) -> tuple[Bools, Bill]:
    """Return the best sites for machines that are loaded in advance with all that is watched.

    Past `MAX_SITES`, sites are added and dropped one at a time while that pays.
    """
    sites, size_bytes = costs.requests.shape[1], costs.size_bytes @ costs.requests.any(axis=1)
    wanted = costs.size_bytes @ costs.requests * costs.restriction

    def bills(sets: Bools, nearest: Floats) -> Floats:
        network = nearest @ wanted + size_bytes * (sets @ costs.delivery[-1])
        return np.column_stack([network, size_bytes * costs.holding * sets.sum(axis=1)])

    def nearest_of(chosen: Bools) -> Floats:
        least: Floats = costs.delivery[np.append(chosen, True)].min(axis=0)
        return least

    if sites <= MAX_SITES:
        sets, nearest = _all_sets(costs)
        table = bills(sets, nearest)
        best = int(table.sum(axis=1).argmin())
    else:
        sets, best = np.zeros((2, sites), bool), 1
        while best:
            sets = np.vstack([sets[best], sets[best] ^ np.eye(sites, dtype=bool)])
            table = bills(sets, np.array([*map(nearest_of, sets)]))
            best = int(table.sum(axis=1).argmin())
    return sets[best], Bill(*table[best].tolist())
