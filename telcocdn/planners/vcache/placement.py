"""Virtual-cache placement: each site in turn picks the origin, a peer or its own cache.

It takes the cheapest of these three modes, as in sections 2.2 and 3.1 of Kuribayashi's paper.
"""

import numpy as np

from telcocdn.jit import compiled
from telcocdn.model.arrays import Bools, Floats, Ints
from telcocdn.model.leases import Room
from telcocdn.planners.vcache.costs import Costs, Order


def _turns(costs: Costs, order: Order) -> Ints:
    """Return each representation's sites in the order in which they decide."""
    requests, distance = costs.requests, np.broadcast_to(costs.delay_s[-1], costs.requests.shape)
    # Where links have no delay, the hop count in the delivery price breaks the tie.
    price = np.broadcast_to(costs.delivery[-1], requests.shape)
    if order == "b":
        return np.lexsort((price, distance.round(12)))
    uniform = np.isclose(requests, requests[:, :1], rtol=1e-9, atol=0).all(axis=1, keepdims=True)
    by_requests = (order == "c") | ((order == "auto") & ~uniform)
    farthest = np.lexsort((-price, -distance.round(12)))
    return np.where(by_requests, np.argsort(-requests, axis=1, kind="stable"), farthest)


def place(costs: Costs, order: Order, room: Room) -> Bools:
    """Return the placement. If room is short, representations that save most per byte go first."""
    turns, local = _turns(costs, order), costs.first_delivery() + costs.holding
    wanted = costs.requests * costs.restriction

    def decide(ranking: Ints, room: Room) -> tuple[Bools, Floats]:
        return _decide(ranking, turns, wanted, local, costs.delivery, costs.size_bytes, room)

    _, savings = decide(np.arange(len(turns)), Room.unlimited(*costs.requests.shape))
    return decide(np.argsort(-savings, kind="stable"), room)[0]


@compiled
def _decide(
    ranking: Ints,
    turns: Ints,
    wanted: Floats,
    local: Floats,
    delivery: Floats,
    size_bytes: Floats,
    room: Room,
) -> tuple[Bools, Floats]:
    """Return the placement, and each representation's mean saving for a byte that it holds."""
    cached, savings = np.zeros(turns.shape, np.bool_), np.zeros(len(turns))
    nearest = np.empty(turns.shape[1])
    for rep in ranking:
        size, owner, copies = size_bytes[rep], room.owner[rep], 0
        for site in range(len(nearest)):
            nearest[site] = delivery[-1, site]
        for site in turns[rep]:
            saving = wanted[rep, site] * nearest[site] - local[rep, site]
            if saving > 1e-12 * local[rep, site] and size <= min(
                room.free[site], room.unspent[owner]
            ):
                cached[rep, site], copies = True, copies + 1
                savings[rep] += saving
                room.free[site] -= size
                room.unspent[owner] -= size
                for other in range(len(nearest)):
                    nearest[other] = min(nearest[other], delivery[site, other])
        savings[rep] /= max(copies, 1)
    return cached, savings
