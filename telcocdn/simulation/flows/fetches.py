"""Fetches: the transfers and transcodes that bring a segment to a site, and who waits for each.

A cache passes bytes on as they come, so a request's transfers run side by side, and each ends no
sooner than the one upstream. A transcode needs all of its input, and yields its output at once.
"""

from telcocdn.jit import lean, wide
from telcocdn.model.delivery import ORIGIN_WAIT_S, PACE_KEPT
from telcocdn.simulation.accounts.origin import count_fetch
from telcocdn.simulation.areas import land_key
from telcocdn.simulation.caches.in_flight import announce
from telcocdn.simulation.caches.transfers import LOCAL, ORIGIN, PEER, TRANSCODED
from telcocdn.simulation.flows.heaps import push
from telcocdn.simulation.flows.state import Flows
from telcocdn.simulation.flows.tcp import RESPONSE_HEADER_BYTES, draw, request_s


@lean
def under_way(flows: Flows, site: int, key: int) -> int:
    """Return the fetch that is bringing a segment to a site, or 0."""
    copy = key * flows.routes.sites + site
    number: int = wide(flows.buckets[_bucket(flows, copy)])
    while number and flows.fetches[number].copy != copy:
        number = wide(flows.fetches[number].in_bucket)
    return number


@lean
def start_fetches(flows: Flows, number: int, site: int, key: int) -> None:
    """Start the legs that were decided for a player's request, and let it wait for the last."""
    legs, chain, count = flows.legs.legs, flows.chain, 0
    # The legs are noted in no order. They form one chain, which is followed from the player up.
    for _ in range(flows.legs.model[0].legs):
        for at in range(flows.legs.model[0].legs):
            if legs[at].dst == site and legs[at].key == key:
                chain[count], site = at, wide(legs[at].src)
                count += 1
                if legs[at].dst == site:
                    key += flows.tracks[flows.players[number].rep].to_master
                break
    upstream = under_way(flows, site, key) if site < flows.routes.sites else 0
    for at in range(count - 1, -1, -1):
        upstream = _start(flows, chain[at], upstream)
    flows.legs.model[0].legs = 0

    player, control = flows.players[number], flows.control[0]
    if upstream:
        player.began_s = control.now_s
        player.next, flows.fetches[upstream].players = flows.fetches[upstream].players, number
    else:
        player.began_s, player.done_s, player.source = control.now_s, control.now_s, LOCAL
        player.next, control.ready = control.ready, number


@lean
def _start(flows: Flows, leg_number: int, upstream: int) -> int:
    control, leg, origin = flows.control[0], flows.legs.legs[leg_number], flows.routes.sites
    number: int = control.free_fetches
    fetch = flows.fetches[number]
    control.free_fetches = fetch.next
    control.spare_fetches -= 1
    fetch.src, fetch.dst, fetch.size, fetch.work_s = leg.src, leg.dst, leg.size, leg.work_s
    fetch.left, fetch.copy = leg.size + RESPONSE_HEADER_BYTES, leg.key * origin + leg.dst
    fetch.asked_s = fetch.done_s = control.now_s
    fetch.extra_s = ORIGIN_WAIT_S if upstream else 0.0
    fetch.waiters = fetch.players = 0
    fetch.parts, fetch.blocked, fetch.area = 1, False, leg.area
    fetch.source = TRANSCODED if leg.src == leg.dst else ORIGIN if leg.src == origin else PEER
    fetch.chance = draw(flows, 1)
    bucket = _bucket(flows, fetch.copy)
    fetch.in_bucket, flows.buckets[bucket] = flows.buckets[bucket], number

    from_s = control.now_s
    if upstream:
        before = flows.fetches[upstream]
        fetch.next, before.waiters, fetch.parts = before.waiters, number, 2
        fetch.blocked = leg.src == leg.dst or before.src == before.dst or before.blocked != 0
        from_s = max(from_s, before.start_s)
    elif flows.pairs[leg.src * origin + leg.dst].shunned_until_s > from_s:
        fall_back(flows, number)
    if not fetch.blocked:
        schedule(flows, number, from_s)
    return number


@lean
def schedule(flows: Flows, number: int, from_s: float) -> None:
    """Set the timer for the end of a transcode, or for the first byte of a transfer."""
    fetch, control = flows.fetches[number], flows.control[0]
    if fetch.src == fetch.dst:
        fetch.start_s = from_s + fetch.work_s
    else:
        fetch.start_s = from_s + request_s(flows, path_of(flows, number), fetch.size, from_s)
    control.timers = push(flows.timers, control.timers, fetch.start_s, number)
    control.due_s = min(control.due_s, max(fetch.start_s, control.allowed_s, control.now_s))


@lean
def path_of(flows: Flows, number: int) -> int:
    """Return the path that a transfer takes of its route's. Like a switch's hash, it is chance."""
    fetch, routes = flows.fetches[number], flows.routes
    pair, chance = fetch.src * routes.sites + fetch.dst, fetch.chance
    path: int = routes.paths[pair, 0]
    while path + 1 < routes.paths[pair, 1] and chance >= routes.share[path]:
        chance -= routes.share[path]
        path += 1
    return path


@lean
def fall_back(flows: Flows, number: int) -> None:
    """Turn a transfer from a peer into one of the whole segment from the origin."""
    fetch, tally, size = flows.fetches[number], flows.tally, wide(flows.fetches[number].size)
    fetch.src, fetch.source = flows.routes.sites, ORIGIN
    fetch.left, fetch.asked_s = size + RESPONSE_HEADER_BYTES, flows.control[0].now_s
    tally.totals[0].fallbacks += 1
    tally.totals[0].interdomain += size
    count_fetch(flows.ledger, fetch.copy // flows.routes.sites, size, True, True)


@lean
def part_done(flows: Flows, number: int, at_s: float) -> None:
    fetch, control = flows.fetches[number], flows.control[0]
    fetch.done_s = max(fetch.done_s, at_s)
    fetch.parts -= 1
    if not fetch.parts:
        fetch.next, control.finished = control.finished, number


@lean
def finish_next(flows: Flows) -> None:
    """Hand the segment of a fetch that has ended to all who wait for it."""
    control, fetches = flows.control[0], flows.fetches
    number = control.finished
    fetch = fetches[number]
    control.finished = fetch.next
    _forget(flows, number)
    land_key(flows.areas, wide(fetch.area), fetch.copy // flows.routes.sites, wide(fetch.size))
    if control.announcing:
        announce(flows.in_flight, fetch.copy, fetch.done_s)
    if fetch.src == flows.routes.sites:
        pace = flows.paces[fetch.dst]
        pace.taken_s = pace.taken_s * PACE_KEPT + fetch.done_s - fetch.asked_s
        pace.bytes = pace.bytes * PACE_KEPT + fetch.size
        flows.legs.origin_s_per_byte[fetch.dst] = pace.taken_s / pace.bytes
    while fetch.waiters:
        waiter = wide(fetch.waiters)
        fetch.waiters = fetches[waiter].next
        if fetches[waiter].source == PEER:
            fetches[waiter].source = fetch.source
        if fetches[waiter].blocked:
            fetches[waiter].blocked = False
            schedule(flows, waiter, fetch.done_s)
        part_done(flows, waiter, fetch.done_s)
    while fetch.players:
        waiter = wide(fetch.players)
        player = flows.players[waiter]
        fetch.players, player.next, control.ready = player.next, control.ready, waiter
        player.done_s = max(player.began_s, fetch.done_s)
        player.began_s = min(player.done_s, max(player.began_s, fetch.start_s))
        player.source = fetch.source
    fetch.next, control.free_fetches = control.free_fetches, number
    control.spare_fetches += 1


@lean
def _forget(flows: Flows, number: int) -> None:
    fetches, bucket = flows.fetches, _bucket(flows, flows.fetches[number].copy)
    before = wide(flows.buckets[bucket])
    if before == number:
        flows.buckets[bucket] = fetches[number].in_bucket
        return
    while fetches[before].in_bucket != number:
        before = wide(fetches[before].in_bucket)
    fetches[before].in_bucket = fetches[number].in_bucket


@lean
def _bucket(flows: Flows, copy: int) -> int:
    return (copy * 0x2545F491) >> 16 & (len(flows.buckets) - 1)
