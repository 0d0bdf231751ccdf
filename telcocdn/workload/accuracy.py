"""Forecast accuracy: how well a forecast predicts the most popular videos (Claeys et al.)."""

from statistics import fmean

import numpy as np

from telcocdn.model.arrays import Floats
from telcocdn.model.leases import Leases
from telcocdn.model.scenario import Scenario
from telcocdn.workload.forecast import past_viewers, period_spans


def by_video(scenario: Scenario, viewers: Floats) -> Floats:
    catalog = scenario.catalog
    return np.bincount(catalog.video, viewers.sum(axis=0) * catalog.in_ladder).astype(float)


def videos_held(scenario: Scenario) -> int:
    """Return how many videos of the mean size the leases hold, or the sites if that is less."""
    storage = sum(site.storage_bytes for site in scenario.topology.sites)
    pool, catalog = min(storage, Leases.of(scenario).limit_bytes.sum()), scenario.catalog
    return int(min(pool / catalog.size_bytes.sum(), 1) * len(catalog.videos) + 1e-6)


def accuracy(predicted: Floats, actual: Floats, count: int) -> float | None:
    """Return the share of the `count` videos predicted to be most watched that really are.

    A video without viewers is never among them. Ties fall at random, so that they add nothing.
    """
    rng = np.random.default_rng(0)
    tops = []
    for viewers in predicted, actual:
        top = np.lexsort((rng.random(len(viewers)), -viewers))[:count]
        tops.append(top[viewers[top] > 0])
    return len(np.intersect1d(tops[0], tops[1])) / len(tops[0]) if len(tops[0]) else None


def forecast_accuracy(scenario: Scenario) -> float | None:
    """Return the mean over a run's periods, or None if its planners get no forecast."""
    if not scenario.planning.is_forecast:
        return None
    planning, count, scores = scenario.planning, videos_held(scenario), []
    for start_s, end_s in period_spans(scenario):
        predicted, actual = (
            by_video(scenario, past_viewers(scenario, *span))
            for span in ((start_s - planning.history_s, start_s), (start_s, end_s))
        )
        scores.append(accuracy(predicted, actual, count))
    known = [score for score in scores if score is not None]
    return fmean(known) if known else None
