"""The batches in which priced caches tell each other their holdings, counts and storage prices.

A line is `=`, a letter for its kind, and an array of fixed records in Base64. A representation is
named by a hash of its manifest and its name, so sites need not number them alike. A reader skips
the kinds and the representations that it does not know.
"""

import base64
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dash_server.plan.state import Neighbour
from dash_server.priced.segments import Numbering
from telcocdn.model.arrays import Bools, Ints
from telcocdn.model.delivery import name_seed
from telcocdn.pricing.demand import send_batch
from telcocdn.pricing.layout import PAGE_BITS, bit_of, page_of
from telcocdn.pricing.popularity import count_own, count_sent, note_sent
from telcocdn.pricing.worth import Market

HERE, PINNED, FIRST_PEER = range(3)
"""The columns of a cache's holdings: what it may evict, what else it has, and then each server of
each peer."""

_KINDS = {
    "h": np.dtype([("rep", "<i8"), ("page", "<u4"), ("bits", "<u4"), ("pinned", "u1")]),
    "c": np.dtype([("rep", "<i8"), ("viewings", "<u2")]),
    "p": np.dtype([("tenant", "<i8"), ("price", "<f8")]),
}
_RECORDS_IN_A_LINE = 2000
_PAGES_AT_ONCE = 20_000


class Exchange:
    """One cache's end of the batches. `now` gives the time by which viewings are counted."""

    def __init__(
        self,
        numbering: Numbering,
        market: Market,
        peers: Sequence[Neighbour],
        now: Callable[[], float],
    ) -> None:
        self.numbering, self._market, self._now = numbering, market, now
        self._columns = {peer: column for column, peer in enumerate(peers, FIRST_PEER)}
        self._peers, self._stored = peers, np.zeros(len(market.held), np.uint32)
        self._tenants = np.array([name_seed(name or "") for name in numbering.owners])
        self._told_prices = ""
        # An item of a view costs a fifth of what an item of an array does.
        self.evictable, self._pinned = market.held[:, HERE].data, market.held[:, PINNED].data
        self._stored_view = self._stored.data

    def carry_on(self, numbering: Numbering) -> str:
        """Take a like numbering. Return the lines for what its plan newly stores, or no longer."""
        changed, self.numbering = numbering.planned != self.numbering.planned, numbering
        pages = np.flatnonzero(changed[self._market.layout.rep_of_page])
        return self.holdings(pages[self._stored[pages] != 0])

    def note_stored(self, serial: int, held: bool) -> int:
        """Note that a segment has come or gone, and return its page."""
        page, bit = serial >> PAGE_BITS, bit_of(serial)
        self._stored_view[page] = self._stored_view[page] & ~bit | bit * held
        self.note_evictable(page)
        return page

    def note_evictable(self, page: int) -> None:
        """Follow a change in which of a page's segments the cache may evict."""
        self._pinned[page] = self._stored_view[page] & ~self.evictable[page]

    def holders(self, name: str) -> list[str]:
        """Return the peers that hold a piece, cheapest first."""
        segment = self.numbering.segment(name)
        columns = self.columns_with(*segment) if segment else []
        return [self._peers[column - FIRST_PEER].site for column in columns]

    def columns_with(self, rep: int, position: int) -> list[int]:
        """Return the columns of the peers that hold a segment, cheapest first."""
        bits = self._market.held[page_of(self._market.layout, rep, position), FIRST_PEER:]
        having = FIRST_PEER + np.flatnonzero(bits & bit_of(position))
        return sorted(having.tolist(), key=self._market.link_price[HERE].__getitem__)

    def snapshot(self) -> Iterator[str]:
        """Yield the lines that a new subscriber starts with."""
        for first in range(0, len(self._stored), _PAGES_AT_ONCE):
            yield self.holdings(first + np.flatnonzero(self._stored[first:][:_PAGES_AT_ONCE]))
        yield self._told_prices

    def holdings(self, pages: Collection[int] | Ints) -> str:
        layout = self._market.layout
        numbers = pages if isinstance(pages, np.ndarray) else np.fromiter(pages, np.int64)
        reps = layout.rep_of_page[numbers]
        within = numbers - layout.reps["first_page"][reps]
        pinned = self.numbering.planned[reps]
        return _lines("h", self.numbering.ids[reps], within, self._stored[numbers], pinned)

    def news(self) -> str:
        """Return the lines for the counts since the last time, and for a change of prices."""
        market = self._market
        begun = market.demand.batch[: market.demand.unsent[0], 1]
        reps, viewings = np.unique(begun, return_counts=True)
        counts = _lines("c", self.numbering.ids[reps], viewings)
        send_batch(market.demand, market.layout, self._now())
        before, self._told_prices = (
            self._told_prices,
            _lines("p", self._tenants, market.storage_price[:, HERE]),
        )
        return counts + self._told_prices * (self._told_prices != before)

    def receive(self, peer: Neighbour, line: bytes) -> Iterator[None]:
        """Take in a line, in small steps. Raise ValueError if it is damaged.

        Of this site's other servers only the counts matter, and their viewers are this site's.
        """
        kind, market, column = line[1:2].decode(), self._market, self._columns.get(peer)
        if kind not in _KINDS or (column is None and not (peer.is_sibling and kind == "c")):
            return
        records = np.frombuffer(base64.b64decode(line[2:].rstrip(), validate=True), _KINDS[kind])
        if kind == "p":
            for tenant, price in records[records["price"] >= 0].tolist():
                market.storage_price[self._tenants == tenant, column] = price
            return
        reps, known = places(self.numbering.ids, records["rep"])
        records = records[known]
        if kind == "h":
            about = market.layout.reps[reps]
            fits = records["page"].astype(np.int64) << PAGE_BITS < about["segments"]
            pages = about["first_page"] + records["page"]
            market.held[pages[fits], column] = records["bits"][fits]
            told = records["bits"] != 0
            market.planned[reps[told], column] = records["pinned"][told]
            return
        if records["viewings"].sum() > len(market.demand.batch):
            raise ValueError("more viewings than a batch holds")
        for rep in np.repeat(reps, records["viewings"]).tolist():
            if peer.is_sibling:
                count_own(market.demand.popularity, market.layout, HERE, rep, self._now())
                note_sent(market.demand.popularity, market.layout, HERE, rep)
            count_sent(market.demand.popularity, market.layout, rep, self._now())
            yield

    def forget(self, peer: Neighbour) -> None:
        """Take a peer that cannot be reached to hold nothing, and to have no room."""
        if (column := self._columns.get(peer)) is not None:
            held = self._market.held[:, column]
            held[np.flatnonzero(held)] = 0  # Memory that was never written to takes no space.
            self._market.planned[:, column] = False
            self._market.storage_price[:, column] = np.inf


def places(ids: Ints, wanted: Ints) -> tuple[Ints, Bools]:
    """Return where sorted `ids` has those of the `wanted` that it has, and which those are."""
    at = np.searchsorted(ids, wanted)
    known: Bools = ids[at % len(ids)] == wanted if len(ids) else np.zeros(len(wanted), bool)
    return at[known], known


def _lines(kind: str, *columns: NDArray[Any]) -> str:
    records = np.rec.fromarrays(columns, dtype=_KINDS[kind])
    parts = (
        records[at : at + _RECORDS_IN_A_LINE] for at in range(0, len(records), _RECORDS_IN_A_LINE)
    )
    return "".join(f"={kind}{base64.b64encode(part.tobytes()).decode()}\n" for part in parts)
