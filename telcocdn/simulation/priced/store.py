"""The priced areas of all sites: what they admit and evict, and how they follow a new plan."""

from typing import NamedTuple

import numpy as np

from telcocdn.compiling import require_machine_code
from telcocdn.jit import lean, prefetch, wide
from telcocdn.model.arrays import Ints, Records
from telcocdn.model.delivery import KINDS, name_seed, real_time_limit_s
from telcocdn.model.leases import Leases
from telcocdn.model.scenario import Scenario
from telcocdn.pricing.demand import Demand, note_request, send_batch
from telcocdn.pricing.layout import Layout, bit_of, page_of
from telcocdn.pricing.queue import Queues, admits, enter, leave, storage_price, victim
from telcocdn.pricing.worth import Market, worth
from telcocdn.simulation.segments import Segments


class Priced(NamedTuple):
    """The state of priced caching. Holdings include the planned copies, and `used` does not."""

    market: Market
    queues: Queues
    capacity: Ints
    """By owner and site."""
    used: Ints
    largest: int
    """The size of the largest segment. An area with less room than two of those is full."""
    horizon_s: float

    @classmethod
    def empty(cls, scenario: Scenario, segments: Segments) -> "Priced":
        require_machine_code()  # NumPy and Numba round the counts' 32-bit floats differently.
        catalog, owner = scenario.catalog, Leases.of(scenario).owner
        limit_s = real_time_limit_s(scenario.max_transcode_latency_s, catalog.segment_s)
        can_be_made = catalog.cpu_s <= limit_s
        layout = Layout.of(
            catalog.video * len(KINDS) + [KINDS.index(rep.kind) for _, rep in catalog.entries],
            master=np.where(can_be_made, catalog.master, np.arange(len(catalog))),
            video=np.array([name_seed(video.name) for video in catalog.videos])[catalog.video],
            owner=owner,
            segments=catalog.segments,
            size=segments.size,
            segment_s=catalog.segment_s,
            cpu_s=np.where(can_be_made, catalog.cpu_s, 0),
        )
        seeds = [name_seed(site.name) for site in scenario.topology.sites]
        sites, owners = len(seeds), int(owner.max()) + 1
        crowds = sum(crowd.viewers for crowd in scenario.variation.flash_crowds)
        viewers = (scenario.demand_bps / catalog.bitrate_bps).sum(axis=1).max() + crowds
        market = Market.open(layout, Demand.unknown(layout, sites, viewers), seeds, owners, sites)
        capacity, used = np.zeros((2, owners, sites), np.int64)
        queues = Queues.empty(layout, owners, sites)
        return cls(
            market,
            queues,
            capacity,
            used,
            int(segments.size.max()),
            float(scenario.planning.history_s),
        )


@lean
def count_request(priced: Priced, site: int, rep: int, position: int, now_s: float) -> None:
    market = priced.market
    if note_request(market.demand, market.layout, site, rep, position, now_s):
        send_batch(market.demand, market.layout, now_s)


@lean
def prefetch_segment(priced: Priced, requests: Records, at: int) -> None:
    """Start to load the holdings and the estimate that a coming request needs."""
    market, rep, site = priced.market, wide(requests[at].representation), wide(requests[at].site)
    page, sites = page_of(market.layout, rep, wide(requests[at].position)), market.held.shape[1]
    prefetch(market.held, page * sites)
    prefetch(market.held, page * sites + sites - 1)
    prefetch(market.demand.popularity.estimates, rep * sites + site)


@lean
def tell_peers(priced: Priced, now_s: float) -> None:
    """Send every site's counts and storage prices to the others."""
    market = priced.market
    if market.demand.unsent[0]:
        send_batch(market.demand, market.layout, now_s)
    for owner in range(len(priced.used)):
        for site in range(priced.used.shape[1]):
            full = priced.capacity[owner, site] - priced.used[owner, site] < 2 * priced.largest
            market.storage_price[owner, site] = storage_price(priced.queues, site, owner, full)


@lean
def offer(priced: Priced, site: int, rep: int, position: int, now_s: float) -> bool:
    """Keep a segment that passes a site if it is worth the room, and say whether it was."""
    market, about = priced.market, priced.market.layout.reps[rep]
    owner, size = wide(about["owner"]), wide(about["size"])
    if market.planned[rep, site]:
        market.held[page_of(market.layout, rep, position), site] |= bit_of(position)
        return True
    room = priced.capacity[owner, site] - size
    if room < 0:
        return False
    value = worth(market, site, rep, position, now_s)
    if priced.used[owner, site] > room:
        if not admits(market, priced.queues, site, owner, value, now_s):
            return False
        shrink(priced, site, owner, room, now_s)
    priced.used[owner, site] += size
    enter(market, priced.queues, site, rep, position, value)
    return True


@lean
def shrink(priced: Priced, site: int, owner: int, size: int, now_s: float) -> None:
    while priced.used[owner, site] > size:
        rep, position = victim(priced.market, priced.queues, site, owner, now_s)
        leave(priced.market, priced.queues, site, rep, position)
        priced.used[owner, site] -= wide(priced.market.layout.reps[rep]["size"])
