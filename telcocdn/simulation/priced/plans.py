"""How the priced areas follow a new plan."""

from telcocdn.jit import compiled, lean, wide
from telcocdn.pricing.layout import bit_of, page_of
from telcocdn.pricing.queue import enter, withdraw
from telcocdn.pricing.worth import holds, worth
from telcocdn.simulation.caches.copies import ABSENT, Copies, has
from telcocdn.simulation.priced.store import Priced, shrink, tell_peers
from telcocdn.simulation.segments import Segments


@compiled
def follow_plan(priced: Priced, copies: Copies, segments: Segments, now_s: float) -> None:
    """Take on new copies and capacities. A copy that is dropped competes with all else for room."""
    _follow_plan(priced, copies, segments, now_s)


@lean
def _follow_plan(priced: Priced, copies: Copies, segments: Segments, now_s: float) -> None:
    market, queues = priced.market, priced.queues
    for rep in range(len(market.planned)):
        about = market.layout.reps[rep]
        owner, size = wide(about["owner"]), wide(about["size"])
        for site in range(market.planned.shape[1]):
            was, stays = market.planned[rep, site], copies.kind[rep, site] != ABSENT
            market.planned[rep, site] = stays
            for position in range(wide(about["segments"]) if was or stays else 0):
                page, held = (
                    page_of(market.layout, rep, position),
                    holds(market, site, rep, position),
                )
                if stays:
                    priced.used[owner, site] -= size * (held and not was)
                    withdraw(queues, site, owner, page)
                    if has(copies, site, rep, segments.first_key[rep] + position):
                        market.held[page, site] |= bit_of(position)
                elif held:
                    priced.used[owner, site] += size
                    value = worth(market, site, rep, position, now_s)
                    enter(market, queues, site, rep, position, value)
    for owner in range(len(priced.used)):
        for site in range(priced.used.shape[1]):
            shrink(priced, site, owner, priced.capacity[owner, site], now_s)
    tell_peers(priced, now_s)
