"""Quality-of-experience metrics, aggregated over all viewing sessions of a run."""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import Any

from telcocdn.model.delivery import SOURCES
from telcocdn.model.viewing import Experience

SPREAD_RANKS = {"min": 0, "q1": 25, "median": 50, "q3": 75, "p95": 95, "max": 100}


def percentile(values: Sequence[float], rank: float) -> float:
    """Return the smallest value that `rank` percent of the values do not exceed."""
    return sorted(values)[max(0, math.ceil(len(values) * rank / 100) - 1)]


def _spread(values: Sequence[float]) -> dict[str, float] | None:
    ranks = SPREAD_RANKS.items()
    return {name: percentile(values, rank) for name, rank in ranks} if values else None


def viewer_metrics(experiences: Sequence[Experience]) -> dict[str, Any]:
    """Means are over the sessions that played; a figure that nothing measured is None."""
    played = [seen for seen in experiences if seen.segments]
    by_source = {source: sum(seen.bytes_by_source[source] for seen in played) for source in SOURCES}
    latencies_s = [seen.latency_s for seen in played if seen.latency_s is not None]
    live = {"latency_s": _spread(latencies_s), "skipped_s": sum(s.skipped_s for s in played)}
    return {
        "sessions": len(experiences),
        "segments": sum(seen.segments for seen in played),
        "delivered_bytes": sum(by_source.values()),
        "bytes_by_source": by_source,
        "failed_requests": sum(len(seen.failures) for seen in experiences),
        "lost_sessions": sum(bool(seen.failures) for seen in experiences),
        "retries": sum(seen.retries for seen in experiences),
        "fallbacks": sum(seen.fallbacks for seen in played),
        "buffer_segments": fmean(seen.buffer_segments for seen in played) if played else None,
        "bitrate_bps": fmean(seen.bitrate_bps for seen in played) if played else None,
        "switches": sum(seen.switches for seen in played),
        "stalls": sum(seen.stalls for seen in played),
        "stalled_s": sum(seen.stalled_s for seen in played),
        "startup_s": _spread([seen.startup_s for seen in played if seen.startup_s is not None]),
        "transcode_latency_s": _spread([time for seen in played for time in seen.transcode_s]),
        **(live if latencies_s else {}),
    }
