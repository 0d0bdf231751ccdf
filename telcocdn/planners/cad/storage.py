"""CAD's placement step: each site stores the representations that are worth most to it."""

from collections.abc import Iterator

import numpy as np

from telcocdn.model.arrays import Bools, Floats, Ints
from telcocdn.model.catalog import Catalog
from telcocdn.model.leases import Room
from telcocdn.model.scenario import Scenario


def _effort_s(catalog: Catalog) -> Floats:
    """Return the paper's cpu(r), extended to representations that are never transcoded.

    With a cost of zero no master would be stored, and then nothing could be transcoded. So such a
    representation takes its ladder's highest cost or, where the ladder has none, the catalog's.
    """
    known = np.isfinite(catalog.cpu_s)
    highest = np.zeros(len(catalog.videos))
    np.maximum.at(highest, catalog.video[known], catalog.cpu_s[known])
    highest[highest == 0] = highest.max() or 1
    return np.where(known, catalog.cpu_s, highest[catalog.video])


def _value(scenario: Scenario) -> Floats:
    return scenario.demand_bps * _effort_s(scenario.catalog) / scenario.catalog.size_bytes


def rank_by_value(scenario: Scenario) -> Ints:
    """Return each site's representations by falling demand × cpu / size: the paper's V."""
    value = _value(scenario)
    everywhere = value.sum(axis=0)
    return np.array([np.lexsort((-everywhere, -here)) for here in value])


def fill_storage(scenario: Scenario, ranking: Ints) -> Bools:
    """Go down each site's ranking and store whatever still fits the site and its owner's lease."""
    sizes = scenario.catalog.size_bytes.tolist()
    free, unspent, owners = (each.tolist() for each in Room.of(scenario))
    stored = np.zeros(ranking.shape, dtype=bool)
    for site, rep in _turns(scenario, ranking):
        if sizes[rep] <= free[site] and sizes[rep] <= unspent[owners[rep]]:
            stored[site, rep] = True
            free[site] -= sizes[rep]
            unspent[owners[rep]] -= sizes[rep]
    return stored


def _turns(scenario: Scenario, ranking: Ints) -> Iterator[tuple[int, int]]:
    """Return (site, representation) pairs in the order in which they are offered storage.

    With tenants, sites compete for each lease, so the order is by value across the whole network.
    """
    if not scenario.tenants:
        return ((site, rep) for site, order in enumerate(ranking) for rep in order.tolist())
    values = np.take_along_axis(_value(scenario), ranking, axis=1)
    rank, site = np.divmod(np.argsort(-values.T, axis=None, kind="stable"), len(ranking))
    return zip(site.tolist(), ranking[site, rank].tolist(), strict=True)
