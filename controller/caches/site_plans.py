"""Site plans: the part of a plan that one site needs, and its encoding for each server there."""

import functools
import hashlib
import threading
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from telcocdn.formats.inventory import Inventory
from telcocdn.formats.inventory.equipment import CacheEntry
from telcocdn.formats.site_plan import (
    Peer,
    Quota,
    Server,
    SiteChannel,
    SitePlan,
    SitePool,
    SitePrices,
    SiteSteering,
    SiteVideo,
    SiteWay,
)
from telcocdn.model.channels import Channel, Tree
from telcocdn.model.delivery import name_seed
from telcocdn.model.leases import Quotas
from telcocdn.model.plan import NOWHERE, Plan, Prices
from telcocdn.model.scenario import Scenario

_LONGEST_REFRESH_S = 1.0


class Part(NamedTuple):
    """A site plan as it is sent to one server."""

    id: str
    """A hash of the rest, so that any controller can tell whether a cache has it."""
    body: bytes


class Parts:
    """The site plans of one inventory, kept for as long as their plan is. Any thread may ask."""

    def __init__(self, inventory: Inventory) -> None:
        self._inventory = inventory
        self._made: WeakKeyDictionary[Plan, dict[str, Part]] = WeakKeyDictionary()
        # Threads that built side by side would finish no sooner, and would crowd out the polls.
        self._building = threading.Lock()

    def of(self, plan: Plan, site: int, cache: CacheEntry) -> Part:
        if part := self._made.get(plan, {}).get(cache.label):
            return part
        with self._building:
            made = self._made.setdefault(plan, {})
            if cache.label not in made:
                whole = site_plan(self._inventory, plan, site)
                for each in self._inventory.caches[site]:
                    made[each.label] = _encoded(_addressed(whole, each))
            return made[cache.label]


def _addressed(whole: SitePlan, cache: CacheEntry) -> SitePlan:
    """Name the recipient, and make it the default pathway of the manifests that it serves."""
    if not whole.servers:
        return whole
    if steering := whole.steering:
        caches = {cache.label: cache.viewer_url} | steering.caches
        steering = SiteSteering(url=steering.url, caches=caches)
    return whole.model_copy(update={"server": cache.name, "steering": steering})


def _encoded(made: SitePlan) -> Part:
    made.id = hashlib.sha256(made.model_dump_json().encode()).hexdigest()[:16]
    return Part(made.id, made.model_dump_json(by_alias=True).encode())


def site_plan(inventory: Inventory, plan: Plan, site: int) -> SitePlan:
    """Return one site's part, which names no recipient.

    A plan that was saved and read back gives the same one.
    """
    scenario = inventory.scenario
    names, catalog = scenario.topology.names, scenario.catalog
    videos = [
        # Empty values that are given cost less than copies of the defaults.
        SiteVideo(
            manifest=inventory.manifest_path(video),
            other_manifests=inventory.manifest_paths(video)[1:],
            master=video.master.name,
            stored=[],
            on_demand=[],
            fill_from={},
            serve={},
            cpu_s={},
            may_transcode={},
        )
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

    @functools.cache  # Most ways are alike, and can be one object.
    def site_way(source: int, transcode_at: int, share: float) -> SiteWay:
        worker = None if transcode_at == NOWHERE else names[transcode_at]
        return SiteWay.model_validate(
            {"from": names[source], "transcode_at": worker, "share": share}
        )

    ways = defaultdict(list)
    for way in sorted(plan.ways.at_site(site), key=lambda way: way.representation):
        ways[way.representation].append(site_way(way.source, way.transcode_at, way.share))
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
    caches = {c.label: c.viewer_url for each in (site, *nearest) for c in inventory.caches[each]}
    steering = (
        SiteSteering(url=inventory.steering.url, caches=caches) if inventory.steering else None
    )
    return SitePlan(
        site=names[site],
        videos=videos,
        peers=[
            Peer(
                name=names[peer],
                url=inventory.caches[peer][0].url,
                control_url=inventory.caches[peer][0].control_url,
                servers=_servers(inventory.caches[peer]),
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
        servers=_servers(inventory.caches[site]),
        channels=[_channel(inventory, plan, each, site) for each in scenario.channels],
    )


def _channel(inventory: Inventory, plan: Plan, channel: Channel, site: int) -> SiteChannel:
    """Return a site's place in a channel's tree. Viewers may be steered to any site."""
    topology = inventory.scenario.topology
    tree = plan.channels.get(channel.name, Tree()).reaching(topology, [site])
    return SiteChannel(
        folder=channel.folder,
        manifests=list(channel.manifests),
        tenant=channel.tenant,
        upstream=[topology.names[each] for each in tree.upstream(site)],
        room_bytes=tree.room_bytes.get(site, 0),
        window_s=channel.window_s,
        refresh_s=min(channel.segment_s / 2, _LONGEST_REFRESH_S),
    )


def _servers(caches: Sequence[CacheEntry]) -> list[Server]:
    """List a site's servers, unless it has only one: older caches do not know the field."""
    return [
        Server(name=each.name, url=each.url, control_url=each.control_url, weight=each.weight)
        for each in caches
        if len(caches) > 1
    ]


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
