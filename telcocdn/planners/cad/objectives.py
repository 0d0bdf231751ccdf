"""Traffic-engineering objectives. Others plug in at the `telcocdn.objectives` entry point."""

from typing import Protocol

from telcocdn.model.arrays import Floats
from telcocdn.model.topology import Arcs

INGRESS_PENALTY = 2


class Objective(Protocol):
    def link_costs(self, arcs: Arcs, free_bps: Floats, rate_bps: float) -> Floats:
        """Price each arc for one demand. Prices and `free_bps` are positive; only ratios count."""

    def score(self, arcs: Arcs, load_bps: Floats) -> float:
        """Rate the network under a load. Fetching or transcoding, the lower score wins."""


class LeastUtilization:
    """The paper's objective: keep the busiest link as idle as possible."""

    def link_costs(self, arcs: Arcs, free_bps: Floats, rate_bps: float) -> Floats:
        return rate_bps / free_bps

    def score(self, arcs: Arcs, load_bps: Floats) -> float:
        return float((load_bps / arcs.capacity_bps).max())


class LeastDelay:
    """Keep the total time that bits spend on links as short as possible."""

    _SWITCHING_S = 1e-5

    def link_costs(self, arcs: Arcs, free_bps: Floats, rate_bps: float) -> Floats:
        return arcs.delay_s + self._SWITCHING_S

    def score(self, arcs: Arcs, load_bps: Floats) -> float:
        return float(load_bps @ (arcs.delay_s + self._SWITCHING_S))
