"""Popularity: each representation's share of the coming viewings, at one site and at all.

Where viewings are few, a count of one representation at one site wastes evidence. So there are two
blends. Over all sites, a representation's own count is blended with its ladder's, times the usual
share of its rung. At a site, the count there is blended with that, times the site's share of all
viewings. Each viewing moves a blend towards the side that foresaw it, which is the online form of
expectation maximisation.
"""

from typing import NamedTuple

import numpy as np

from telcocdn.model.arrays import Floats, Records
from telcocdn.pricing.counts import COUNT, add, remembered, remembered_s, share
from telcocdn.pricing.layout import RUNGS, Layout

ALL = -1
"""The column for all sites together, and the row for all representations together."""

_ESTIMATE = np.dtype(
    [
        ("here", "f4"),
        ("everywhere", "f4"),
        # The same, with the bytes that can be transcoded from each byte of a master
        ("here_derived", "f4"),
        ("everywhere_derived", "f4"),
        ("made_s", "f8"),
        ("until_s", "f8"),
    ]
)
_FIRST_BLEND, _LEAST_BLEND, _BLEND_STEP = 0.3, 0.02, 0.02
_DISCOUNT = 0.7
"""A ladder's viewings count for this much less, as most of what is seen once is rarer than that."""
_LONGEST_STRETCH = 10
_ESTIMATE_HOLDS_S, _STEADY_VIEWINGS = 300.0, 10_000
_RUNGS_REMEMBERED = 2000.0


class Popularity(NamedTuple):
    """The counts of viewings, and what has been learnt about weighing them."""

    counts: Records
    """By site, for each representation and then for each ladder."""
    estimates: Records
    """By representation and site, as `estimate` last made them."""
    sites: Records
    """Each site's `share` of all viewings, and the weight of its own `taste` in its blend."""
    rungs: Floats
    """The viewings of each rung, in all ladders together."""
    overall: Records
    """One record: the weight of a representation's `own` count, and when counting began."""

    @classmethod
    def unknown(cls, layout: Layout, sites: int) -> "Popularity":
        reps = len(layout.reps)
        return cls(
            np.zeros((reps + layout.ladders + 1, sites + 1), COUNT),
            np.zeros((reps, sites), _ESTIMATE),
            np.array([(1, _FIRST_BLEND)] * sites, [("share", "f8"), ("taste", "f8")]),
            np.ones(RUNGS),
            np.array([(_FIRST_BLEND, np.inf)], [("own", "f8"), ("since_s", "f8")]),
        )


def estimate(popularity: Popularity, layout: Layout, site: int, rep: int, now_s: float) -> None:
    """Bring a site's `estimates` up to date, for a representation's whole ladder."""
    counts, known, ladder = popularity.counts, popularity.estimates[rep, site], _ladder(layout, rep)
    if now_s < known["until_s"] and counts[ladder, ALL]["at_s"] < known["made_s"]:
        return
    # While there have been few viewings, each changes every share.
    holds_s = _ESTIMATE_HOLDS_S * min(
        float(counts[ALL, ALL]["viewings"][0]) / _STEADY_VIEWINGS, 1.0
    )
    own, about = popularity.overall[0]["own"], popularity.sites[site]
    of_ladder = _by_rungs(popularity, layout, rep, float(counts[ladder, site]["unsent"]), now_s)
    for _ in range(layout.reps[rep]["rungs"]):
        counted = share(counts, rep, ALL, float(counts[rep, site]["unsent"]), now_s)
        in_all = own * counted + (1 - own) * of_ladder * popularity.rungs[layout.reps[rep]["rung"]]
        here = about["taste"] * share(counts, rep, site, 0.0, now_s)
        here += (1 - about["taste"]) * about["share"] * in_all
        each = popularity.estimates[rep, site]
        each["here"], each["here_derived"] = here, here
        each["everywhere"], each["everywhere_derived"] = in_all, in_all
        each["made_s"], each["until_s"] = now_s, now_s + holds_s
        rep = int(layout.reps[rep]["sibling"])
    for _ in range(layout.reps[rep]["rungs"]):
        master = int(layout.reps[rep]["master"])
        if master != rep:
            made, source = popularity.estimates[rep, site], popularity.estimates[master, site]
            ratio = layout.reps[rep]["size"] / layout.reps[master]["size"]
            source["here_derived"] += ratio * made["here"]
            source["everywhere_derived"] += ratio * made["everywhere"]
        rep = int(layout.reps[rep]["sibling"])


def coming_viewings(
    popularity: Popularity, layout: Layout, site: int, rep: int, horizon_s: float, now_s: float
) -> float:
    """Return how many more viewings a share of 1 stands for, in a ladder that was just asked for.

    A short past is not stretched over the whole horizon.
    """
    counts, ladder = popularity.counts, _ladder(layout, rep)
    unsent = float(counts[ladder, site]["unsent"])
    of_all, seen = remembered(counts, ALL, ALL, now_s), remembered(counts, ladder, ALL, now_s)
    trusted = max(1 - _DISCOUNT / max(seen + unsent, 1e-9), 0.0)
    observed_s = remembered_s(popularity.overall[0]["since_s"], now_s)
    stretch = horizon_s / max(observed_s, horizon_s / _LONGEST_STRETCH, 1e-9)
    coming: float = trusted * (of_all + unsent + 1) * stretch
    return coming


def count_own(popularity: Popularity, layout: Layout, site: int, rep: int, now_s: float) -> None:
    """Count a viewing at a site. The others learn of it through `count_sent`."""
    counts, about = popularity.counts, popularity.sites[site]
    here = share(counts, rep, site, 0.0, now_s)
    elsewhere = about["share"] * share(counts, rep, ALL, 0.0, now_s)
    about["taste"] = _blend(about["taste"], here, elsewhere)
    add(counts, rep, site, now_s)
    add(counts, ALL, site, now_s)
    counts[rep, site]["unsent"] += 1
    counts[_ladder(layout, rep), site]["unsent"] += 1
    about["share"] = share(counts, ALL, site, 0.0, now_s)
    for _ in range(layout.reps[rep]["rungs"]):
        popularity.estimates[rep, site]["until_s"] = 0
        rep = int(layout.reps[rep]["sibling"])


def note_sent(popularity: Popularity, layout: Layout, site: int, rep: int) -> None:
    popularity.counts[rep, site]["unsent"] = 0
    popularity.counts[_ladder(layout, rep), site]["unsent"] = 0


def count_sent(popularity: Popularity, layout: Layout, rep: int, now_s: float) -> None:
    """Count a viewing from a batch that a site has sent to all."""
    counts, overall, rung = popularity.counts, popularity.overall[0], layout.reps[rep]["rung"]
    by_rung = _by_rungs(popularity, layout, rep, 0.0, now_s) * popularity.rungs[rung]
    overall["own"] = _blend(overall["own"], share(counts, rep, ALL, 0.0, now_s), by_rung)
    overall["since_s"] = min(overall["since_s"], now_s)
    for row in (rep, _ladder(layout, rep), ALL):
        add(counts, row, ALL, now_s)
    popularity.rungs[rung] += 1
    if popularity.rungs[rung] > _RUNGS_REMEMBERED:
        for each in range(RUNGS):
            popularity.rungs[each] = (popularity.rungs[each] + 1) / 2


def _ladder(layout: Layout, rep: int) -> int:
    """Return the row of `counts` for a representation's ladder."""
    return len(layout.reps) + int(layout.reps[rep]["ladder"])


def _by_rungs(popularity: Popularity, layout: Layout, rep: int, more: float, now_s: float) -> float:
    """Return a ladder's share of all viewings, divided by the sum of `rungs` over the ladder."""
    usual = 0.0
    for _ in range(layout.reps[rep]["rungs"]):
        usual += popularity.rungs[layout.reps[rep]["rung"]]
        rep = int(layout.reps[rep]["sibling"])
    return share(popularity.counts, _ladder(layout, rep), ALL, more, now_s) / usual


def _blend(weight: float, first: float, second: float) -> float:
    """Return the first side's new weight, given the chances that the sides gave to a viewing."""
    expected = weight * first + (1 - weight) * second
    if expected:
        weight += _BLEND_STEP * (weight * first / expected - weight)
    return min(max(weight, _LEAST_BLEND), 1 - _LEAST_BLEND)
