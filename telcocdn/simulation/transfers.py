"""The steps of a delivery that take time: a transfer, a fetch from the origin, and a transcode."""

from telcocdn.jit import lean
from telcocdn.model.arrays import Records
from telcocdn.model.delivery import SOURCES, Source
from telcocdn.simulation.accounts.origin import count_fetch
from telcocdn.simulation.legs import NOT_YET_S, are_flows, note_leg
from telcocdn.simulation.traffic import s_per_byte, send, send_untimed
from telcocdn.simulation.transcoding import REFUSED, transcode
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
def origin_s_per_byte(world: World, site: int) -> float:
    if are_flows(world.legs):
        return float(world.legs.origin_s_per_byte[site])
    return s_per_byte(world.traffic, world.routes, world.routes.sites, site)


@lean
def queue_transcode(world: World, maker: int, requests: Records, at: int, limit_s: float) -> float:
    """Return how long a site takes to transcode a request's segment, or REFUSED."""
    if not world.timed:
        return 0.0
    request, segments = requests[at], world.segments
    viewer, asked, rep = request.viewer, request.asked, request.representation
    cpu_s = segments.cpu_s[rep]
    taken_s = transcode(world.transcoders, maker, viewer, asked, request.time_s, cpu_s, limit_s)
    if taken_s != REFUSED and are_flows(world.legs):
        key = segments.first_key[rep] + request.position
        note_leg(world.legs, maker, maker, key, segments.size[rep], taken_s)
    return taken_s
