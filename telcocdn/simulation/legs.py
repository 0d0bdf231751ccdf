"""The transfers and the transcode that one request takes, as the flow model is told of them."""

from typing import NamedTuple

import numpy as np

from telcocdn.jit import lean
from telcocdn.model.arrays import Floats, Records

NOT_YET_S = 1e12
"""The time that a transfer is said to take until the flow model has finished it."""


class Legs(NamedTuple):
    """What the request loop and the flow model pass each other. A replay leaves it empty."""

    model: Records
    """One record, whose addresses are zero in a replay."""
    legs: Records
    """A transcode has one site as its sender and receiver. `area` awaits the segment, or is -1."""
    origin_s_per_byte: Floats
    """By site, how long its latest fetches from the origin took."""

    @classmethod
    def none(cls, sites: int) -> "Legs":
        model = [
            ("next_request", "i8"),  # the address of the function that runs until the next request
            ("state", "i8"),  # the address of that function's argument
            ("legs", "i8"),
            ("collapsed", "i8"),  # whether the request shares a fetch that is under way
        ]
        leg = [*((name, "i8") for name in ("src", "dst", "key", "size", "area")), ("work_s", "f8")]
        # A chain of parents passes each site once, and a transcode adds itself and two transfers.
        return cls(np.zeros(1, model), np.zeros(sites + 4, leg), np.zeros(sites))


@lean
def are_flows(legs: Legs) -> bool:
    return bool(legs.model[0].next_request != 0)


@lean
def note_leg(legs: Legs, src: int, dst: int, key: int, size: int, work_s: float) -> None:
    leg = legs.legs[legs.model[0].legs]
    leg.src, leg.dst, leg.key, leg.size, leg.work_s = src, dst, key, size, work_s
    leg.area = -1
    legs.model[0].legs += 1
