"""The choices of a site that lacks a segment, and has no planned way to it."""

from telcocdn.pricing.layout import bit_of, page_of
from telcocdn.pricing.popularity import coming_viewings, estimate
from telcocdn.pricing.viewings import reach
from telcocdn.pricing.worth import Market, anywhere, transcode_price, worth

MAKERS_TRIED = 3
"""How many of the sites that hold a master are asked to transcode it."""

_MUCH_CHEAPER = 0.25
_SAFE_MARGIN = 2.0
"""A master is fetched ahead only if it is worth this many times the price of storage."""
_OTHER_RUNGS = 1.25
_REFUSALS_REMEMBERED = 2000.0


def beats_peer(market: Market, site: int, rep: int, position: int, peer_price: float) -> bool:
    """Say whether a site that holds the master should transcode what a peer holds.

    It never does so for a video's first segment, for which a viewer waits.
    """
    can_be_made = market.layout.reps[rep]["master"] != rep
    return bool(position and can_be_made and transcode_price(market, site, rep) < peer_price)


def spare_time_s(market: Market, rep: int, limit_s: float) -> float:
    """Return the limit for such a transcode. It leaves room for those that spare the origin."""
    cpu_s: float = market.layout.reps[rep]["cpu_s"]
    return (cpu_s + limit_s) / 2


def beats_origin(market: Market, site: int, rep: int, holder: int, maker: int) -> bool:
    """Say whether a transcode from a site's master is cheaper than the origin.

    The maker is the master's holder, or else the site that asks.
    """
    reps, carried = market.layout.reps, 1.0
    if maker != holder:
        carried = reps[reps[rep]["master"]]["size"] / reps[rep]["size"]
    price = market.link_price[site, holder] * carried + transcode_price(market, maker, rep)
    return bool(price < market.link_price[site, -1])


def note_transcode(market: Market, site: int, refused: bool) -> None:
    """Learn whether a site got a segment transcoded that it would otherwise get from the origin."""
    own = market.sites[site]
    own["refused"] += (refused - own["refused"]) / _REFUSALS_REMEMBERED


def keeper(market: Market, site: int, rep: int, position: int, now_s: float) -> int:
    """Return the site through which to fetch a first copy, so that it keeps it.

    That is the asking site, unless storage is much cheaper at another.
    """
    owner, best = int(market.layout.reps[rep]["owner"]), site
    cheap, value = _MUCH_CHEAPER * market.storage_price[owner, site], -1.0
    for peer in range(market.held.shape[1]):
        price, detour = market.storage_price[owner, peer], market.link_price[site, peer]
        if price >= cheap or detour >= 1 or price >= cheap * (1 - detour):
            continue
        if best == site or detour < market.link_price[site, best]:
            value = worth(market, site, rep, position, now_s) if value < 0 else value
            best = peer if price < value else best
    return best


def master_pays(
    market: Market, site: int, rep: int, position: int, horizon_s: float, now_s: float
) -> bool:
    """Say whether to fetch the master and transcode it, which spares later viewers the origin."""
    reps, demand = market.layout.reps, market.demand
    about, master = reps[rep], int(reps[rep]["master"])
    if master == rep:
        return False
    estimate(demand.popularity, market.layout, site, rep, now_s)
    estimates = demand.popularity.estimates
    # The other rungs must draw a fair part of what this one does, or there is nothing to spare.
    asked = estimates[rep, site]["everywhere"] * about["size"] / reps[master]["size"]
    if estimates[master, site]["everywhere_derived"] <= asked * _OTHER_RUNGS:
        return False
    # The nearer a master is to the price of storage, the sooner it will be gone again.
    value = worth(market, site, master, position, now_s)
    price = market.storage_price[about["owner"], keeper(market, site, master, position, now_s)]
    if value <= _SAFE_MARGIN * price:
        return False
    coming = coming_viewings(demand.popularity, market.layout, site, rep, horizon_s, now_s)
    coming *= reach(demand.viewings, site, position, int(about["segments"]))
    coming *= 1 - _SAFE_MARGIN * price / value

    spared, other = 0.0, int(about["sibling"])
    for_master = estimates[master, site]["everywhere"]
    while other != rep:
        if reps[other]["master"] == master and not is_inside(market, other, position):
            # It would come from the origin if it is asked for, and before the master is.
            share = estimates[other, site]["everywhere"]
            either = share + (for_master if other != master else 0.0)
            spared += reps[other]["size"] * coming * share / (1 + coming * either)
        other = int(reps[other]["sibling"])
    cores = about["size"] * transcode_price(market, site, rep) / market.link_price[site, -1]
    return bool(spared > reps[master]["size"] - about["size"] + cores)


def master_comes_in_time(market: Market, rep: int, s_per_byte: float, limit_s: float) -> bool:
    """Say whether the origin is quick enough for that. A busy ingress has no room for masters."""
    reps = market.layout.reps
    return bool(reps[reps[rep]["master"]]["size"] * s_per_byte + reps[rep]["cpu_s"] <= limit_s)


def is_inside(market: Market, rep: int, position: int) -> bool:
    return bool(anywhere(market, page_of(market.layout, rep, position)) & bit_of(position))
