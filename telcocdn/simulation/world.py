"""The state of one simulated run, as the arrays that compiled code reads and writes."""

from typing import NamedTuple

import numpy as np

from telcocdn.model.arrays import Ints, Records
from telcocdn.model.delivery import SOURCES
from telcocdn.simulation.accounts.origin import Ledger
from telcocdn.simulation.areas import Areas
from telcocdn.simulation.caches.policy import Policy
from telcocdn.simulation.caches.transcoding import Transcoders
from telcocdn.simulation.legs import Legs
from telcocdn.simulation.playback import Playback
from telcocdn.simulation.routes import RouteTable
from telcocdn.simulation.segments import Segments
from telcocdn.simulation.traffic import Traffic


class Tally(NamedTuple):
    """The run's counts of bytes, in all and over time."""

    owner: Ints
    """By representation."""
    bytes_by_source: Ints
    """By owner and source."""
    totals: Records
    series: Records
    """One record for each interval."""
    interval_s: int

    @classmethod
    def empty(cls, owner: Ints, intervals: int, interval_s: int) -> "Tally":
        totals = np.zeros(1, [(name, "i8") for name in ("fallbacks", "interdomain")])
        series = np.zeros(intervals, [(name, "f8") for name in ("interdomain", "level", "time_s")])
        by_source = np.zeros((owner.max() + 1, len(SOURCES)), np.int64)
        return cls(owner, by_source, totals, series, interval_s)


class World(NamedTuple):
    """Everything that serving a request may read or change."""

    segments: Segments
    policy: Policy
    routes: RouteTable
    areas: Areas
    """A pool with a front has a second column for each site, after all the first."""
    in_flight: Records
    transcoders: Transcoders
    traffic: Traffic
    playback: Playback
    tally: Tally
    ledger: Ledger
    legs: Legs
    timed: bool = True
    """False during the warm-up, in which nothing takes time or loads a transcoder."""
