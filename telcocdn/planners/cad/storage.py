"""CAD's initialisation: each site stores what is worth most to it."""

import numpy as np

from telcocdn.model.arrays import Bools, Floats, Ints
from telcocdn.model.catalog import Catalog
from telcocdn.model.scenario import Scenario


def _effort_s(catalog: Catalog) -> Floats:
    """Return the paper's cpu(r), extended to what is never transcoded.

    With a cost of zero no master would be stored, and then nothing could be created. So it takes
    its ladder's highest cost or, where the ladder has none, the catalog's.
    """
    known = np.isfinite(catalog.cpu_s)
    highest = np.zeros(len(catalog.videos))
    np.maximum.at(highest, catalog.video[known], catalog.cpu_s[known])
    highest[highest == 0] = highest.max() or 1
    return np.where(known, catalog.cpu_s, highest[catalog.video])


def rank_by_value(scenario: Scenario) -> Ints:
    """Return each site's representations by falling demand × cpu / size: the paper's V."""
    value = scenario.demand_bps * _effort_s(scenario.catalog) / scenario.catalog.size_bytes
    everywhere = value.sum(axis=0)
    return np.array([np.lexsort((-everywhere, -here)) for here in value])


def fill_storage(scenario: Scenario, ranking: Ints) -> Bools:
    """Go down each site's ranking and store whatever still fits."""
    sizes = scenario.catalog.size_bytes.tolist()
    stored = np.zeros(ranking.shape, dtype=bool)
    for number, site in enumerate(scenario.topology.sites):
        # Fractional sizes do not add up exactly; less than a byte of grace absorbs that.
        free = site.storage_bytes + min(0.5, site.storage_bytes * 1e-9)
        for rep in ranking[number].tolist():
            if sizes[rep] <= free:
                stored[number, rep] = True
                free -= sizes[rep]
    return stored
