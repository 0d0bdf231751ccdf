"""A priced cache's way to a segment for which the plan has none."""

from telcocdn.jit import lean, wide
from telcocdn.model.arrays import Records
from telcocdn.model.plan import NOWHERE
from telcocdn.pricing.sources import (
    MAKERS_TRIED,
    beats_origin,
    beats_peer,
    is_inside,
    keeper,
    master_comes_in_time,
    master_pays,
    note_transcode,
    spare_time_s,
)
from telcocdn.pricing.worth import holds
from telcocdn.simulation.caches.holdings import has_announced, nearest_holder
from telcocdn.simulation.caches.transcoding import REFUSED
from telcocdn.simulation.caches.transfers import origin_s_per_byte, queue_transcode
from telcocdn.simulation.priced.store import Priced
from telcocdn.simulation.world import World


@lean
def choose_way(
    world: World, priced: Priced, requests: Records, at: int, now_s: float
) -> tuple[int, int, float, bool]:
    """Return the site that gets the segment or its master, and the site that transcodes, if any.

    Also return how long that one takes, and whether every site that might have refused.
    """
    market, request, limit_s = priced.market, requests[at], world.transcoders.real_time_s
    site, rep, position = wide(request.site), wide(request.representation), wide(request.position)
    origin, prices, master = (
        world.routes.sites,
        market.link_price,
        wide(market.layout.reps[rep]["master"]),
    )
    holder = nearest_holder(world, priced, site, rep, position, now_s)[0]
    if prices[site, holder] < prices[site, origin]:
        if holds(market, site, master, position) and beats_peer(
            market, site, rep, position, prices[site, holder]
        ):
            taken_s = queue_transcode(world, site, requests, at, spare_time_s(market, rep, limit_s))
            if taken_s != REFUSED:
                return site, site, taken_s, False
        return holder, NOWHERE, 0.0, False

    nearest, tried = NOWHERE, 0
    can_be_made = master != rep and is_inside(market, master, position)
    for rank in range(-1, world.policy.peers.shape[1] if can_be_made else -1):
        maker = world.policy.peers[site, rank] if rank >= 0 else site
        if holds(market, maker, master, position) and (
            maker == site or has_announced(world, maker, master, position, now_s)
        ):
            nearest = maker if nearest == NOWHERE else nearest
            if tried < MAKERS_TRIED and beats_origin(market, site, rep, maker, maker):
                taken_s, tried = queue_transcode(world, maker, requests, at, limit_s), tried + 1
                if taken_s != REFUSED:
                    note_transcode(market, site, False)
                    return maker, maker, taken_s, False

    has_master = nearest != NOWHERE
    if has_master:
        makes = nearest != site and beats_origin(market, site, rep, nearest, site)
    else:
        makes = master_pays(market, site, rep, position, priced.horizon_s, request.time_s)
        if makes:
            pace = origin_s_per_byte(world, site)
            makes = master_comes_in_time(market, rep, pace, limit_s)
    if makes:
        taken_s = queue_transcode(world, site, requests, at, limit_s)
        if taken_s != REFUSED:
            if has_master:
                note_transcode(market, site, False)
            else:
                nearest = keeper(market, site, master, position, request.time_s)
            return nearest, site, taken_s, False
        tried += has_master
    if tried:
        note_transcode(market, site, True)
    home = keeper(market, site, rep, position, request.time_s) if holder == origin else origin
    return home, NOWHERE, 0.0, tried > 0
