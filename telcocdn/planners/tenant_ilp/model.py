"""The matrix form of the paper's program (1) to (5), without variables that cannot matter.

The columns are the open copies (x), then the offers (z). Each demand has a default server, whose
variable is substituted out of (5). Costs are in thousandths of the whole demand.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array, vstack

from telcocdn.model.arrays import Bools, Floats, Ints
from telcocdn.planners.solver import Program
from telcocdn.planners.tenant_ilp.instance import Instance, Solution
from telcocdn.planners.tenant_ilp.peaks import Moment


class Model:
    """The integer program for one set of undecided copies, and the decoding of its solution."""

    def __init__(
        self,
        instance: Instance,
        undecided: Bools,
        fixed: Bools,
        moments: Sequence[Moment] = (),
        times: Floats | None = None,
    ) -> None:
        """`times` gives the number of identical representations that each one stands for."""
        self._instance, self._fixed = instance, fixed
        self.unit_bps = float(instance.rate_bps.sum()) / 1e3
        price, site, rep = instance.price, instance.site, instance.rep
        self._default = instance.cheapest_servers(fixed)
        demand = np.flatnonzero((undecided | fixed).sum(axis=1)[rep])
        offered = (undecided | fixed)[rep[demand]]
        if moments:
            self._default = np.full(len(rep), instance.origin)
        else:
            # Only a full link makes a dearer server worth having.
            offered &= price[self._default, site][demand, None] > price[:-1, site[demand]].T
        row, self._server = np.nonzero(offered)
        self._demand = demand = demand[row]

        tied = np.flatnonzero(undecided[rep[demand], self._server])
        cells = rep[demand[tied]] * instance.origin + self._server[tied]
        self._copies, copy = np.unique(cells, return_inverse=True)
        self.copies = len(self._copies)
        self._width = self.copies + len(demand)
        offers, ties = np.arange(self.copies, self._width), np.arange(len(tied))
        times = np.ones(len(fixed)) if times is None else times
        asking, asker = np.unique(demand, return_inverse=True)
        parts = [
            self._storage_rows(times),
            (self._rows(asker, offers, 1.0, len(asking)), np.ones(len(asking))),  # (5)
            (
                self._rows(ties, offers[tied], 1.0, len(ties))
                - self._rows(ties, copy, 1.0, len(ties)),
                np.zeros(len(ties)),
            ),  # z <= x
            *map(self._link_row, moments),
        ]
        usual = price[self._default, site]
        extra = price[self._server, site[demand]] - usual[demand]
        costs = extra * instance.rate_bps[demand] * times[rep[demand]]
        self.program = Program(
            np.append(np.zeros(self.copies), costs / self.unit_bps),
            float(usual @ instance.rate_bps) / self.unit_bps,
            vstack([rows for rows, _ in parts]),
            np.concatenate([limits for _, limits in parts]),
        )

    def _rows(self, row: Ints, column: Ints, values: Floats | float, height: int) -> csr_array:
        return csr_array((np.broadcast_to(values, len(row)), (row, column)), (height, self._width))

    def _storage_rows(self, times: Floats) -> tuple[csr_array, Floats]:
        """Constraints (3) and (2), each scaled to its limit."""
        savings, (rep, site) = (
            self._instance.savings,
            np.divmod(self._copies, self._instance.origin),
        )
        room = np.append(*savings.room(self._fixed))
        self._scale = np.clip(room, savings.size_bytes.min(), 1e30)
        row = np.append(site, self._instance.origin + savings.owner[rep])
        sizes = np.tile(savings.size_bytes[rep] * times[rep], 2) / self._scale[row]
        sizes[np.isinf(room[row])] = 0
        rows = self._rows(row, np.tile(np.arange(self.copies), 2), sizes, len(room))
        return rows, np.clip(room / self._scale, 0, 1)

    def _link_row(self, moment: Moment) -> tuple[csr_array, Floats]:
        """Constraint (4)."""
        instance, demand = self._instance, self._demand
        crosses = instance.crossings[:, [moment.arc]].toarray().reshape(instance.price.shape)
        share = moment.rate_bps / moment.usable_bps
        usual = crosses[self._default, instance.site] * share
        change = crosses[self._server, instance.site[demand]] * share[demand] - usual[demand]
        at = np.flatnonzero(change)
        return self._rows(0 * at, self.copies + at, change[at], 1), np.array([1 - usual.sum()])

    def placement(self, values: Floats) -> Floats:
        """Return how much of each open copy is made."""
        made = np.zeros(self._fixed.shape)
        made.flat[self._copies] = values[: self.copies]
        return made

    def rents(self, duals: Floats) -> Floats:
        """Return what a byte costs at each site, and then of each lease, in bit/s."""
        return np.maximum(-duals[: len(self._scale)], 0) * self.unit_bps / self._scale

    def solution(self, values: Floats, *, as_assigned: bool = False) -> Solution:
        stored = self._fixed | (self.placement(values) > 0.5)
        if not as_assigned:
            return self._instance.solution(stored)
        server, taken = self._default.copy(), values[self.copies :] > 0.5
        server[self._demand[taken]] = self._server[taken]
        return self._instance.solution(stored, server)
