"""Short text summaries of a scenario, a topology or a plan, for the terminal."""

import numpy as np

from telcocdn.model.arrays import Bools
from telcocdn.model.channels import Tree
from telcocdn.model.first_requests import first_requests_bps
from telcocdn.model.leases import stored_by_owner
from telcocdn.model.loads import compute_loads
from telcocdn.model.plan import NOWHERE, Plan
from telcocdn.model.scenario import Scenario
from telcocdn.model.topology import Topology
from telcocdn.model.units import RATE, SIZE, TIME, Dimension
from telcocdn.report.tables import percent, print_table


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def describe_scenario(scenario: Scenario) -> str:
    topology, catalog = scenario.topology, scenario.catalog
    return (
        f"{_counted(len(topology.sites), 'site')}, {_counted(len(topology.links), 'link')}, "
        f"{len(topology.ingress)} ingress; {_counted(len(catalog.videos), 'video')} in "
        f"{_counted(len(catalog), 'representation')} ({SIZE.rounded(catalog.size_bytes.sum())}); "
        f"{RATE.rounded(scenario.demand_bps.sum())} of demand"
        + f" and {_background_rate(topology)} of background traffic" * bool(topology.background)
        + f"; {_counted(len(scenario.channels), 'live channel')}" * bool(scenario.channels)
    )


def _background_rate(topology: Topology) -> str:
    return RATE.rounded(sum(flow.rate_bps for flow in topology.background))


def _background_mlu(topology: Topology) -> str:
    return percent(topology.utilization()[~topology.arcs.is_ingress].max(initial=0))


def print_topology(topology: Topology) -> None:
    def spread(values: list[float], kind: Dimension) -> str:
        low, high = (kind.rounded(pick(values, default=0)) for pick in (min, max))
        return low if low == high else f"{low} to {high}"

    links, caches = topology.links, [site for site in topology.sites if site.storage_bytes]
    transit = sum(site.transit for site in topology.sites)
    rates, delays_s = [link.capacity_bps for link in links], [link.delay_s for link in links]
    entries = (f"{topology.names[e.b]} ({RATE.rounded(e.capacity_bps)})" for e in topology.ingress)
    lines = {
        "Sites": f"{len(topology.sites):,}"
        + f", of which {transit:,} only forward" * bool(transit),
        "Links": f"{len(links):,}",
        "Capacity": links and spread(rates, RATE),
        "Delay": links and spread(delays_s, TIME),
        "Ingress": "; ".join(entries),
        "Storage": f"{spread([site.storage_bytes for site in caches], SIZE)} "
        f"at {_counted(len(caches), 'site')}",
    }
    if topology.background:
        lines["Traffic"] = (
            f"{_background_rate(topology)} of background in "
            f"{_counted(len(topology.background), 'flow')}; MLU {_background_mlu(topology)}"
        )
    for name, text in lines.items():
        print(f"{name:10}{text or '-'}")


def print_plan(scenario: Scenario, plan: Plan, previous: Plan | None = None) -> None:
    topology, ways = scenario.topology, plan.ways
    loads, demand = compute_loads(scenario, plan), scenario.demand_bps.sum()
    print(f"Plan by {plan.planner or 'an unnamed planner'} for {describe_scenario(scenario)}")

    def count(rows: Bools) -> list[str]:
        """Return for each site how many representations these ways are for."""
        served = np.zeros(plan.stored.shape, bool)
        served[ways.site[rows], ways.representation[rows]] = True
        return [*map(str, served.sum(axis=1))]

    made = ways.transcode_at != NOWHERE
    from_peers, transcoded = count(~made & (ways.source != topology.origin)), count(made)
    rows = [
        [
            site.name,
            str(plan.stored[number].sum()),
            from_peers[number],
            transcoded[number],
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
    if plan.lower_bound_bps is not None:
        gap_bps = max(loads.interdomain_bps - plan.lower_bound_bps, 0)
        print(
            f"Lower bound     {RATE.rounded(plan.lower_bound_bps)}; the gap is "
            f"{RATE.rounded(gap_bps)}, {percent(gap_bps, demand)} of the demand"
        )
    print(f"Fill            {_fill(scenario, plan, previous)}")
    if first_bps := first_requests_bps(scenario, plan):
        print(f"First requests  {RATE.rounded(first_bps)} more, while copies on demand are empty")
    alone = f"; {_background_mlu(topology)} without video" * bool(topology.background)
    print(f"MLU             {percent(loads.mlu)}{alone}")
    print(f"Routes          {len(plan.routes)}, {split} with several paths")
    for tenant, held in zip(scenario.tenants, stored_by_owner(scenario, plan).T, strict=False):
        lease = SIZE.rounded(tenant.lease_bytes)
        print(f"Tenant          {tenant.name} stores {SIZE.rounded(held.sum())} of {lease}")
    for channel in scenario.channels:
        print(f"Channel         {channel.name} {_tree(topology, plan.channels.get(channel.name))}")
    if scenario.channels:
        entering_bps = loads.live_bps[topology.arcs.is_ingress].sum()
        print(
            f"Live            {RATE.rounded(entering_bps)} more from the origin, and "
            f"{SIZE.rounded(loads.live_bytes.sum())} more of storage"
        )
    if plan.pool:
        print(
            f"Pool            evicts by {plan.eviction}, with a front of {percent(plan.pool.front)}"
        )
    if plan.figures:
        figures = (f"{name} {value:,.7g}" for name, value in plan.figures.items())
        print(f"Planner         {', '.join(figures)}")
    if any(plan.lru_bytes.values()):
        print(
            f"{SIZE.rounded(sum(plan.lru_bytes.values()))} of storage caches on demand. The "
            "figures above count no hits in it; `telcocdn simulate` measures them."
        )


def _tree(topology: Topology, tree: Tree | None) -> str:
    if not (tree and tree.room_bytes):
        return "has room at no site, so each viewer takes it from the origin"
    roots = [topology.names[site] for site in tree.parents if not tree.upstream(site)]
    return (
        f"enters at {', '.join(roots)} and is held at {_counted(len(tree.room_bytes), 'site')}, "
        f"{_counted(1 + len(tree.upstream(tree.downwards[-1])), 'level')} deep"
    )


def _fill(scenario: Scenario, plan: Plan, previous: Plan | None) -> str:
    """Describe the bytes needed to fill a plan's copies.

    The previous plan's copies on demand count as empty, since a plan does not say what they hold.
    """
    size, had = scenario.catalog.size_bytes, previous.pushed if previous else ~plan.stored
    copies = (plan.pushed & ~had).sum(axis=0)
    inside = had.any(axis=0) & bool(previous)
    fetched = np.where(inside, 0, np.minimum(copies, 1) if plan.cooperative else copies)
    others = {
        "from peers": (copies - fetched) @ size,
        "on demand": (plan.stored & ~plan.pushed).sum(axis=0) @ size,
    }
    more = [f"{SIZE.rounded(amount)} {how}" for how, amount in others.items() if amount]
    return SIZE.rounded(float(fetched @ size)) + (
        f" from the origin, {', '.join(more)}" if more else ""
    )


def overload_warnings(scenario: Scenario, plan: Plan) -> list[str]:
    names, limit = scenario.topology.names, scenario.max_link_utilization
    background = dict(
        zip(scenario.topology.arcs.index, scenario.topology.utilization().tolist(), strict=True)
    )
    return [
        f"the link from {names[tail]} to {names[head]} is overloaded, at {percent(utilization)}"
        + (f" where max_link_utilization is {percent(limit)}" if limit < 1 else "")
        + f"; background traffic takes {percent(background[tail, head])}"
        * (background[tail, head] > 0)
        for (tail, head), utilization in compute_loads(scenario, plan).overloaded.items()
    ]
