"""Live channels: their ladders and audiences, and the trees that carry them to the sites."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from telcocdn.model.arrays import Floats, read_only
from telcocdn.model.catalog import Representation, Video
from telcocdn.model.topology import Topology


class Audience(NamedTuple):
    """Viewers who tune in to a channel together, and leave together."""

    viewers: int
    """At each of the sites."""
    sites: tuple[int, ...]
    representation: str | None = None
    """The rung that they keep to. With None they follow `viewing.abr`; `fixed` takes the top."""
    start_s: float = 0.0
    """On the clock of `viewing.start`."""
    end_s: float = math.inf


class Watched(NamedTuple):
    """What the viewers of one channel ask of each site's cache."""

    chance: Floats
    """By site and representation, the chance that anyone there watches it."""
    viewers_bps: Floats
    """By site, the traffic to all of its viewers."""
    bitrate_bps: Floats
    """By representation."""

    @property
    def distinct_bps(self) -> float:
        """The rate of the representations that are watched anywhere, each counted once."""
        return float((1 - (1 - self.chance).prod(axis=0)) @ self.bitrate_bps)


@dataclass(frozen=True)
class Channel:
    """A live stream, of which the origin offers the latest `window_s`."""

    name: str
    folder: str
    """The path on the origin, ending in a slash, under which all of the channel lies."""
    manifests: tuple[str, ...]
    """Paths on the origin. One that ends in `.m3u8` is HLS. All name the same segments."""
    segment_s: float
    window_s: float
    representations: tuple[Representation, ...]
    audience: tuple[Audience, ...] = ()
    tenant: str | None = None

    @cached_property
    def ladder(self) -> tuple[Representation, ...]:
        """The representations that viewers choose from, lowest bitrate first."""
        rungs = Video(self.name, self.window_s, self.representations).ladder
        return tuple(sorted(rungs, key=lambda rep: rep.bitrate_bps))

    @cached_property
    def sound_track(self) -> Representation | None:
        """The first audio track, which viewers fetch along with the video."""
        others = (rep for rep in self.representations if rep not in self.ladder)
        return next((rep for rep in others if rep.kind == "audio"), None)

    def rungs(self, audience: Audience, abr: str) -> tuple[Representation, ...]:
        """Return the rungs that an audience may ask for, lowest first."""
        if audience.representation is not None:
            return tuple(rep for rep in self.ladder if rep.name == audience.representation)
        return self.ladder[-1:] if abr == "fixed" else self.ladder

    @cached_property
    def bitrate_bps(self) -> Floats:
        return read_only(np.array([rep.bitrate_bps for rep in self.representations], dtype=float))

    def size_bytes(self, span_s: float) -> int:
        """Return the size of that much of all representations."""
        return math.ceil(float(self.bitrate_bps.sum()) * span_s / 8)

    def most_watched(self, sites: int, abr: str) -> Watched:
        """Return what to plan for: all audiences at once, on every rung that they may ask for."""
        watched = Watched(
            np.zeros((sites, len(self.bitrate_bps))), np.zeros(sites), self.bitrate_bps
        )
        sound = [self.sound_track] if self.sound_track else []
        for audience in (each for each in self.audience if each.viewers):
            rungs = self.rungs(audience, abr)
            asked = [self.representations.index(rep) for rep in (*rungs, *sound)]
            watched.chance[np.ix_(audience.sites, asked)] = 1
            most_bps = sum(rep.bitrate_bps for rep in (rungs[-1], *sound))
            np.add.at(watched.viewers_bps, list(audience.sites), audience.viewers * most_bps)
        return watched

    def during(self, start_s: float, end_s: float) -> "Channel":
        """Return the channel with the audiences that watch at some time in a span."""
        present = (each for each in self.audience if each.start_s < end_s and start_s < each.end_s)
        return replace(self, audience=tuple(present))

    def served_from(self, caches: Mapping[int, int]) -> "Channel":
        """Return the channel with each site's viewers at its cache. Those without one are gone."""
        moved = (
            each._replace(sites=tuple(caches[site] for site in each.sites if site in caches))
            for each in self.audience
        )
        return replace(self, audience=tuple(each for each in moved if each.sites))


@dataclass(frozen=True)
class Tree:
    """A channel's distribution tree: the node from which each site takes it."""

    parents: Mapping[int, int] = field(default_factory=dict)
    """By site. The root's parent is the origin."""
    room_bytes: Mapping[int, float] = field(default_factory=dict)
    """By site, for those that hold the channel. Only they can be parents."""

    def upstream(self, site: int) -> list[int]:
        """Return the sites through which the channel comes to a member, nearest first."""
        chain = []
        while (site := self.parents[site]) in self.parents:
            chain.append(site)
        return chain

    @cached_property
    def downwards(self) -> list[int]:
        """The members, each after its parent."""
        return sorted(self.parents, key=lambda site: len(self.upstream(site)))

    def reaching(self, topology: Topology, sites: Iterable[int]) -> "Tree":
        """Add the sites that are no members as leaves of the nearest holder, or of the origin."""
        leaves = {}
        for site in (site for site in sites if site not in self.parents):
            holders = (peer for peer in topology.peers_by_distance(site) if peer in self.room_bytes)
            leaves[site] = next(holders, topology.origin)
        return replace(self, parents={**self.parents, **leaves}) if leaves else self

    def feeds_bps(self, watched: Watched) -> Floats:
        """Return by site the traffic from its parent.

        A holder takes one copy of what is watched at or below it, and a leaf without room takes
        one for each viewer.
        """
        unwatched = 1 - watched.chance
        for site in reversed(self.downwards):
            if (parent := self.parents[site]) in self.parents:
                unwatched[parent] *= unwatched[site]
        feeds_bps, holders = watched.viewers_bps.copy(), list(self.room_bytes)
        feeds_bps[holders] = (1 - unwatched[holders]) @ watched.bitrate_bps
        return feeds_bps
