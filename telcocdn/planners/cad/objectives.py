"""CAD's traffic-engineering objectives. Others plug in at the `telcocdn.objectives` entry point."""

from typing import Protocol

from telcocdn.model.arrays import Floats
from telcocdn.model.topology import Arcs

INGRESS_PENALTY = 2


class Objective(Protocol):
    """The interface of a traffic-engineering objective: link costs, and a score for a load."""

    def link_costs(self, arcs: Arcs, free_bps: Floats, rate_bps: float) -> Floats:
        """Price each arc for one demand. Prices and `free_bps` are positive; only ratios count."""

    def score(self, arcs: Arcs, load_bps: Floats) -> float:
        """Score a load, background traffic included. CAD takes the offer that scores lower."""


class LeastUtilization:
    """The paper's objective: minimize the maximum link utilization (MLU)."""

    def link_costs(self, arcs: Arcs, free_bps: Floats, rate_bps: float) -> Floats:
        return rate_bps / free_bps

    def score(self, arcs: Arcs, load_bps: Floats) -> float:
        return float((load_bps / arcs.capacity_bps).max())


class LeastDelay:
    """An objective that minimizes the total time that traffic spends on links."""

    _SWITCHING_S = 1e-5

    def link_costs(self, arcs: Arcs, free_bps: Floats, rate_bps: float) -> Floats:
        return arcs.delay_s + self._SWITCHING_S

    def score(self, arcs: Arcs, load_bps: Floats) -> float:
        return float(load_bps @ (arcs.delay_s + self._SWITCHING_S))
