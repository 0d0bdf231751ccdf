"""Site plans: the part of a plan that one cache needs."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from telcocdn.formats.inventory import Inventory
from telcocdn.formats.site_plan import (
    Peer,
    Quota,
    SitePlan,
    SitePool,
    SitePrices,
    SiteSteering,
    SiteVideo,
    SiteWay,
)
from telcocdn.model.delivery import name_seed
from telcocdn.model.leases import Quotas
from telcocdn.model.plan import NOWHERE, Plan, Prices
from telcocdn.model.scenario import Scenario


def site_plan(inventory: Inventory, plan: Plan, site: int) -> SitePlan:
    """Return one site's part. A plan that was saved and read back gives the same one."""
    scenario = inventory.scenario
    names, catalog = scenario.topology.names, scenario.catalog
    videos = [
        SiteVideo(manifest=inventory.manifest_path(video), master=video.master.name)
        for video in catalog.videos
    ]

    quotas, tenants = Quotas.of(scenario, plan), {}
    for owner, tenant in enumerate(scenario.tenants):
        # A thousandth of a byte makes up for the rounding of shares.
        lru, total = (int(amount[site, owner] + 1e-3) for amount in quotas)
        tenants[tenant.name] = Quota(total_bytes=total, lru_bytes=lru)
        for number in tenant.videos:
            videos[number].tenant = tenant.name

    def entry(rep: int) -> tuple[SiteVideo, str]:
        return videos[catalog.video[rep]], catalog.entries[rep][1].name

    pushed, topology = plan.pushed, scenario.topology
    by_ingress = sorted(
        range(topology.origin), key=lambda at: len(topology.shortest_path(topology.origin, at))
    )
    for rep in np.flatnonzero(plan.stored[site]).tolist():
        video, name = entry(rep)
        video.stored.append(name)
        if not pushed[site, rep]:
            video.on_demand.append(name)
        elif plan.cooperative and (lead := next(s for s in by_ingress if pushed[s, rep])) != site:
            video.fill_from[name] = names[lead]
    for rep in np.unique(plan.ways.representation[plan.ways.transcode_at == site]).tolist():
        video, name = entry(rep)
        video.cpu_s[name] = float(catalog.cpu_s[rep])
    ways = defaultdict(list)
    for way in sorted(plan.ways.at_site(site), key=lambda way: way.representation):
        worker = None if way.transcode_at == NOWHERE else names[way.transcode_at]
        listed = {"from": names[way.source], "transcode_at": worker, "share": way.share}
        ways[way.representation].append(SiteWay.model_validate(listed))
    for rep, listed_ways in ways.items():
        video, name = entry(rep)
        video.serve[name] = listed_ways

    if plan.pool or plan.prices:
        for video, about in zip(videos, catalog.videos, strict=True):
            video.seed = name_seed(about.name)
    if (plan.pool and plan.pool.transcoding) or plan.prices:
        for rep in np.flatnonzero(catalog.cpu_s <= scenario.max_transcode_latency_s).tolist():
            video, name = entry(rep)
            video.may_transcode[name] = float(catalog.cpu_s[rep])

    nearest = [peer for peer in topology.peers_by_distance(site) if peer in inventory.caches]
    caches = {names[each]: inventory.caches[each].viewer_url for each in (site, *nearest)}
    steering = (
        SiteSteering(url=inventory.steering.url, caches=caches) if inventory.steering else None
    )
    return SitePlan(
        site=names[site],
        videos=videos,
        peers=[
            Peer(
                name=names[peer],
                url=inventory.caches[peer].url,
                control_url=inventory.caches[peer].control_url,
            )
            for peer in nearest
        ],
        split_sources=sorted(
            names[src] for (src, dst), paths in plan.routes.items() if dst == site and paths[1:]
        ),
        lru_bytes=int(quotas.lru_bytes[site, -1]),
        tenants=tenants,
        parents=[names[each] for each in plan.ancestors()[site] if each in inventory.caches],
        cooperative=plan.cooperative,
        holding_s=plan.holding_s,
        max_transcode_latency_s=scenario.max_transcode_latency_s,
        linger=True,
        fill_bps=inventory.fill.rate,
        fill_window=inventory.fill.window,
        history_s=scenario.planning.history_s,
        steering=steering,
        eviction=plan.eviction,
        half_life_s=Plan.half_life_s if plan.eviction == Plan.eviction else plan.half_life_s,
        pool=_pool(scenario, plan),
        prices=_prices(names, plan.prices, site) if plan.prices else None,
    )


def _pool(scenario: Scenario, plan: Plan) -> SitePool | None:
    names = scenario.topology.names
    weights = {names[site]: size for site, size in sorted(plan.lru_bytes.items()) if size}
    if not (plan.pool and weights):
        return None
    stripe = 2**scenario.catalog.stripe_bits
    return SitePool(weights=weights, stripe_segments=stripe, front=plan.pool.front)


def _prices(names: Sequence[str], prices: Prices, site: int) -> SitePrices:
    links = zip(names, prices.link[:, site].tolist(), strict=True)
    cores = zip(names[:-1], prices.core.tolist(), strict=True)
    return SitePrices(
        byte_from={name: price for name, price in links if name != names[site]},
        core_second={name: price for name, price in cores if price < np.inf},
        centrality=dict(zip(names[:-1], prices.centrality.tolist(), strict=True)),
    )
