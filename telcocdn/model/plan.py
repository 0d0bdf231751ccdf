"""The plan: what each site stores, how it gets the rest, and over which paths."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from telcocdn.model.arrays import Bools, Floats, Ints

NOWHERE = -1


class Way(NamedTuple):
    """A source, and optional transcoding site, for a representation that a site does not store."""

    site: int
    representation: int
    source: int
    """The node that sends the representation, or that sends the master if it is transcoded."""
    transcode_at: int = NOWHERE
    share: float = 1.0


@dataclass(frozen=True, eq=False)
class Ways:
    """A table of ways, stored as one array for each field of `Way`."""

    site: Ints
    representation: Ints
    source: Ints
    transcode_at: Ints
    share: Floats

    @classmethod
    def of(cls, ways: Iterable[Way] = ()) -> "Ways":
        table = np.array(list(ways), dtype=float).reshape(-1, len(Way._fields))
        site, representation, source, transcode_at = table[:, :-1].astype(np.int64).T
        return cls(site, representation, source, transcode_at, table[:, -1])

    @classmethod
    def join(cls, parts: Sequence["Ways"]) -> "Ways":
        return cls(
            *(np.concatenate([getattr(part, name) for part in parts]) for name in Way._fields)
        )

    def __iter__(self) -> Iterator[Way]:
        columns = (getattr(self, name).tolist() for name in Way._fields)
        return map(Way._make, zip(*columns, strict=True))

    def select(self, rows: Bools) -> "Ways":
        return Ways(*(getattr(self, name)[rows] for name in Way._fields))

    def at_site(self, site: int) -> Iterator[Way]:
        return iter(self.select(self.site == site))


class WeightedPath(NamedTuple):
    """One path of a route, as a sequence of nodes, with its share of the route's traffic."""

    via: tuple[int, ...]
    share: float


Routes = Mapping[tuple[int, int], tuple[WeightedPath, ...]]


@dataclass(frozen=True, eq=False)
class Plan:
    """A planner's output: the copies at each site, the ways to get the rest, and the routes.

    By default, a representation that a site neither stores nor has a way for comes from the origin.
    """

    stored: Bools
    """Indexed by site and representation."""
    ways: Ways = field(default_factory=Ways.of)
    routes: Routes = field(default_factory=dict)
    """Paths by sender and receiver, for every pair with planned traffic."""
    lru_bytes: Mapping[int, float] = field(default_factory=dict)
    """By site, the storage that keeps recently requested segments."""
    cooperative: bool = False
    """Whether a segment with no planned way comes from the nearest site that holds it."""
    planner: str = ""
    on_demand: Bools | None = None
    """The copies in `stored` that are not prefetched, but keep each segment once requested."""
    lower_bound_bps: float | None = None
    """No plan that keeps the scenario's limits has less inter-domain traffic."""
    parents: Mapping[int, int] = field(default_factory=dict)
    """By site, the parent cache that it asks on a miss. The parent caches what it passes on."""
    figures: Mapping[str, float] = field(default_factory=dict)
    """What the planner reports of its own work, such as a solver's gap."""
    holding_s: float | None = None
    """How long a copy on demand keeps each segment. By default, as long as the plan lasts."""

    @property
    def pushed(self) -> Bools:
        """The copies that are prefetched in full when the plan takes effect."""
        return self.stored if self.on_demand is None else self.stored & ~self.on_demand

    def ancestors(self) -> list[list[int]]:
        """Return for each site its parent, that one's parent, and so on."""
        chains: list[list[int]] = [[] for _ in self.stored]
        for site, chain in enumerate(chains):
            while site in self.parents:
                chain.append(site := self.parents[site])
        return chains
