"""The linear score of Yin et al. for each session, and the metrics of a run that follow from it.

A session's score is the sum of its segments' bitrates, less weighted penalties for the steps in
bitrate (the paper's λ), the time stalled (μ) and the start-up delay (μs). It is given for each
segment, in Mbps, so that sessions of different lengths compare.
"""

from typing import Any, NamedTuple

import numpy as np

from telcocdn.model.arrays import Floats, Records
from telcocdn.model.scenario import Scenario

DISTRIBUTIONS = "qoe", "bitrate_bps", "stalled_s", "startup_s"

_MBPS = 1e6
_RANKS = np.linspace(0, 1, 201)


class Parts(NamedTuple):
    """By session, the bitrate and the three penalties, in Mbps for each segment."""

    bitrate: Floats
    switching: Floats
    stalls: Floats
    startup: Floats

    @property
    def score(self) -> Floats:
        return self.bitrate - self.switching - self.stalls - self.startup


def qoe_weights(scenario: Scenario) -> dict[str, float]:
    """Return `viewing.qoe`, with the catalog's highest bitrate for each weight that it leaves."""
    catalog = scenario.catalog
    highest_bps = float(catalog.bitrate_bps[catalog.in_ladder].max())
    stated = scenario.viewing.qoe._asdict()
    return {name: highest_bps if weight is None else weight for name, weight in stated.items()}


def score_parts(scenario: Scenario, metrics: dict[str, Any], sessions: Records) -> Parts:
    """Score the sessions of the run that has these metrics.

    One that never started has waited for a single segment until the run's end, at the higher of
    the two weights of waiting. It also never scores above one that started.
    """
    switching, stall_bps, startup_bps = qoe_weights(scenario).values()
    started = _started(sessions)
    per_segment = 1 / (_MBPS * np.maximum(sessions["segments"], 1))
    terms = (
        sessions["bitrate_bps"] / _MBPS,
        switching * sessions["switched_bps"] * per_segment,
        stall_bps * sessions["stalled_s"] * per_segment,
        startup_bps * sessions["startup_s"] * per_segment,
    )
    parts = Parts(*(np.where(started, term, 0.0) for term in terms))
    waited_s = metrics.get("span_s", scenario.viewing.duration_s) - sessions["start_s"][~started]
    penalty = max(stall_bps, startup_bps) / _MBPS * waited_s
    parts.startup[~started] = np.maximum(penalty, -parts.score.min(initial=0))
    return parts


def experience(scenario: Scenario, run: dict[str, Any], sessions: Records) -> dict[str, Any]:
    """Return the run with its score, the score's weights and the quantiles of its sessions."""
    parts = score_parts(scenario, run["metrics"], sessions)
    played = sessions[_started(sessions)]
    watched_s = float(played["segments"].sum()) * scenario.catalog.segment_s
    stalled_s = float(played["stalled_s"].sum())
    step = run.get("session_step", 1)
    metrics = {
        "qoe": _mean(parts.score),
        **{f"qoe_{name}": _mean(part) for name, part in parts._asdict().items()},
        "watched_s": watched_s * step,
        "stalled_share": stalled_s / (watched_s + stalled_s) if watched_s else None,
        "unstarted_sessions": (len(sessions) - len(played)) * step,
    }
    return run | {
        "metrics": run["metrics"] | metrics,
        "qoe_weights": qoe_weights(scenario),
        "distributions": {
            name: _quantiles(parts.score if name == "qoe" else played[name])
            for name in DISTRIBUTIONS
        },
    }


def _started(sessions: Records) -> Any:
    return (sessions["segments"] > 0) & ~np.isnan(sessions["startup_s"])


def _mean(values: Floats) -> float | None:
    return float(values.mean()) if len(values) else None


def _quantiles(values: Floats) -> list[float]:
    if not len(values):
        return []
    return [float(f"{value:.6g}") for value in np.quantile(values, _RANKS, method="inverted_cdf")]
