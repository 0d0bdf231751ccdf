"""The plan: what each site stores, how it gets the rest, and over which paths."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from telcocdn.model.arrays import Bools, Floats, Ints
from telcocdn.model.channels import Tree
from telcocdn.model.variation import WEEK_S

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
class Prices:
    """The prices of links and cores, in bytes from the origin, by which caches value segments."""

    link: Floats
    """By sending node and receiving site, for one byte. From the origin it is 1 or more."""
    core: Floats
    """By site, for one core-second. It is infinite where nothing may be transcoded."""

    @cached_property
    def centrality(self) -> Floats:
        """By site, what a second copy there saves the other sites, for each byte asked for.

        This is the mean over the sites that may hold the first, with all sites asking equally.
        """
        link, sites = self.link[:-1], len(self.core)
        saved = np.zeros(sites)
        for asking in range(sites):
            prices = np.sort(link[:, asking])
            dearer = sites - np.searchsorted(prices, link[:, asking])
            theirs = np.cumsum(prices[::-1])[dearer - 1] - dearer * link[:, asking]
            saved += np.where(np.arange(sites) == asking, 0, theirs)
        return saved / (sites * max(sites - 1, 1))


class Pool(NamedTuple):
    """The settings of a pool by consistent hashing, in which each segment has one home."""

    front: float = 0.0
    """The part of each site's area that keeps what its viewers got from other homes."""
    transcoding: bool = True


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
    """By site, the area that keeps segments as they pass: by `prices`, or else by `eviction`."""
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
    eviction: str = "lru"
    """The name of the areas' eviction policy."""
    half_life_s: float = WEEK_S
    """How long a request counts for a policy that ages its counts."""
    pool: Pool | None = None
    """If set, a site gets what it lacks through the segment's home."""
    prices: Prices | None = None
    """If set, the areas keep the segments that are worth most. The plan must be cooperative."""
    channels: Mapping[str, Tree] = field(default_factory=dict)
    """By name, the trees of the live channels. They are added to what a planner returns."""

    @property
    def pushed(self) -> Bools:
        """The copies that are prefetched in full when the plan takes effect."""
        return self.stored if self.on_demand is None else self.stored & ~self.on_demand

    @property
    def starts_warm(self) -> bool:
        """Whether the latest requests decide what the areas hold, which a warm-up relies on."""
        return self.eviction == "lru" and self.pool is None and self.prices is None

    def ancestors(self) -> list[list[int]]:
        """Return for each site its parent, that one's parent, and so on."""
        chains: list[list[int]] = [[] for _ in self.stored]
        for site, chain in enumerate(chains):
            while site in self.parents:
                chain.append(site := self.parents[site])
        return chains
