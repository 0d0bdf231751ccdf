"""Routes from the origin that leave room on every ingress link for what no forecast shows."""

import numpy as np

from telcocdn.model.plan import Routes, WeightedPath
from telcocdn.model.scenario import Scenario

_CALM = 0.8


def spread_over_ingress(scenario: Scenario, most_extra_links: float) -> Routes:
    """Move sites off the ingress links that would fill if all the demand came from the origin.

    That is about what empty caches take at the day's peak. The sites with the shortest detours
    move first, and none takes one of more than that many links.
    """
    topology, demand_bps = scenario.topology, scenario.demand_bps.sum(axis=1)
    origin, entries = topology.origin, [link.b for link in topology.ingress]
    usable_bps = (
        scenario.max_link_utilization * topology.arcs.capacity_bps[topology.arcs.is_ingress]
    )
    background_bps = topology.background_bps[topology.arcs.is_ingress]
    calm_bps = (_CALM * usable_bps - background_bps).min()
    if scenario.routing.from_origin != "planned" or demand_bps.sum() <= calm_bps:
        return {}
    paths = [[topology.shortest_path(entry, site) for entry in entries] for site in range(origin)]
    extra = np.array([[len(via) for via in row] for row in paths], dtype=float)
    extra -= extra.min(axis=1, keepdims=True)
    usual = np.array([entries.index(topology.shortest_path(origin, at)[1]) for at in range(origin)])
    taken = usual.copy()
    for _ in range(origin):
        video_bps = np.bincount(taken, demand_bps, len(entries))
        load_bps = video_bps + background_bps
        busiest = np.argmax(used := (video_bps > 0) * load_bps / usable_bps)
        after = (load_bps + demand_bps[:, None]) / usable_bps
        helps = ((taken == busiest) & (demand_bps > 0))[:, None] & (after < used[busiest])
        moves = np.argwhere(helps & (extra <= most_extra_links)).tolist()
        if used[busiest] <= _CALM or not moves:
            break
        site, entry = min(moves, key=lambda move: (extra[*move], after[*move]))
        taken[site] = entry
    return {
        (origin, site): (WeightedPath((origin, *paths[site][taken[site]]), 1.0),)
        for site in np.flatnonzero(taken != usual).tolist()
    }
