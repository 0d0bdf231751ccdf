"""Delivery in a pool: through a segment's home, which may transcode it from its master."""

from telcocdn.jit import lean, wide
from telcocdn.model.arrays import Records
from telcocdn.model.delivery import DERIVABLE_WEIGHT
from telcocdn.simulation.areas import find, refresh
from telcocdn.simulation.caches.transcoding import REFUSED
from telcocdn.simulation.caches.transfers import (
    LOCAL,
    ORIGIN,
    PEER,
    TRANSCODED,
    from_origin,
    keep_in_area,
    queue_transcode,
    transfer,
)
from telcocdn.simulation.world import World


@lean
def from_pool(world: World, requests: Records, at: int) -> tuple[int, float]:
    """Serve one request. Return its source, as an index into `SOURCES`, and the time it takes."""
    areas, segments, request = world.areas, world.segments, requests[at]
    site, rep, sites = wide(request.site), wide(request.representation), world.routes.sites
    key, size = segments.first_key[rep] + request.position, segments.size[rep]
    home, columns = world.policy.homes[key >> segments.page_bits], areas.directory.shape[1]
    has_front = home != site and columns > sites
    if has_front and refresh(areas, sites + site, key, 1.0):
        return LOCAL, 0.0

    master = segments.master[rep]
    master_key, limit_s = segments.first_key[master] + request.position, world.transcoders.limit_s
    derivable = world.policy.pool_transcodes and segments.cpu_s[rep] <= limit_s
    derivable = derivable and find(areas, home, master_key) != 0
    source, taken_s = LOCAL if home == site else PEER, 0.0
    if not refresh(areas, home, key, DERIVABLE_WEIGHT if derivable else 1.0):
        taken_s = queue_transcode(world, home, requests, at, limit_s) if derivable else REFUSED
        if taken_s == REFUSED:
            world.tally.totals[0].fallbacks += derivable
            has_place = size <= areas.capacity[world.tally.owner[rep] * columns + home]
            source, taken_s = ORIGIN, from_origin(world, home, key, size, has_place, derivable)
        else:
            source = TRANSCODED
            refresh(areas, home, master_key, size / segments.size[master])
        keep_in_area(world, home, key, size, DERIVABLE_WEIGHT if source == TRANSCODED else 1.0)
    if home != site:
        taken_s += transfer(world, home, site, key, size)
    if has_front:
        keep_in_area(world, sites + site, key, size, 1.0)
    return source, taken_s
