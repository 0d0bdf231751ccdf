"""Each live channel's metrics in a run: its viewers' experience, and the traffic that it took."""

from typing import Any


def channel_figures(
    name: str,
    *,
    sessions: int,
    watched_s: float,
    stalled_s: float,
    bitrate_bps: float | None,
    delivered_bytes: int,
    distinct_bytes: int,
    interdomain_bytes: int,
    isp_bytes: int | None = None,
) -> dict[str, Any]:
    """Return a row of a run's `channels`. `distinct_bytes` counts each watched segment once."""
    return {
        "channel": name,
        "sessions": sessions,
        "watched_s": watched_s,
        "stalled_s": stalled_s,
        "bitrate_bps": bitrate_bps,
        "delivered_bytes": delivered_bytes,
        "distinct_bytes": distinct_bytes,
        "interdomain_bytes": interdomain_bytes,
        "origin_copies": interdomain_bytes / distinct_bytes if distinct_bytes else None,
        "isp_bytes": isp_bytes,
    }
