"""The expected number of viewers over time, as a piecewise constant function."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from telcocdn.model.arrays import Floats, Ints
from telcocdn.model.scenario import Scenario
from telcocdn.model.variation import DAY_S, HOUR_S, Releases

_CHURN_STREAM = 3


class Piece(NamedTuple):
    """An interval of time in which the expected number of viewers is constant."""

    start_s: float
    end_s: float
    """Either may be infinite."""
    viewers: Floats
    """Indexed by site and representation."""


class Timeline:
    """A scenario's expected viewers over time, with its schedule, churn, releases and crowds.

    Before time zero the schedule repeats as usual, and popularity is that of the first day.
    """

    def __init__(self, scenario: Scenario) -> None:
        catalog, variation = scenario.catalog, scenario.variation
        self._scenario, self._variation = scenario, variation
        self._base = scenario.demand_bps / catalog.bitrate_bps
        self._edges = [0.0, *accumulate(stage.duration_s for stage in variation.schedule)]
        self._first = np.unique(catalog.video, return_index=True)[1]
        rungs = np.bincount(catalog.video, catalog.in_ladder)[catalog.video]
        self._evenly: Floats = catalog.in_ladder / rungs + catalog.is_sound_track
        """The sessions of each representation for one viewer of its video."""
        self._old_videos = len(catalog.videos) - (variation.releases or (0,))[0]
        self._day, self._order = 0, np.arange(len(catalog.videos))

    def pieces(self, start_s: float, end_s: float) -> Iterator[Piece]:
        """Yield, whole, the pieces that overlap a span."""
        while start_s < end_s:
            # Looking a moment later keeps rounding from placing a breakpoint in the piece before.
            at_s = start_s + 1e-6
            marks = [-math.inf, math.inf, *self._breakpoints_near(at_s)]
            before, start_s = max(m for m in marks if m <= at_s), min(m for m in marks if m > at_s)
            yield Piece(before, start_s, self._viewers(at_s))

    def mean_viewers(self, start_s: float, end_s: float) -> Floats:
        mean = np.zeros_like(self._base)
        for piece in self.pieces(start_s, end_s):
            overlap = min(piece.end_s, end_s) - max(piece.start_s, start_s)
            mean += piece.viewers * (overlap / (end_s - start_s))
        return mean

    def _breakpoints_near(self, at_s: float) -> Iterator[float]:
        variation = self._variation
        if variation.schedule:
            yield from (at_s // self._edges[-1] * self._edges[-1] + edge for edge in self._edges)
        steps = [DAY_S] * bool(variation.churn)
        steps += [HOUR_S, variation.releases.every_s] if variation.releases else []
        for step in steps:
            yield from (at_s // step * step, (at_s // step + 1) * step)
        for crowd in variation.flash_crowds:
            yield from (crowd.start_s, crowd.start_s + crowd.duration_s)

    def _viewers(self, at_s: float) -> Floats:
        variation, catalog = self._variation, self._scenario.catalog
        rung = np.arange(len(catalog)) - self._first[catalog.video]
        donor = self._churned(int(max(at_s, 0) // DAY_S))[catalog.video]
        viewers: Floats = self._base[:, self._first[donor] + rung]
        if variation.releases:
            viewers = self._with_releases(viewers, variation.releases, at_s)
        if stages := variation.schedule:
            mean = sum(stage.duration_s * stage.level for stage in stages) / self._edges[-1]
            viewers *= stages[bisect_right(self._edges, at_s % self._edges[-1]) - 1].level / mean
        for crowd in variation.flash_crowds:
            if crowd.start_s <= at_s < crowd.start_s + crowd.duration_s:
                ladder = np.flatnonzero(catalog.video == crowd.video)
                viewers[np.ix_(np.array(crowd.sites), ladder)] += (
                    crowd.viewers * self._evenly[ladder]
                )
        return viewers

    @cached_property
    def _shapes(self) -> Ints:
        """A class number for each video. Only videos of the same class swap popularity.

        Videos share a class if their representations match in number and kind.
        """
        numbers: dict[object, int] = {}
        kinds = (tuple(r.kind for r in v.representations) for v in self._scenario.catalog.videos)
        return np.array([numbers.setdefault(each, len(numbers)) for each in kinds])

    def _churned(self, day: int) -> Ints:
        """Return, for each video, the one whose original popularity it has on this day."""
        if day < self._day:
            self._day, self._order = 0, np.arange(len(self._order))
        while self._variation.churn and self._day < day:
            self._day += 1
            rng = np.random.default_rng([self._scenario.seed, _CHURN_STREAM, self._day])
            chosen = rng.permutation(self._old_videos)
            chosen = chosen[: round(self._variation.churn * self._old_videos)]
            for shape in np.unique(self._shapes[chosen]):
                ring = chosen[self._shapes[chosen] == shape]
                self._order[ring] = self._order[np.roll(ring, 1)]
        return self._order

    def _with_releases(self, viewers: Floats, releases: Releases, at_s: float) -> Floats:
        """Move viewers to the new videos, keeping each site's total."""
        video, total = self._scenario.catalog.video, viewers.sum(axis=1, keepdims=True)
        released_s = releases.every_s * np.arange(1, releases.videos + 1)
        age_s = np.maximum(at_s // HOUR_S * HOUR_S - released_s, 0)
        out: Floats = np.concatenate([np.ones(self._old_videos), released_s <= at_s])
        pull = np.zeros(len(out))
        pull[self._old_videos :] = releases.share * 0.5 ** (age_s / releases.half_life_s)
        pull *= out / max(1.0, float(pull @ out))
        usual = viewers * out[video]
        left = usual.sum(axis=1, keepdims=True)
        usual /= np.where(left > 0, left, 1)
        drawn = (pull / np.bincount(video, self._evenly))[video] * self._evenly
        moved: Floats = total * (usual * max(0, 1 - pull.sum()) + drawn)
        return moved
