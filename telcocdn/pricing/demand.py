"""Demand as the sites learn it: from their own requests at once, and from the others in batches."""

from typing import NamedTuple

import numpy as np

from telcocdn.model.arrays import Ints
from telcocdn.pricing.layout import Layout
from telcocdn.pricing.popularity import Popularity, count_own, count_sent, note_sent
from telcocdn.pricing.viewings import Viewings, follow

SEND_EVERY_S = 1.0

_MOST_UNSENT = 2**14


class Demand(NamedTuple):
    """All that is known of demand, and the viewings that are yet to be sent."""

    viewings: Viewings
    popularity: Popularity
    batch: Ints
    """A row of site and representation for each viewing."""
    unsent: Ints
    """One number: how much of the batch is filled."""

    @classmethod
    def unknown(cls, layout: Layout, sites: int, viewers: float) -> "Demand":
        batch, unsent = np.zeros((_MOST_UNSENT, 2), np.int64), np.zeros(1, np.int64)
        return cls(Viewings.none(sites, viewers), Popularity.unknown(layout, sites), batch, unsent)


def note_request(
    demand: Demand, layout: Layout, site: int, rep: int, position: int, now_s: float
) -> bool:
    """Count a viewer's request. Say whether the batch is full, and so must be sent now."""
    if not follow(demand.viewings, layout, site, rep, position, now_s):
        return False
    count_own(demand.popularity, layout, site, rep, now_s)
    demand.batch[demand.unsent[0], 0], demand.batch[demand.unsent[0], 1] = site, rep
    demand.unsent[0] += 1
    return bool(demand.unsent[0] == len(demand.batch))


def send_batch(demand: Demand, layout: Layout, now_s: float) -> None:
    """Move the unsent viewings to the counts that every site knows."""
    for at in range(demand.unsent[0]):
        site, rep = int(demand.batch[at, 0]), int(demand.batch[at, 1])
        note_sent(demand.popularity, layout, site, rep)
        count_sent(demand.popularity, layout, rep, now_s)
    demand.unsent[0] = 0
