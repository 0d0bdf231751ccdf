"""Conversion of a plan to the JSON document of a plan file."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from telcocdn.formats.plan import PLAN_VERSION
from telcocdn.model.channels import Tree
from telcocdn.model.first_requests import first_requests_bps
from telcocdn.model.loads import compute_loads
from telcocdn.model.plan import NOWHERE, Plan, Prices
from telcocdn.model.scenario import Scenario
from telcocdn.model.units import SIZE, TIME
from telcocdn.progress import announced

BULK_WAYS = 1_000_000
"""A plan with more ways is written in the compact form."""


def _site_entry(scenario: Scenario, plan: Plan, site: int) -> dict[str, Any]:
    names, keys = scenario.topology.names, scenario.catalog.keys

    def nodes(source: int, worker: int) -> dict[str, Any]:
        made = {} if worker == NOWHERE else {"transcode_at": names[worker]}
        return {"from": names[source], **made}

    here = plan.ways.select(plan.ways.site == site)
    alone = np.bincount(here.representation)[here.representation] == 1
    whole = alone & (len(plan.ways.site) > BULK_WAYS)
    serve: dict[str, list[dict[str, Any]]] = {}
    for way in here.select(~whole):
        listed = nodes(way.source, way.transcode_at) | {"share": way.share}
        serve.setdefault(keys[way.representation], []).append(listed)
    bulk: dict[tuple[int, int], list[str]] = {}
    for way in here.select(whole):
        bulk.setdefault((way.source, way.transcode_at), []).append(keys[way.representation])
    stored = np.flatnonzero(plan.stored[site])
    optional = {
        "on_demand": [keys[rep] for rep in stored[~plan.pushed[site, stored]]],
        "bulk": [nodes(*way) | {"representations": reps} for way, reps in bulk.items()],
        "lru": plan.lru_bytes.get(site) and SIZE.exact(plan.lru_bytes[site]),
        "parent": site in plan.parents and names[plan.parents[site]],
        "prices": plan.prices and _price_list(names, plan.prices, site),
    }
    given = {key: value for key, value in optional.items() if value}
    return {"stored": [keys[rep] for rep in stored], "serve": serve, **given}


def _price_list(names: Sequence[str], prices: Prices, site: int) -> dict[str, Any]:
    by_sender = dict(zip(names, prices.link[:, site].tolist(), strict=True))
    del by_sender[names[site]]
    core = float(prices.core[site])
    return {"byte_from": by_sender, **({"core_second": core} if core < np.inf else {})}


def _tree_entry(names: Sequence[str], tree: Tree) -> dict[str, Any]:
    return {
        names[site]: {"from": names[parent]}
        | ({"room": SIZE.exact(tree.room_bytes[site])} if site in tree.room_bytes else {})
        for site, parent in tree.parents.items()
    }


def plan_document(scenario: Scenario, plan: Plan) -> dict[str, Any]:
    names, loads = scenario.topology.names, compute_loads(scenario, plan)
    bound_bps, optional = plan.lower_bound_bps, {}
    if bound_bps is not None:
        optional = {"lower_bound_bps": bound_bps, "gap_bps": loads.interdomain_bps - bound_bps}
    if first_bps := first_requests_bps(scenario, plan):
        optional["first_requests_bps"] = first_bps
    if trees := {name: _tree_entry(names, tree) for name, tree in plan.channels.items()}:
        entering_bps = loads.live_bps[scenario.topology.arcs.is_ingress]
        optional["live_interdomain_bps"] = float(entering_bps.sum())
    eviction = {"eviction": plan.eviction, "half_life": TIME.exact(plan.half_life_s)}
    sites = announced("Listing what each site does", range(scenario.topology.origin))
    return {
        "version": PLAN_VERSION,
        "planner": plan.planner,
        "cooperative": plan.cooperative,
        **({"holding_time": TIME.exact(plan.holding_s)} if plan.holding_s else {}),
        **({} if plan.eviction == Plan.eviction else eviction),
        **({"pool": plan.pool._asdict()} if plan.pool else {}),
        "sites": {names[site]: _site_entry(scenario, plan, site) for site in sites},
        **({"channels": trees} if trees else {}),
        "routes": [
            {
                "src": names[src],
                "dst": names[dst],
                "paths": [{"via": [names[n] for n in via], "share": share} for via, share in paths],
            }
            for (src, dst), paths in sorted(plan.routes.items())
        ],
        "metrics": {
            "interdomain_bps": loads.interdomain_bps,
            **optional,
            "mlu": loads.mlu,
            "bps_by_source": loads.bps_by_source,
            "overloaded": [
                {"from": names[tail], "to": names[head], "utilization": utilization}
                for (tail, head), utilization in loads.overloaded.items()
            ],
        },
        **({"figures": plain_figures(plan)} if plan.figures else {}),
    }


def plain_figures(plan: Plan) -> dict[str, float]:
    """Return the planner's figures as Python numbers, since JSON cannot encode NumPy's."""
    return {name: np.asarray(value).item() for name, value in plan.figures.items()}
