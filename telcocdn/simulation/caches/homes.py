"""The homes of a pool's segments, which all sites work out by the same hash."""

import numpy as np

from telcocdn.jit import compiled, lean
from telcocdn.model.arrays import Floats, Ints
from telcocdn.model.delivery import home_score, name_seed
from telcocdn.model.plan import Plan
from telcocdn.model.scenario import Scenario
from telcocdn.simulation.segments import Segments

_home_score = lean(home_score)


def page_homes(scenario: Scenario, plan: Plan, segments: Segments) -> Ints:
    """Return each page's home, which is the same for all representations of a video.

    A plan that is no pool, or has no storage, has none.
    """
    weights = np.array([plan.lru_bytes.get(site, 0) for site in range(len(plan.stored))], float)
    if not (plan.pool and weights.any()):
        return np.zeros(0, np.int64)
    catalog = scenario.catalog
    videos = np.array([name_seed(video.name) for video in catalog.videos])[catalog.video]
    sites = np.array([name_seed(site.name) for site in scenario.topology.sites])
    first_page = segments.first_key >> segments.page_bits
    return _homes(sites, weights, videos, np.append(first_page, segments.pages))


@compiled
def _homes(sites: Ints, weights: Floats, videos: Ints, first_page: Ints) -> Ints:
    homes = np.zeros(first_page[-1], np.int64)
    for rep in range(len(videos)):
        for page in range(first_page[rep], first_page[rep + 1]):
            stripe, best = page - first_page[rep], 0.0
            if (
                rep
                and videos[rep] == videos[rep - 1]
                and first_page[rep - 1] + stripe < first_page[rep]
            ):
                homes[page] = homes[first_page[rep - 1] + stripe]
                continue
            for site in range(len(sites)):
                score = _home_score(sites[site], weights[site], videos[rep], stripe)
                if score > best:
                    homes[page], best = site, score
    return homes
