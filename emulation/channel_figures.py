"""What live channels add to a run's figures, under the same names as in the simulator."""

from collections.abc import Sequence
from typing import Any

from emulation.audience import Tuned
from emulation.streaming import Streamed
from telcocdn.metrics.channels import channel_figures, live_metrics
from telcocdn.metrics.viewers import viewer_metrics
from telcocdn.model.channels import Channel
from telcocdn.model.viewing import Experience

_COUNTS = "failed_requests", "lost_sessions", "retries", "fallbacks"


def add_channels(run: dict[str, Any], channels: Sequence[Channel], seen: Streamed) -> None:
    """Live viewers count in the bytes and the failures. Their experience has figures of its own."""
    metrics, settled = run["metrics"], run["metrics"]["settled"]
    for tuned, experience in seen.live:
        for played in experience.played:
            is_late = tuned.visit.start_s + played.arrived_s >= settled["start_s"]
            for figures in [metrics, settled][: 1 + is_late]:
                figures["bytes_by_source"][played.source] += played.size_bytes
                figures["delivered_bytes"] += played.size_bytes
    totals = viewer_metrics([experience for _, experience in seen.live])
    for name in _COUNTS:
        metrics[name] += totals[name]
    run["channels"] = [_row(each, seen.live, seen.channel_bytes[each.name]) for each in channels]
    metrics |= live_metrics(run["channels"])


def _row(
    channel: Channel, live: Sequence[tuple[Tuned, Experience]], sent_bytes: int
) -> dict[str, Any]:
    own = [experience for tuned, experience in live if tuned.channel == channel.name]
    totals = viewer_metrics(own)
    sizes = {(p.representation, p.position): p.size_bytes for each in own for p in each.played}
    bits = sum(each.bitrate_bps * each.segments for each in own)
    row = channel_figures(
        channel.name,
        sessions=len(own),
        watched_s=totals["segments"] * channel.segment_s,
        stalled_s=totals["stalled_s"],
        bitrate_bps=bits / totals["segments"] if totals["segments"] else None,
        delivered_bytes=totals["delivered_bytes"],
        distinct_bytes=sum(sizes.values()),
        interdomain_bytes=sent_bytes,
    )
    medians = {name: (totals.get(name) or {}).get("median") for name in ("startup_s", "latency_s")}
    skipped_s = totals.get("skipped_s", 0.0)
    return row | medians | {"skipped_s": skipped_s, "lost_sessions": totals["lost_sessions"]}
