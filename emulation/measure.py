"""Testbed metrics computed from the switch counters that the controller's API reports."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from telcocdn.metrics.links import link_metrics
from telcocdn.metrics.series import interval_for, series_document
from telcocdn.metrics.viewers import percentile
from telcocdn.model.delivery import ORIGIN
from telcocdn.model.topology import Topology
from telcocdn.model.viewing import Experience

Reading = dict[str, Any]


def link_figures(
    topology: Topology, readings: Sequence[Reading], duration_s: float
) -> list[dict[str, Any]]:
    """Return each direction of each link, with the 95th percentile of its use in the duration."""
    by_ends = [{(link["from"], link["to"]): link for link in each["links"]} for each in readings]
    figures = []
    for (tail, head), arc in topology.arcs.index.items():
        ends = topology.names[tail], topology.names[head]
        series = [reading[ends] for reading in by_ends if ends in reading]
        rates = [
            (after["bytes"] - before["bytes"]) * 8 / (after["time_s"] - before["time_s"])
            for before, after in pairwise(series)
            if before["time_s"] - series[0]["time_s"] < duration_s
        ]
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


def network_metrics(links: Sequence[dict[str, Any]], duration_s: float) -> dict[str, Any]:
    return {
        **link_metrics(links, duration_s),
        "interdomain_wire_bytes": sum(link["bytes"] for link in links if link["from"] == ORIGIN),
    }


def series_figures(
    sent: Sequence[tuple[float, int]], visits: Iterable[tuple[float, Experience]]
) -> dict[str, Any]:
    """Return the run's time series.

    `sent` holds (time, the origin's bytes so far), and `visits` holds (start time, metrics).
    """
    times_s, totals = np.array(sent).T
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
