"""The catalog as the simulator sees it: every segment has a number, and a size in whole bytes."""

from typing import NamedTuple

import numpy as np

from telcocdn.model.arrays import Floats, Ints
from telcocdn.model.catalog import Catalog


class Segments(NamedTuple):
    """The numbering and the sizes of all segments. The arrays are indexed by representation."""

    first_key: Ints
    """Each representation starts a page, so that a page's segments have one size."""
    count_of: Ints
    size: Ints
    master: Ints
    cpu_s: Floats
    bitrate_bps: Floats
    duration_s: float
    page_bits: int
    pages: int

    def by_page(self, values: Ints) -> Ints:
        """Repeat each representation's value for each of its pages."""
        return np.repeat(values, np.diff(self.first_key >> self.page_bits, append=self.pages))

    @classmethod
    def of(cls, catalog: Catalog) -> "Segments":
        bits = catalog.stripe_bits
        pages = -(-catalog.segments >> bits)
        return cls(
            first_key=(np.cumsum(pages) - pages) << bits,
            count_of=catalog.segments,
            size=np.maximum(1, np.round(catalog.size_bytes / catalog.segments)).astype(np.int64),
            master=catalog.master,
            cpu_s=catalog.cpu_s,
            bitrate_bps=catalog.bitrate_bps,
            duration_s=float(catalog.segment_s),
            page_bits=bits,
            pages=int(pages.sum()),
        )
