"""Playing the past into the caches, as the replay would but with no clock, links or queues."""

from telcocdn.jit import compiled, lean
from telcocdn.model.arrays import Ints
from telcocdn.model.plan import NOWHERE
from telcocdn.simulation.copies import has, mark
from telcocdn.simulation.lru import insert, refresh
from telcocdn.simulation.policy import ask_parents, nearest_holder, planned_ways
from telcocdn.simulation.replay import World


@compiled
def warm_up(world: World, sessions: Ints) -> int:
    """Return the bytes that came from the origin.

    A session is a row of site, representation, first segment and number of segments.
    """
    return _warm_up(world, sessions)


@lean
def _warm_up(world: World, sessions: Ints) -> int:
    fill = 0
    for row in range(len(sessions)):
        site, rep, start = sessions[row, 0], sessions[row, 1], sessions[row, 2]
        for position in range(start, start + sessions[row, 3]):
            fill += _watch(world, site, rep, position)
    return fill


@lean
def _watch(world: World, site: int, rep: int, position: int) -> int:
    segments, policy, lru = world.segments, world.policy, world.lru
    origin, key = len(policy.peers), segments.first_key[rep] + position
    if has(policy.copies, site, rep, key) or refresh(lru, site, key):
        return 0
    first, count, picked = planned_ways(policy, site, rep, position)
    keeper, source = site, NOWHERE
    if count and not policy.copies.kind[rep, site]:
        source = policy.source[first + picked]
        if policy.transcode_at[first + picked] != NOWHERE:
            keeper, rep = NOWHERE, segments.master[rep]
            key = segments.first_key[rep] + position
        if source != origin:
            if has(policy.copies, source, rep, key):
                return 0
            keeper, source = source, NOWHERE
    if source == NOWHERE and policy.parent[keeper] != origin:
        source = ask_parents(policy, lru, keeper, rep, key, segments.size[rep])
    elif source == NOWHERE:
        source = nearest_holder(policy, lru, world.in_flight, keeper, rep, key, 0.0)
    if keeper != NOWHERE and policy.copies.kind[rep, keeper]:
        mark(policy.copies, keeper, key, True)
    elif keeper != NOWHERE:
        insert(lru, keeper, key, segments.size[rep])
    fetched: int = segments.size[rep] * (source == origin)
    return fetched
