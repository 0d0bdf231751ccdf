"""A scenario or a plan in a few lines."""

import numpy as np

from telcocdn.model.loads import compute_loads
from telcocdn.model.plan import NOWHERE, Plan
from telcocdn.model.scenario import Scenario
from telcocdn.model.units import RATE, SIZE
from telcocdn.report.tables import percent, print_table


def describe_scenario(scenario: Scenario) -> str:
    topology, catalog = scenario.topology, scenario.catalog
    return (
        f"{len(topology.sites)} sites, {len(topology.links)} links, "
        f"{len(topology.ingress)} ingress; {len(catalog.videos):,} videos in {len(catalog):,} "
        f"representations ({SIZE.rounded(catalog.size_bytes.sum())}); "
        f"{RATE.rounded(scenario.demand_bps.sum())} of demand"
    )


def print_plan(scenario: Scenario, plan: Plan) -> None:
    topology, ways = scenario.topology, plan.ways
    loads, demand = compute_loads(scenario, plan), scenario.demand_bps.sum()
    print(f"Plan by {plan.planner or 'an unnamed planner'} for {describe_scenario(scenario)}")

    def count(site: int, transcoded: bool) -> str:
        rows = (ways.site == site) & ((ways.transcode_at != NOWHERE) == transcoded)
        rows &= transcoded | (ways.source != topology.origin)
        return str(len(np.unique(ways.representation[rows])))

    rows = [
        [
            site.name,
            str(plan.stored[number].sum()),
            count(number, transcoded=False),
            count(number, transcoded=True),
            f"{SIZE.rounded(loads.stored_bytes[number])} of {SIZE.rounded(site.storage_bytes)}",
            f"{loads.cores[number]:.2f} of {site.cores:g}",
            RATE.rounded(loads.traffic_bps[topology.origin, number]),
        ]
        for number, site in enumerate(topology.sites)
    ]
    print_table(["Site", "Stored", "Peer", "Transcoded", "Storage", "Cores", "From origin"], rows)

    served = (f"{source} {percent(bps, demand)}" for source, bps in loads.bps_by_source.items())
    split = sum(len(paths) > 1 for paths in plan.routes.values())
    print(f"Demand served   {', '.join(served)}")
    print(f"Inter-domain    {RATE.rounded(loads.interdomain_bps)}")
    print(f"Fill            {SIZE.rounded(loads.stored_bytes.sum())}")
    print(f"MLU             {percent(loads.mlu)}")
    print(f"Routes          {len(plan.routes)}, of which {split} use several paths")
    if any(plan.lru_bytes.values()):
        print(
            f"{SIZE.rounded(sum(plan.lru_bytes.values()))} of storage caches on demand. The "
            "figures above count no hits in it; `telcocdn emulate` measures them."
        )


def overload_warnings(scenario: Scenario, plan: Plan) -> list[str]:
    names = scenario.topology.names
    return [
        f"the link from {names[tail]} to {names[head]} is overloaded, at {percent(utilization)}"
        for (tail, head), utilization in compute_loads(scenario, plan).overloaded.items()
    ]
