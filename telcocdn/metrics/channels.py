"""Each live channel's metrics in a run: its viewers' experience, and the traffic that it took."""

from collections.abc import Mapping, Sequence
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


def live_metrics(channels: Sequence[Mapping[str, Any]]) -> dict[str, float | None]:
    """Return the experience of all channels' viewers together, from the rows of `channels`."""
    watched_s, stalled_s = (sum(row[key] for row in channels) for key in ("watched_s", "stalled_s"))
    bits = sum((row["bitrate_bps"] or 0) * row["watched_s"] for row in channels)
    return {
        "live_bitrate_bps": bits / watched_s if watched_s else None,
        "live_stalled_share": stalled_s / (watched_s + stalled_s)
        if watched_s + stalled_s
        else None,
    }
