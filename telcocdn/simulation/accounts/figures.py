"""The metrics of a finished run, under the same names as the testbed's."""

from typing import Any

import numpy as np

from telcocdn.metrics.causes import CAUSES
from telcocdn.metrics.links import billed_bps, link_metrics
from telcocdn.metrics.series import series_document
from telcocdn.metrics.tenants import tenant_figures
from telcocdn.model.arrays import Floats, Ints
from telcocdn.model.delivery import SOURCES
from telcocdn.model.scenario import Scenario
from telcocdn.model.variation import HOUR_S
from telcocdn.simulation.accounts.histogram import spread
from telcocdn.simulation.accounts.settled import Reading, settled_figures
from telcocdn.simulation.traffic import utilization
from telcocdn.simulation.world import World
from telcocdn.workload.accuracy import forecast_accuracy


def run_figures(
    scenario: Scenario,
    world: World,
    plans: list[dict[str, float]],
    held_bytes: Floats,
    halfway: Reading,
) -> dict[str, Any]:
    topology, tally, seen = scenario.topology, world.tally, world.playback.totals[0]
    used = utilization(world.traffic, world.routes)
    sessions, segment_s = int(seen["sessions"]), scenario.catalog.segment_s
    links = [
        {
            "from": topology.names[tail],
            "to": topology.names[head],
            "bytes": round(float(world.traffic.arcs["total"][arc])),
            "utilization": float(used[arc]),
            "peak_bps": 8 * float(world.traffic.arcs["peak"][arc]),
        }
        for (tail, head), arc in topology.arcs.index.items()
    ]
    by_cause = dict(zip(CAUSES, world.ledger.bytes_by_cause.tolist(), strict=True))
    metrics = {
        "sessions": sessions,
        "segments": int(tally.totals["segments"][0]),
        "delivered_bytes": int(tally.bytes_by_source.sum()),
        "bytes_by_source": _named(tally.bytes_by_source.sum(axis=0)),
        "failed_requests": 0,
        "lost_sessions": 0,
        "retries": 0,
        "fallbacks": int(tally.totals["fallbacks"][0]),
        "buffer_segments": float(seen["buffer_s"]) / segment_s / sessions if sessions else None,
        "bitrate_bps": float(seen["bitrate_bps"]) / sessions if sessions else None,
        "switches": 0,
        "stalls": int(seen["stalls"]),
        "stalled_s": float(seen["stalled_s"]),
        "startup_s": spread(world.playback.startups),
        "transcode_latency_s": spread(world.transcoders.latencies),
        **link_metrics(links, scenario.viewing.duration_s),
        **_streamed_rates(scenario, world),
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
    # Every planner's series reaches the end of the arrivals, whenever its last request came.
    points = tally.series[: int(np.ceil(scenario.viewing.duration_s / tally.interval_s))]
    if len(active := np.flatnonzero(tally.series["time_s"] + tally.series["interdomain"])):
        points = tally.series[: max(len(points), active[-1] + 1)]
    series = series_document(
        tally.interval_s, points["interdomain"], points["level"] / segment_s, points["time_s"]
    )
    run: dict[str, Any] = {"metrics": metrics, "links": links, "plans": plans, "series": series}
    if trace := scenario.trace:
        run["trace"] = trace.about
        if trace.longest_s <= segment_s:  # Single requests fill no buffer.
            metrics["buffer_segments"] = None
    tenants = [
        tenant_figures(tenant, float(held_bytes[owner]), _named(tally.bytes_by_source[owner]))
        for owner, tenant in enumerate(scenario.tenants)
    ]
    return run | ({"tenants": tenants} if tenants else {})


def _streamed_rates(scenario: Scenario, world: World) -> dict[str, float]:
    """Return the mean use of the links without fill and migration."""
    arcs, is_ingress = world.traffic.arcs, scenario.topology.arcs.is_ingress
    bps = 8 * np.maximum(arcs["total"] - arcs["moved"], 0) / scenario.viewing.duration_s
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
