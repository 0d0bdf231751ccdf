"""The steps of a delivery that take time: a transfer, a fetch from the origin, and a transcode."""

from telcocdn.jit import lean
from telcocdn.model.arrays import Records
from telcocdn.model.delivery import SOURCES, Source
from telcocdn.simulation.accounts.origin import count_fetch
from telcocdn.simulation.traffic import send, send_untimed
from telcocdn.simulation.transcoding import transcode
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
    return transfer(world, world.routes.sites, site, size)


@lean
def transfer(world: World, source: int, site: int, size: int) -> float:
    if world.timed:
        return send(world.traffic, world.routes, source, site, size)
    send_untimed(world.traffic, source, site, size)
    return 0.0


@lean
def queue_transcode(world: World, maker: int, requests: Records, at: int, limit_s: float) -> float:
    """Return how long a site takes to transcode a request's segment, or REFUSED."""
    if not world.timed:
        return 0.0
    request = requests[at]
    viewer, asked, cpu_s = (
        request.viewer,
        request.asked,
        world.segments.cpu_s[request.representation],
    )
    return transcode(world.transcoders, maker, viewer, asked, request.time_s, cpu_s, limit_s)
