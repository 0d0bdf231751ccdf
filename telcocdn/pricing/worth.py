"""The worth of a segment to a site: what each of its bytes saves, in bytes from the origin.

Any copy saves the site's own viewers the price of the nearest other, and a further copy brings the
segment nearer to other sites too. The first copy saves the viewers of all sites the origin, or a
transcode if a master is held. Of several copies, the first is a planned one, or else the one at the
most central site. A hash breaks ties, so all sites agree on it without a word.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from telcocdn.model.arrays import Bools, Floats, Records
from telcocdn.pricing.demand import Demand
from telcocdn.pricing.layout import Layout, bit_of, page_of
from telcocdn.pricing.popularity import estimate
from telcocdn.pricing.viewings import reach

START_UP_S = 60.0
"""Fetching a video's first segment delays its start, which costs as much as fetching this long."""

_ORDERS = 100
_SITE = np.dtype(
    [
        ("seed", "i8"),
        ("order", "i8"),  # its centrality, in steps
        ("core_price", "f8"),  # for a core-second here; infinite if nothing may be transcoded
        ("centrality", "f8"),  # see `Prices.centrality`
        ("usual_core_price", "f8"),
        ("usual_link_price", "f8"),  # for a byte from a peer
        ("refused", "f8"),  # the share of the transcodes that it has asked for lately
    ]
)


class Market(NamedTuple):
    """What the sites know when they value a segment: demand, holdings and prices."""

    layout: Layout
    demand: Demand
    held: NDArray[np.uint32]
    """By page and site, a bit for each segment."""
    planned: Bools
    """By representation and site, whether the plan keeps it there whatever it is worth."""
    sites: Records
    link_price: Floats
    """By receiving site and sender, for a byte. The last sender is the origin."""
    storage_price: Floats
    """By owner and site, the worth that a segment needs to get in, as the site last told it."""

    @classmethod
    def open(
        cls, layout: Layout, demand: Demand, seeds: Sequence[int], owners: int, own_sites: int
    ) -> "Market":
        """Start with no holdings. `seeds` has the `name_seed` of every site."""
        count, sites = len(seeds), np.zeros(len(seeds), _SITE)
        sites["seed"] = seeds
        return cls(
            layout,
            demand,
            np.zeros((len(layout.rep_of_page), count), np.uint32),
            np.zeros((len(layout.reps), count), bool),
            sites,
            np.ones((own_sites, count + 1)),
            np.full((owners, count), np.inf),
        )

    def set_prices(self, link: Floats, core: Floats, centrality: Floats) -> None:
        """Take a plan's prices: for a byte by receiving site and sender, and the rest by site."""
        self.link_price[:], self.sites["core_price"] = link, core
        self.sites["centrality"] = centrality
        self.sites["order"] = np.round(_ORDERS * centrality / (centrality.max() or 1))
        transcoding, peers = core[np.isfinite(core)], np.maximum((link[:, :-1] > 0).sum(axis=1), 1)
        self.sites["usual_core_price"] = transcoding.mean() if len(transcoding) else np.inf
        self.sites["usual_link_price"][: len(link)] = link[:, :-1].sum(axis=1) / peers


def holds(market: Market, site: int, rep: int, position: int) -> bool:
    return bool(int(market.held[page_of(market.layout, rep, position), site]) & bit_of(position))


def worth(market: Market, site: int, rep: int, position: int, now_s: float) -> float:
    """Return what a segment is worth at a site. One that it lacks is first if nobody has it."""
    about, own = market.layout.reps[rep], market.sites[site]
    page, bit = page_of(market.layout, rep, position), bit_of(position)
    elsewhere, others, first = np.inf, 0, True
    if anywhere(market, page) & bit:
        for peer in range(market.held.shape[1]):
            has = int(market.held[page, peer]) & bit != 0 and peer != site
            elsewhere = min(elsewhere, market.link_price[site, peer] if has else np.inf)
            others += has
        if others:
            first = holds(market, site, rep, position) and not _outranked(market, site, page) & bit

    popularity = market.demand.popularity
    estimate(popularity, market.layout, site, rep, now_s)
    shares, from_origin = popularity.estimates[rep, site], market.link_price[site, -1]
    price = min(elsewhere, from_origin) if others else own["usual_link_price"]
    master_page = page + _pages_to_master(market, rep)
    if not position:
        saved = shares["here"] * price * (1 + START_UP_S / about["segment_s"])
    elif master_page != page and int(market.held[master_page, site]) & bit:
        saved = shares["here"] * min(price, transcode_price(market, site, rep))
    else:
        saved = shares["here_derived"] * price
    if others:
        saved += shares["everywhere_derived"] * own["centrality"] / others
    if first:
        lost = from_origin
        if derivable(market, rep, page) & bit:
            making = own["usual_core_price"] * about["cpu_s"] / about["size"]
            lost = min(lost, making + own["refused"] * lost)
        saved += shares["everywhere_derived"] * lost
    total: float = saved * reach(market.demand.viewings, site, position, int(about["segments"]))
    return total


def transcode_price(market: Market, maker: int, rep: int) -> float:
    """Return what it costs a site to make one byte of a representation."""
    about = market.layout.reps[rep]
    price: float = market.sites[maker]["core_price"] * max(about["cpu_s"], 1e-9) / about["size"]
    return price


def _pages_to_master(market: Market, rep: int) -> int:
    reps = market.layout.reps
    return int(reps[reps[rep]["master"]]["first_page"]) - int(reps[rep]["first_page"])


def least_segments(market: Market, site: int, page: int) -> int:
    """Return the bits of the segments that a site would miss least, of a page that it holds."""
    rep, own = int(market.layout.rep_of_page[page]), int(market.held[page, site])
    bits = _outranked(market, site, page)
    if not bits:
        bits = derivable(market, rep, page) & own
    return bits if bits else own


def anywhere(market: Market, page: int) -> int:
    """Return the bits of a page's segments that some site holds."""
    bits = 0
    for site in range(market.held.shape[1]):
        bits |= int(market.held[page, site])
    return bits


def _outranked(market: Market, site: int, page: int) -> int:
    """Return the bits of a page's segments of which a site holds a copy that is not the first."""
    rep, own, further = int(market.layout.rep_of_page[page]), int(market.held[page, site]), 0
    for peer in range(market.held.shape[1]):
        both = int(market.held[page, peer]) & own & ~further
        if both and peer != site and rank(market, peer, rep) > rank(market, site, rep):
            further |= both
    return further


def rank(market: Market, site: int, rep: int) -> int:
    """Return the order in which the sites' copies count as the first, highest first."""
    about = market.sites[site]
    mixed = (int(about["seed"]) ^ int(market.layout.reps[rep]["video"]) * 0x2545F491) % 2**31
    mixed = (mixed ^ mixed >> 15) * 0x2C1B3C6D % 2**31
    return int(market.planned[rep, site]) << 50 | int(about["order"]) << 31 | mixed ^ mixed >> 13


def derivable(market: Market, rep: int, page: int) -> int:
    """Return the bits of a page's segments whose master some site holds."""
    to_master = _pages_to_master(market, rep)
    return anywhere(market, page + to_master) if to_master else 0
