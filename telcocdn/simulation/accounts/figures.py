"""The metrics of a finished run, under the same names as the testbed's."""

import math
from typing import Any

import numpy as np

from telcocdn.metrics.causes import CAUSES
from telcocdn.metrics.links import billed_bps, link_metrics
from telcocdn.metrics.series import MAX_POINTS, series_document
from telcocdn.metrics.tenants import tenant_figures
from telcocdn.model.arrays import Floats, Ints
from telcocdn.model.delivery import SOURCES
from telcocdn.model.scenario import Scenario
from telcocdn.model.variation import HOUR_S
from telcocdn.simulation.accounts.histogram import spread
from telcocdn.simulation.accounts.settled import Reading, settled_figures
from telcocdn.simulation.traffic import utilization
from telcocdn.simulation.world import Tally, World
from telcocdn.workload.accuracy import forecast_accuracy


def run_figures(
    scenario: Scenario,
    world: World,
    plans: list[dict[str, float]],
    held_bytes: Floats,
    halfway: Reading,
) -> dict[str, Any]:
    topology, tally, seen = scenario.topology, world.tally, world.playback.totals[0]
    arcs, span_s = world.traffic.arcs, max(scenario.viewing.duration_s, float(seen["last_s"]))
    used = utilization(world.traffic, world.routes, span_s)
    sessions, segment_s = int(seen["sessions"]), scenario.catalog.segment_s
    links = [
        {
            "from": topology.names[tail],
            "to": topology.names[head],
            "bytes": round(float(arcs["total"][arc])),
            "utilization": float(used[arc]),
            "peak_bps": 8 * float(arcs["peak"][arc]),
            "fill_bytes": round(float(arcs["fill"][arc])),
            "background_bytes": round(float(arcs["background_total"][arc])),
        }
        for (tail, head), arc in topology.arcs.index.items()
    ]
    by_cause = dict(zip(CAUSES, world.ledger.bytes_by_cause.tolist(), strict=True))
    metrics = {
        "sessions": sessions,
        "segments": int(seen["segments"]),
        "delivered_bytes": int(tally.bytes_by_source.sum()),
        "bytes_by_source": _named(tally.bytes_by_source.sum(axis=0)),
        "failed_requests": 0,
        "lost_sessions": 0,
        "retries": 0,
        "fallbacks": int(tally.totals["fallbacks"][0]),
        "buffer_segments": float(seen["buffer_s"]) / segment_s / sessions if sessions else None,
        "bitrate_bps": float(seen["bitrate_bps"]) / sessions if sessions else None,
        "switches": int(seen["switches"]),
        "stalls": int(seen["stalls"]),
        "stalled_s": float(seen["stalled_s"]),
        "startup_s": spread(world.playback.startups),
        "transcode_latency_s": spread(world.transcoders.latencies),
        "span_s": span_s,
        **link_metrics(links, span_s, topology.arcs.capacity_bps),
        **_streamed_rates(scenario, world, span_s),
        "ingress_p95_bps": billed_bps(
            world.traffic.ingress.tolist(), world.traffic.billing_interval_s
        ),
        **{
            name: sum(plan[name] for plan in plans)
            for name in ("interdomain_bytes", "fill_bytes", "migration_bytes")
        },
        "origin_bytes_by_cause": by_cause | {"fill": sum(plan["fill_bytes"] for plan in plans)},
        "settled": settled_figures(scenario.viewing, halfway, Reading.of(world)),
        **_migration_overhead(plans[1:]),
        "forecast_accuracy": forecast_accuracy(scenario),
    }
    run: dict[str, Any] = {
        "metrics": metrics,
        "links": links,
        "plans": plans,
        "series": _series(scenario, tally),
    }
    if trace := scenario.trace:
        run["trace"] = trace.about
        if trace.longest_s <= segment_s:  # Single requests fill no buffer.
            metrics["buffer_segments"] = None
    tenants = [
        tenant_figures(tenant, float(held_bytes[owner]), _named(tally.bytes_by_source[owner]))
        for owner, tenant in enumerate(scenario.tenants)
        if tenant.videos
    ]
    return run | ({"tenants": tenants} if tenants else {})


def _series(scenario: Scenario, tally: Tally) -> dict[str, Any]:
    """Return the series to the end of the arrivals or to the last download, in few points."""
    active = np.flatnonzero(tally.series["time_s"] + tally.series["interdomain"])
    count = max(
        math.ceil(scenario.viewing.duration_s / tally.interval_s), active.max(initial=0) + 1
    )
    merged = math.ceil(count / (MAX_POINTS + 1))
    interdomain, level, time_s = (
        np.add.reduceat(tally.series[name][:count], np.arange(0, count, merged))
        for name in ("interdomain", "level", "time_s")
    )
    level /= scenario.catalog.segment_s
    # A response's header is taken off when it ends, which may be in an otherwise idle interval.
    return series_document(merged * tally.interval_s, np.maximum(interdomain, 0), level, time_s)


def _streamed_rates(scenario: Scenario, world: World, span_s: float) -> dict[str, float]:
    """Return the mean use of the links without fill, migration and background traffic."""
    arcs, is_ingress = world.traffic.arcs, scenario.topology.arcs.is_ingress
    bps = 8 * np.maximum(arcs["total"] - arcs["moved"] - arcs["background_total"], 0) / span_s
    inside, entering = float(bps[~is_ingress].sum()), float(bps[is_ingress].sum())
    return {"streamed_isp_bps": inside, "streamed_ingress_bps": entering}


def _named(by_source: Ints) -> dict[str, int]:
    return dict(zip(SOURCES, by_source.tolist(), strict=True))


def _migration_overhead(changes: list[dict[str, float]]) -> dict[str, float]:
    """Return the rates that would move a mean change's new copies over one link in an hour."""
    fill, moved = (
        8 * sum(plan[name] for plan in changes) / HOUR_S / max(len(changes), 1)
        for name in ("fill_bytes", "migration_bytes")
    )
    return {"migration_isp_bps": fill + moved, "migration_ingress_bps": fill}
