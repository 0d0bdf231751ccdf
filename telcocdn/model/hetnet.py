"""Virtual networks whose users move between sites, and what serving them is worth."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from telcocdn.model.arrays import Floats


class Price(NamedTuple):
    """Each representation draws its own, evenly between the two."""

    least: float
    most: float


@dataclass(frozen=True)
class Network:
    name: str
    viewers: float
    willingness: Price
    mobility: Mapping[int, Mapping[int, float]]
    """By a user's site, the chance of each next site. The chain has one steady state."""

    def presence(self, sites: int) -> Floats:
        """Return the share of their time that users spend at each site."""
        states = list(self.mobility)
        chances = np.array([[self.mobility[a].get(b, 0.0) for a in states] for b in states])
        balance = chances / chances.sum(axis=0) - np.eye(len(states))
        balance[-1] = 1  # One equation is redundant, and gives way to "the shares add up to 1".
        shares = np.zeros(sites)
        shares[states] = np.linalg.solve(balance, np.eye(len(states))[-1])
        return np.where(shares > 1e-12, shares, 0)


@dataclass(frozen=True)
class Hetnet:
    networks: tuple[Network, ...] = ()
    alpha: float = 0.8
    spatial: bool = False
    """Whether each network ranks the catalog in an order of its own."""
    placement_cost: Price = Price(0, 0)  # noqa: RUF009 - It is immutable.
    site_costs: Mapping[int, Price] = field(default_factory=dict)
    minimum_gain: float = 0.1
