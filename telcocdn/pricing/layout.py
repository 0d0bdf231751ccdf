"""The numbering of a catalog's ladders, representations and pages of segments."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from telcocdn.model.arrays import Ints, Records

PAGE_BITS = 5
PAGE = 1 << PAGE_BITS
"""The segments in a page. A site's holdings of one page are the bits of one word."""
RUNGS = 16
"""Ladders are taken to be alike from this rung down."""

_REPRESENTATION = np.dtype(
    [
        ("ladder", "i8"),  # one video's representations of one kind, of which a viewer takes one
        ("sibling", "i8"),  # the ladder's next representation, in a ring
        ("rungs", "i8"),  # how many the ladder has
        ("rung", "i8"),  # 0 for the ladder's highest bitrate
        ("master", "i8"),  # itself, if it cannot be transcoded
        ("video", "i8"),  # its `name_seed`
        ("owner", "i8"),
        ("segments", "i8"),
        ("first_page", "i8"),
        ("size", "f8"),  # of a segment
        ("segment_s", "f8"),
        ("cpu_s", "f8"),
    ]
)


class Layout(NamedTuple):
    """A catalog as arrays. Each representation starts a page."""

    reps: Records
    rep_of_page: Ints
    ladders: int

    @classmethod
    def of(cls, ladder: ArrayLike, **columns: ArrayLike) -> "Layout":
        """Take each representation's `ladder`, and its other fields that cannot be derived."""
        numbers, ladder = np.unique(ladder, return_inverse=True)
        reps = np.zeros(len(ladder), _REPRESENTATION)
        reps["ladder"] = ladder
        for name, column in columns.items():
            reps[name] = column
        reps["rungs"] = np.bincount(ladder)[ladder]
        order = np.lexsort((-reps["size"], ladder))
        top, place = np.searchsorted(ladder[order], ladder[order]), np.arange(len(order))
        reps["rung"][order] = np.minimum(place - top, RUNGS - 1)
        reps["sibling"][order] = order[np.where(np.append(top[1:], -1) == top, place + 1, top)]
        pages = -(-reps["segments"] >> PAGE_BITS)
        reps["first_page"] = np.cumsum(pages) - pages
        return cls(reps, np.repeat(np.arange(len(reps)), pages), len(numbers))


def page_of(layout: Layout, rep: int, position: int) -> int:
    return int(layout.reps[rep]["first_page"]) + (position >> PAGE_BITS)


def bit_of(position: int) -> int:
    return 1 << (position & PAGE - 1)


def last_position(layout: Layout, page: int, bits: int) -> int:
    """Return the position of the last of some segments of a page."""
    last = 0
    for shift in (16, 8, 4, 2, 1):
        last += shift * (bits >> last + shift != 0)
    return (page - int(layout.reps[layout.rep_of_page[page]]["first_page"]) << PAGE_BITS) + last
