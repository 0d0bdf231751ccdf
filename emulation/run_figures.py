"""A planner's run as the results hold it, under the same names as the simulator's."""

import math
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from emulation.audience import Arrivals
from emulation.channel_figures import add_channels
from emulation.measure import (
    Counters,
    group_figures,
    ingress_p95_bps,
    link_figures,
    network_metrics,
    series_figures,
    settled_metrics,
    with_background,
    with_fill,
)
from emulation.streaming import Streamed
from telcocdn.metrics.tenants import tenant_figures
from telcocdn.metrics.viewers import viewer_metrics
from telcocdn.model.arrays import Records
from telcocdn.model.catalog import Catalog
from telcocdn.model.delivery import SOURCES
from telcocdn.model.leases import Leases
from telcocdn.model.scenario import Scenario
from telcocdn.model.session_records import SEGMENT, SESSION
from telcocdn.model.viewing import Experience


def run_figures(
    scenario: Scenario,
    seen: Streamed,
    empty: Counters,
    plans: list[dict[str, float]],
    *,
    segments: bool,
) -> dict[str, Any]:
    """`empty` are the links' counters from before the fill."""
    viewing, readings, experiences = scenario.viewing, seen.readings, seen.experiences
    links = link_figures(scenario.topology, readings, viewing.duration_s)
    links = with_fill(with_background(links, scenario.topology, seen.span_s), empty, readings[0])
    visits = list(zip(seen.arrivals.sessions.start_s.tolist(), experiences, strict=True))
    moved = {key: sum(plan[key] for plan in plans) for key in ("interdomain_bytes", "fill_bytes")}
    everyone = [*experiences, *(experience for _, experience in seen.live)]
    run: dict[str, Any] = {
        "metrics": {
            **viewer_metrics(experiences),
            **network_metrics(links, seen.span_s, scenario.topology.arcs.capacity_bps),
            **moved,
            "span_s": seen.span_s,
            "ingress_p95_bps": ingress_p95_bps(readings, viewing.duration_s),
            "settled": settled_metrics(viewing.halfway_s, readings, seen.origin, visits),
        },
        "series": series_figures(seen.origin, visits),
        "groups": group_figures(readings[0], seen.last_reading),
        "links": links,
        "plans": plans,
        "host": seen.host,
        "failures": [failure for each in everyone for failure in each.failures][:20],
        "sessions": session_records(seen.arrivals, experiences),
    }
    if segments:
        run["segments"] = segment_records(scenario.catalog, seen.arrivals, experiences)
    if scenario.channels:
        add_channels(run, scenario.channels, seen)
    if scenario.tenants:
        run["tenants"] = _tenants(scenario, seen)
    if (trace := scenario.trace) is not None:
        run["trace"] = trace.about
        if trace.longest_s <= scenario.catalog.segment_s:  # Single requests fill no buffer.
            run["metrics"]["buffer_segments"] = None
    return run


def session_records(arrivals: Arrivals, experiences: Sequence[Experience]) -> Records:
    records = np.zeros(len(experiences), SESSION)
    records["id"], records["access"] = arrivals.ids, arrivals.access
    for name in "start_s", "site", "representation":
        records[name] = getattr(arrivals.sessions, name)
    for name in "segments", "switches", "stalls", "bitrate_bps", "switched_bps", "stalled_s":
        records[name] = [getattr(seen, name) for seen in experiences]
    records["failed_requests"] = [len(seen.failures) for seen in experiences]
    records["startup_s"] = [math.nan if s.startup_s is None else s.startup_s for s in experiences]
    return records


def segment_records(
    catalog: Catalog, arrivals: Arrivals, experiences: Sequence[Experience]
) -> Records:
    sessions = arrivals.sessions
    columns = arrivals.ids, sessions.start_s, catalog.video[sessions.representation]
    rows = [
        (
            session,
            catalog.number(f"{catalog.videos[video].name}/{played.representation}"),
            played.position,
            SOURCES.index(played.source),
            played.size_bytes,
            start_s + played.asked_s,
            start_s + played.arrived_s,
            played.buffer_s,
        )
        for session, start_s, video, seen in zip(*columns, experiences, strict=True)
        for played in seen.played
    ]
    return np.array(rows, SEGMENT)


def _tenants(scenario: Scenario, seen: Streamed) -> list[dict[str, Any]]:
    owners, figures = Leases.of(scenario).owner[seen.arrivals.sessions.representation], []
    for number, tenant in enumerate(scenario.tenants):
        own = viewer_metrics([*compress(seen.experiences, owners == number)])
        figures.append(tenant_figures(tenant, seen.held_bytes[tenant.name], own["bytes_by_source"]))
    return [*compress(figures, (tenant.videos for tenant in scenario.tenants))]
