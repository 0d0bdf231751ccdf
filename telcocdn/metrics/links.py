"""Link metrics of a run: mean and peak load, and how evenly it is spread (Claeys et al.)."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate
from statistics import fmean
from typing import Any

from telcocdn.metrics.viewers import percentile
from telcocdn.model.delivery import ORIGIN

BILLING_INTERVAL_S = 300


def billing_intervals(duration_s: float) -> tuple[int, int]:
    """Return the number and the length of the intervals over which transit is billed.

    An incomplete last interval is left out, and a run of under five minutes is one interval.
    """
    seconds = math.ceil(duration_s)
    return max(1, seconds // BILLING_INTERVAL_S), min(seconds, BILLING_INTERVAL_S)


def billed_bps(interval_bytes: Sequence[float], interval_s: float) -> float:
    """Return the 95th percentile of the intervals' rates."""
    return 8 * percentile(interval_bytes, 95) / interval_s


def unfairness(loads: Sequence[float]) -> float:
    """Return 0 for equal loads and 1 if one link has them all.

    This is the area between the cumulative share of load, busiest link first, and the diagonal.
    """
    count, total = len(loads), sum(loads)
    if count < 2 or not total:
        return 0.0
    area = sum(accumulate(sorted(loads, reverse=True))) / total - (count + 1) / 2
    return max(area / ((count - 1) / 2), 0.0)


def link_metrics(
    links: Sequence[Mapping[str, Any]], span_s: float, capacities_bps: Iterable[float] = ()
) -> dict[str, float]:
    """Return the metrics of a run's links.

    Mean rates are over its span, or over the time that a link needs for its bytes if that is more,
    as when a large fill comes before a short run.
    """
    for link, capacity_bps in zip(links, capacities_bps, strict=False):
        span_s = max(span_s, 8 * link["bytes"] / float(capacity_bps))
    inside = [link for link in links if link["from"] != ORIGIN]
    ingress = [link for link in links if link["from"] == ORIGIN]
    return {
        "mlu": max((link["utilization"] for link in inside), default=0.0),
        "isp_bytes": sum(link["bytes"] for link in inside),
        "isp_bps": 8 * sum(link["bytes"] for link in inside) / span_s,
        "ingress_bps": 8 * sum(link["bytes"] for link in ingress) / span_s,
        **_peaks(links),  # Claeys et al. count the ingress links with the others.
        **{f"isp_{name}": value for name, value in _peaks(inside).items()},
        "ingress_max_peak_bps": _peaks(ingress)["max_peak_bps"],
        "ingress_utilization": max((link["utilization"] for link in ingress), default=0.0),
        "isp_background_bytes": sum(link.get("background_bytes", 0) for link in inside),
        "ingress_background_bytes": sum(link.get("background_bytes", 0) for link in ingress),
    }


def _peaks(links: Sequence[Mapping[str, Any]]) -> dict[str, float]:
    peaks = [link["peak_bps"] for link in links] or [0.0]
    return {
        "max_peak_bps": max(peaks),
        "mean_peak_bps": fmean(peaks),
        "unfairness": unfairness(peaks),
    }
