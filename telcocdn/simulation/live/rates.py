"""The rates of live channels while nothing changes: on each link, and to their viewers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from telcocdn.model.arrays import Floats, Ints
from telcocdn.model.channels import Channel, Tree, Watched
from telcocdn.model.scenario import AccessClass, Scenario
from telcocdn.simulation.routes import RouteTable

_SAFETY = 0.9
"""The part of its access link that an adaptive viewer fills, as under the rule `throughput`."""
_WHOLE = 1 - 1e-9


class Rates(NamedTuple):
    """What one channel adds to its accounts in a second. Sizes are in bytes."""

    present_s: float
    watched_s: float
    video_bits: float
    local: float
    peer: float
    origin: float
    """This and the two above are what viewers get, by source."""
    entering: float
    """What the origin sends."""
    distinct: float
    """The part of that which enters for the first time."""
    inside: float


class Choices(NamedTuple):
    """What the access links make of one channel's ladder."""

    pace: Floats
    """By rung, the mean part of the time for which a viewer who keeps to it can play."""
    shares: Floats
    """By the highest rung that the network allows, how adaptive viewers divide among the rungs."""
    playing: Floats
    """The same shares, without the time for which those viewers stall."""

    @classmethod
    def of(cls, channel: Channel, access: Sequence[AccessClass]) -> "Choices":
        links = [
            (link.bits[-1] / link.ends_s[-1], kind.share / len(kind.links))
            for kind in access
            for link in kind.links
        ]
        mean_bps, weight = np.array(links or [(np.inf, 1.0)]).T
        weight = weight / weight.sum()
        sound_bps = channel.sound_track.bitrate_bps if channel.sound_track else 0
        needed_bps = np.array([rep.bitrate_bps + sound_bps for rep in channel.ladder])
        pace, rungs = np.minimum(1, mean_bps[:, None] / needed_bps), len(needed_bps)
        best = np.maximum(np.searchsorted(needed_bps, _SAFETY * mean_bps, side="right") - 1, 0)
        shares, playing = np.zeros((2, rungs, rungs))
        for highest in range(rungs):
            taken = np.minimum(best, highest)
            shares[highest] = np.bincount(taken, weight, rungs)
            playing[highest] = np.bincount(taken, weight * pace[range(len(taken)), taken], rungs)
        return cls(weight @ pace, np.minimum(shares, 1), playing)


class Stream:
    """One channel with its present viewers, its tree, and the arcs under that tree."""

    def __init__(
        self, scenario: Scenario, channel: Channel, choices: Choices, tree: Tree, routes: RouteTable
    ) -> None:
        topology, ladder = scenario.topology, channel.ladder
        self._channel, self._choices, self._arcs = channel, choices, topology.arcs
        self._fixed = np.zeros((topology.origin, len(ladder)))
        self._adaptive = np.zeros(topology.origin)
        for audience in channel.audience:
            only, *others = channel.rungs(audience, scenario.viewing.abr)
            counts = self._adaptive if others else self._fixed[:, ladder.index(only)]
            np.add.at(counts, list(audience.sites), audience.viewers)
        self._viewers = self._fixed.sum(axis=1) + self._adaptive
        self._tree = tree.reaching(topology, np.flatnonzero(self._viewers).tolist())
        self._site, self._arc, self._share = _crossings(self._tree, routes)
        self._highest = np.full(topology.origin, len(ladder) - 1)
        self._got = np.ones(topology.origin)
        """By site, the part of its feed that arrives."""
        self._ask()

    def _ask(self) -> None:
        """Work out what each site asks of its parent."""
        channel, choices, adaptive = self._channel, self._choices, self._adaptive[:, None]
        rungs = [channel.representations.index(rep) for rep in channel.ladder]
        chance, playing = np.zeros((2, len(adaptive), len(channel.representations)))
        chance[:, rungs] = 1 - (1 - choices.shares[self._highest]) ** adaptive * (self._fixed == 0)
        playing[:, rungs] = self._fixed * choices.pace + adaptive * choices.playing[self._highest]
        self._playing, self._video_bps = playing.sum(axis=1), playing @ channel.bitrate_bps
        if channel.sound_track:
            sound = channel.representations.index(channel.sound_track)
            chance[:, sound], playing[:, sound] = self._viewers > 0, self._playing
        self._watched = Watched(chance, playing @ channel.bitrate_bps, channel.bitrate_bps)
        self._feeds_bps = self._tree.feeds_bps(self._watched)

    def load_bps(self, *, wanted: bool = False) -> Floats:
        """Return by arc what it carries, or what it would if all links had room."""
        feeds_bps = self._feeds_bps * (1 if wanted else self._got)
        hops_bps = feeds_bps[self._site] * self._share
        return np.bincount(self._arc, hops_bps, len(self._arcs.tail)).astype(float)

    def throttle(self, passed: Floats) -> None:
        """Let each arc pass this part of its traffic. A site gets no more than its parent does."""
        self._got = got = np.ones(len(self._got))
        np.minimum.at(got, self._site, passed[self._arc])
        for site in self._tree.downwards:
            if (parent := self._tree.parents[site]) < len(got):
                got[site] = min(got[site], got[parent])

    def step_down(self) -> bool:
        """Move adaptive viewers whose site falls behind down a rung. Say whether there were any."""
        behind = (self._got < _WHOLE) & (self._adaptive > 0) & (self._highest > 0)
        if behind.any():
            self._highest -= behind
            self._ask()
        return bool(behind.any())

    def rates(self) -> Rates:
        watched, got, tree = self._watched, self._got, self._tree
        delivered_bps = watched.viewers_bps * got
        # A holder fetches for the first viewer of each segment, and the others find it there.
        fetched_bps, holders = delivered_bps.copy(), list(tree.room_bytes)
        once_bps = watched.chance @ watched.bitrate_bps * got
        fetched_bps[holders] = np.minimum(once_bps, delivered_bps)[holders]
        roots = [site for site, parent in tree.parents.items() if parent == len(got)]
        load_bps, is_ingress = self.load_bps(), self._arcs.is_ingress
        entering_bps = load_bps[is_ingress].sum()
        sizes_bps = (
            (delivered_bps - fetched_bps).sum(),
            np.delete(fetched_bps, roots).sum(),
            fetched_bps[roots].sum(),
            entering_bps,
            min(watched.distinct_bps, entering_bps),
            load_bps[~is_ingress].sum(),
        )
        played = float(self._playing @ got), float(self._video_bps @ got)
        return Rates(self._viewers.sum(), *played, *(bps / 8 for bps in sizes_bps))


def _crossings(tree: Tree, routes: RouteTable) -> tuple[Ints, Ints, Floats]:
    """Return a site, an arc and a share for each hop of each path from a parent."""
    hops = [
        (site, arc, routes.share[path])
        for site, parent in tree.parents.items()
        for path in range(*routes.paths[parent * routes.sites + site])
        for arc in routes.arcs[routes.first_arc[path] : routes.first_arc[path + 1]]
    ]
    sites, arcs, shares = np.array(hops, dtype=float).reshape(-1, 3).T
    return sites.astype(np.int64), arcs.astype(np.int64), shares


def share_links(streams: Sequence[Stream], room_bps: Floats) -> None:
    """Fit the streams into the links: adaptive viewers step down, and then all lose alike."""
    while True:
        wanted_bps = sum((each.load_bps(wanted=True) for each in streams), np.zeros(len(room_bps)))
        passed = np.divide(
            room_bps, wanted_bps, out=np.ones(len(room_bps)), where=wanted_bps > room_bps
        )
        for stream in streams:
            stream.throttle(passed)
        if not sum(stream.step_down() for stream in streams):
            return
