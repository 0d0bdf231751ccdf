"""The model of Katsalis et al.: virtual networks, their mobile users, and prices."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from telcocdn.model.arrays import Floats


class Price(NamedTuple):
    """A price range, from which each representation's price is drawn uniformly."""

    least: float
    most: float


@dataclass(frozen=True)
class Network:
    """A virtual network: a group of users, what they will pay, and how they move between sites."""

    name: str
    viewers: float
    willingness: Price
    mobility: Mapping[int, Mapping[int, float]]
    """A Markov chain with one steady state: for each site, the probability of each next site."""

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
    """A scenario's virtual networks, with the popularity and cost settings that they share."""

    networks: tuple[Network, ...] = ()
    alpha: float = 0.8
    spatial: bool = False
    """Whether each network ranks the catalog in an order of its own."""
    placement_cost: Price = Price(0, 0)  # noqa: RUF009 - It is immutable.
    site_costs: Mapping[int, Price] = field(default_factory=dict)
    minimum_gain: float = 0.1
