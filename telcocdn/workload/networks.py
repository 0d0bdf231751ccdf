"""The workload of the `hetnet` model: virtual networks' viewers, payments and placement costs."""

from collections.abc import Iterator

import numpy as np

from telcocdn.model.arrays import Floats
from telcocdn.model.hetnet import Hetnet, Price

_RANKING_STREAM, _WILLINGNESS_STREAM, _COST_STREAM = 4, 5, 6


def _viewers(hetnet: Hetnet, count: int, seed: int) -> Iterator[Floats]:
    """Yield each network's viewers by representation."""
    shares = np.arange(1, count + 1, dtype=float) ** -hetnet.alpha
    shares /= shares.sum()
    for number, network in enumerate(hetnet.networks):
        if hetnet.spatial or not number:
            ranked = np.random.default_rng([seed, _RANKING_STREAM, number]).permutation(shares)
        yield network.viewers * ranked


def _drawn(price: Price, count: int, *seed: int) -> Floats:
    return np.random.default_rng(seed).uniform(price.least, price.most, count)


def network_viewers(hetnet: Hetnet, sites: int, count: int, seed: int) -> Floats:
    """Return the viewers by site and representation."""
    total = np.zeros((sites, count))
    for network, viewers in zip(hetnet.networks, _viewers(hetnet, count, seed), strict=True):
        presence = network.presence(sites)
        for site in np.flatnonzero(presence):
            total[site] += presence[site] * viewers
    return total


def mean_willingness(hetnet: Hetnet, sites: int, count: int, seed: int) -> Floats:
    """Return what a viewer pays, by site and representation, given who watches it there.

    Where no network's users come, viewers pay as all users do. With no networks they pay 1.
    """
    if not hetnet.networks:
        return np.ones((sites, count))
    paid, watching = np.zeros((2, sites, count))
    presence = np.array([network.presence(sites) for network in hetnet.networks])
    presence[:, ~presence.any(axis=0)] = 1
    for number, viewers in enumerate(_viewers(hetnet, count, seed)):
        price = hetnet.networks[number].willingness
        income = viewers * _drawn(price, count, seed, _WILLINGNESS_STREAM, number)
        for site in np.flatnonzero(presence[number]):
            paid[site] += presence[number, site] * income
            watching[site] += presence[number, site] * viewers
    return np.divide(paid, watching, out=np.zeros(paid.shape), where=watching > 0)


def placement_costs(hetnet: Hetnet, sites: int, count: int, seed: int) -> Floats:
    """Return the cost of a copy, by representation and site."""
    costs = np.empty((count, sites))
    for site in range(sites):
        price = hetnet.site_costs.get(site, hetnet.placement_cost)
        costs[:, site] = _drawn(price, count, seed, _COST_STREAM, site)
    return costs
