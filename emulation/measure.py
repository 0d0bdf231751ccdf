"""Testbed metrics computed from the switch counters that the controller's API reports."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from telcocdn.metrics.links import billed_bps, billing_intervals, link_metrics
from telcocdn.metrics.series import interval_for, series_document
from telcocdn.metrics.viewers import percentile, viewer_metrics
from telcocdn.model.arrays import Floats
from telcocdn.model.delivery import ORIGIN
from telcocdn.model.topology import Topology
from telcocdn.model.viewing import Experience

Reading = dict[str, Any]
Counters = dict[tuple[str, str], int]
"""The bytes that each direction of each link has carried since the network started."""

_SHORTEST_INTERVAL_S = 0.5


class OriginBytes(NamedTuple):
    """What the origin had sent since the first viewer, at rising times."""

    times_s: Floats
    for_viewers: Floats
    fill: Floats


def link_figures(
    topology: Topology, readings: Sequence[Reading], duration_s: float
) -> list[dict[str, Any]]:
    """Return each direction of each link, with the 95th percentile of its use in the duration."""
    by_ends = [{(link["from"], link["to"]): link for link in each["links"]} for each in readings]
    figures = []
    for (tail, head), arc in topology.arcs.index.items():
        ends = topology.names[tail], topology.names[head]
        series = [reading[ends] for reading in by_ends if ends in reading]
        spans = [
            (after["time_s"] - before["time_s"], after["bytes"] - before["bytes"])
            for before, after in pairwise(series)
            if before["time_s"] - series[0]["time_s"] < duration_s
        ]
        # A run may end just after a reading, and so short an interval would show a false peak.
        spans = [each for each in spans if each[0] >= _SHORTEST_INTERVAL_S] or spans
        rates = [size * 8 / span_s for span_s, size in spans]
        figures.append(
            {
                "from": ends[0],
                "to": ends[1],
                "bytes": series[-1]["bytes"] - series[0]["bytes"],
                "packets": series[-1]["packets"] - series[0]["packets"],
                "utilization": percentile(rates, 95) / float(topology.arcs.capacity_bps[arc]),
                "peak_bps": max(rates),
            }
        )
    return figures


def last_counters(readings: Sequence[Reading]) -> Counters:
    links = (link for reading in readings for link in reading["links"])
    return {(link["from"], link["to"]): link["bytes"] for link in links}


def with_background(
    links: Sequence[dict[str, Any]], topology: Topology, span_s: float
) -> list[dict[str, Any]]:
    """Add the background traffic that was sent towards each link, up to what the link carried."""
    offered = topology.background_bps * span_s / 8
    return [
        link | {"background_bytes": min(round(float(offered[arc])), link["bytes"])}
        for link, arc in zip(links, topology.arcs.index.values(), strict=True)
    ]


def with_fill(
    links: Sequence[dict[str, Any]], empty: Mapping[tuple[str, str], int], filled: Reading
) -> list[dict[str, Any]]:
    """Add to each link what it carried between the start of the empty caches and the viewers'."""
    counters, figures = last_counters([filled]), []
    for link in links:
        ends = link["from"], link["to"]
        size = max(0, counters.get(ends, 0) - empty.get(ends, 0))
        figures.append(link | {"bytes": link["bytes"] + size, "fill_bytes": size})
    return figures


def ingress_p95_bps(readings: Sequence[Reading], duration_s: float) -> float:
    intervals, interval_s = billing_intervals(duration_s)
    totals = _carried(readings, np.arange(intervals + 1.0) * interval_s, ingress=True)
    return billed_bps(np.diff(totals).tolist(), interval_s)


def settled_metrics(
    start_s: int,
    readings: Sequence[Reading],
    origin: OriginBytes,
    visits: Iterable[tuple[float, Experience]],
) -> dict[str, Any]:
    """Return the metrics from a time on. Viewers report by session, so those that start then count.

    `visits` holds (start time, metrics).
    """

    def since(totals: Floats) -> int:
        return round(float(totals[-1] - np.interp(start_s, origin.times_s, totals)))

    halfway, end = _carried(readings, np.array([start_s, np.inf]), ingress=False)
    viewers = viewer_metrics([seen for arrival_s, seen in visits if arrival_s >= start_s])
    return {
        "start_s": start_s,
        "interdomain_bytes": since(origin.for_viewers),
        "fill_bytes": since(origin.fill),
        "isp_bytes": round(float(end - halfway)),
        **{name: viewers[name] for name in ("delivered_bytes", "bytes_by_source", "startup_s")},
    }


def _carried(readings: Sequence[Reading], times_s: Floats, *, ingress: bool) -> Floats:
    """Return the summed counters of the ingress links, or of the others, at times in the run."""
    by_ends = defaultdict(list)
    for link in (link for reading in readings for link in reading["links"]):
        if (link["from"] == ORIGIN) == ingress:
            by_ends[link["from"], link["to"]].append((link["time_s"], link["bytes"]))
    totals = np.zeros(len(times_s))
    for series in by_ends.values():
        read_s, sizes = np.array(series).T
        totals += np.interp(times_s, read_s - read_s[0], sizes)
    return totals


def network_metrics(
    links: Sequence[dict[str, Any]], span_s: float, capacities_bps: Iterable[float] = ()
) -> dict[str, Any]:
    ingress = [link for link in links if link["from"] == ORIGIN]
    return {
        **link_metrics(links, span_s, capacities_bps),
        "interdomain_wire_bytes": sum(
            link["bytes"] - link.get("fill_bytes", 0) - link.get("background_bytes", 0)
            for link in ingress
        ),
    }


def series_figures(
    origin: OriginBytes, visits: Iterable[tuple[float, Experience]]
) -> dict[str, Any]:
    """Return the run's time series. `visits` holds (start time, metrics)."""
    times_s, totals = origin.times_s, origin.for_viewers
    interval_s = interval_for(times_s[-1])
    edges_s = np.arange(max(1, round(times_s[-1] / interval_s)) + 1) * float(interval_s)
    edges_s[-1] = max(edges_s[-1], times_s[-1])
    integral, viewer_s = np.zeros((2, len(edges_s) - 1))
    for start_s, seen in visits:
        for (before_s, before), (now_s, now) in pairwise([(0.0, 0.0), *seen.buffer_trace]):
            point = min(int((start_s + now_s) // interval_s), len(integral) - 1)
            integral[point] += now - before
            viewer_s[point] += now_s - before_s
    interdomain = np.diff(np.interp(edges_s, times_s, totals))
    return series_document(interval_s, interdomain, integral, viewer_s)


def group_figures(first: Reading, last: Reading) -> list[dict[str, Any]]:
    """Return the select groups. `measured` is all zeros for one that carried nothing."""
    before = {repr((each["paths"], each["installed"])): each["bytes"] for each in first["groups"]}
    groups = []
    for group in last["groups"]:
        # A group that a fault has changed counts from then.
        start = before.get(repr((group["paths"], group["installed"])), [0] * len(group["bytes"]))
        sent = [now - then * (now >= then) for now, then in zip(group["bytes"], start, strict=True)]
        groups.append(group | {"bytes": sent, "measured": [n / (sum(sent) or 1) for n in sent]})
    return groups
