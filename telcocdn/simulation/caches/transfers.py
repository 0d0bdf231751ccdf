"""The steps of a delivery that take time: a transfer, a fetch from the origin, and a transcode."""

from telcocdn.jit import lean
from telcocdn.model.arrays import Records
from telcocdn.model.delivery import SOURCES, Source
from telcocdn.simulation.accounts.origin import count_fetch
from telcocdn.simulation.areas import await_key, insert
from telcocdn.simulation.caches.copies import has
from telcocdn.simulation.caches.policy import planned_ways
from telcocdn.simulation.caches.transcoding import REFUSED, transcode
from telcocdn.simulation.caches.transcoding_ahead import prepare, take_prepared
from telcocdn.simulation.legs import NOT_YET_S, are_flows, note_leg
from telcocdn.simulation.traffic import s_per_byte, send, send_untimed
from telcocdn.simulation.world import World

LOCAL, PEER = SOURCES.index(Source.LOCAL), SOURCES.index(Source.PEER)
TRANSCODED, ORIGIN = SOURCES.index(Source.TRANSCODED), SOURCES.index(Source.ORIGIN)


@lean
def from_origin(
    world: World, site: int, key: int, size: int, has_place: bool, peer_failed: bool
) -> float:
    """Fetch a segment from the origin, and return the time. `count_fetch` explains the flags."""
    world.tally.totals[0].interdomain += size
    count_fetch(world.ledger, key, size, has_place, peer_failed)
    return transfer(world, world.routes.sites, site, key, size)


@lean
def transfer(world: World, source: int, site: int, key: int, size: int) -> float:
    if not world.timed:
        send_untimed(world.traffic, source, site, size)
        return 0.0
    if are_flows(world.legs):
        note_leg(world.legs, source, site, key, size, 0.0)
        return NOT_YET_S
    return send(world.traffic, world.routes, source, site, size)


@lean
def keep_in_area(world: World, column: int, key: int, size: int, weight: float) -> None:
    """Offer an area the segment that the latest step brings."""
    if world.timed and are_flows(world.legs):
        leg = world.legs.legs[world.legs.model[0].legs - 1]
        leg.area = await_key(world.areas, column, key, size)
    insert(world.areas, column, key, size, weight)


@lean
def origin_s_per_byte(world: World, site: int) -> float:
    if are_flows(world.legs):
        return float(world.legs.origin_s_per_byte[site])
    return s_per_byte(world.traffic, world.routes, world.routes.sites, site)


@lean
def queue_transcode(world: World, maker: int, requests: Records, at: int, limit_s: float) -> float:
    """Return how long a site takes to transcode a request's segment, or REFUSED."""
    if not world.timed:
        return 0.0
    request, segments, pool = requests[at], world.segments, world.transcoders
    rep, now_s, taken_s = request.representation, request.time_s, REFUSED
    key, cpu_s = segments.first_key[rep] + request.position, segments.cpu_s[rep]
    if are_flows(world.legs):
        taken_s = take_prepared(pool, maker, key, now_s, segments.duration_s)
    if taken_s == REFUSED:
        taken_s = transcode(pool, maker, request.viewer, request.asked, now_s, cpu_s, limit_s)
    if taken_s != REFUSED and are_flows(world.legs):
        note_leg(world.legs, maker, maker, key, segments.size[rep], taken_s)
    return taken_s


@lean
def queue_next_transcode(world: World, maker: int, rep: int, position: int, from_s: float) -> None:
    """Let a site that stores the master make a planned way's next segment, if it is its turn."""
    policy, segments = world.policy, world.segments
    if not are_flows(world.legs) or not world.timed or position == segments.count_of[rep]:
        return
    first, ways, picked = planned_ways(policy, maker, rep, position)
    master = segments.master[rep]
    has_master = has(policy.copies, maker, master, segments.first_key[master] + position)
    if has_master and (not ways or policy.transcode_at[first + picked] == maker):
        key = segments.first_key[rep] + position
        prepare(world.transcoders, maker, key, segments.cpu_s[rep], from_s)
