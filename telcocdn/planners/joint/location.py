"""Uncapacitated facility location: where to keep copies of one representation at fixed prices."""

from typing import NamedTuple

import numpy as np

from telcocdn.jit import compiled, lean
from telcocdn.model.arrays import Bools, Floats


class Clients(NamedTuple):
    """The demands that a copy could serve. Prices are for one bit/s."""

    rate_bps: Floats
    price: Floats
    """Indexed by demand and candidate site."""
    fallback: Floats
    """The price without any copy."""


@compiled
def locate(
    clients: Clients, opening: Floats, first_copy: float, chosen: Bools, now: Floats, gain: Floats
) -> float:
    """Mark the `chosen` candidates, and return their cost with that of all the demands.

    Copies are added greedily, then each is dropped or replaced if that pays. A free copy is always
    chosen. `now` and `gain` are scratch: each demand's price, and what each candidate would save.
    """
    count, without, settled = len(opening), 0.0, False
    gain[:], chosen[:] = 0, False
    for client in range(len(clients.rate_bps)):
        if clients.rate_bps[client]:
            now[client] = -np.inf
            _reprice(clients, client, clients.fallback[client], count, now, gain)
            without += clients.rate_bps[client] * now[client]
    for site in range(count):
        if opening[site] == 0:
            settled = True
            _open(clients, site, count, chosen, now, gain)
    _add_greedily(clients, opening, first_copy, chosen, now, gain)
    for site in range(count):
        if chosen[site] and opening[site] > 0:
            _close(clients, site, count, chosen, now, gain)
            _add_greedily(clients, opening, first_copy, chosen, now, gain)

    total = 0.0 if settled else first_copy
    for client in range(len(clients.rate_bps)):
        if clients.rate_bps[client]:
            total += clients.rate_bps[client] * now[client]
    for site in range(count):
        if chosen[site]:
            total += opening[site]
    if settled or (total < without and chosen.any()):
        return total
    chosen[:] = False
    return without


@lean
def _add_greedily(
    clients: Clients, opening: Floats, first_copy: float, chosen: Bools, now: Floats, gain: Floats
) -> None:
    while True:
        best, most = -1, 0.0 if chosen.any() else min(first_copy, 0.0)
        for site in range(len(opening)):
            if not chosen[site] and gain[site] - opening[site] > most:
                best, most = site, gain[site] - opening[site]
        if best < 0:
            return
        _open(clients, best, len(opening), chosen, now, gain)


@lean
def _open(
    clients: Clients, site: int, count: int, chosen: Bools, now: Floats, gain: Floats
) -> None:
    chosen[site] = True
    for client in range(len(clients.rate_bps)):
        if clients.rate_bps[client] and clients.price[client, site] < now[client]:
            _reprice(clients, client, clients.price[client, site], count, now, gain)


@lean
def _close(
    clients: Clients, site: int, count: int, chosen: Bools, now: Floats, gain: Floats
) -> None:
    chosen[site] = False
    for client in range(len(clients.rate_bps)):
        if clients.rate_bps[client] and clients.price[client, site] == now[client]:
            price = clients.fallback[client]
            for other in range(count):
                if chosen[other]:
                    price = min(price, clients.price[client, other])
            _reprice(clients, client, price, count, now, gain)


@lean
def _reprice(
    clients: Clients, client: int, price: float, count: int, now: Floats, gain: Floats
) -> None:
    rate_bps, offers, before = clients.rate_bps[client], clients.price[client], now[client]
    for site in range(count):
        gain[site] += rate_bps * (max(price - offers[site], 0.0) - max(before - offers[site], 0.0))
    now[client] = price
