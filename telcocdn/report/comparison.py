"""Metrics side by side, one column for each run."""

from collections.abc import Callable, Mapping
from typing import Any

from telcocdn.model.delivery import SOURCES
from telcocdn.model.units import RATE, SIZE, TIME
from telcocdn.report.tables import percent, print_table

Metrics = Mapping[str, Any]


def _share_of(source: str) -> Callable[[Metrics], str]:
    return lambda metrics: percent(metrics["bytes_by_source"][source], metrics["delivered_bytes"])


def _row(key: str, write: Callable[[Any], str]) -> Callable[[Metrics], str]:
    return lambda metrics: "-" if metrics[key] is None else write(metrics[key])


def _spread(figures: Mapping[str, float]) -> str:
    return f"{TIME.rounded(figures['median'])} / {TIME.rounded(figures['max'])}"


_NETWORK_ROWS = {
    "Inter-domain traffic": _row("interdomain_bytes", SIZE.rounded),
    "Fill": _row("fill_bytes", SIZE.rounded),
    "MLU (95th percentile)": _row("mlu", percent),
}
_VIEWER_ROWS = {
    "Buffer occupancy (segments)": _row("buffer_segments", "{:.2f}".format),
    "Transcoding latency (median / max)": _row("transcode_latency_s", _spread),
    "Start-up delay (median / max)": _row("startup_s", _spread),
    "Mean bitrate": _row("bitrate_bps", RATE.rounded),
    "Quality switches": _row("switches", str),
    "Stalls": _row("stalls", str),
    "Delivered": _row("delivered_bytes", SIZE.rounded),
    **{f"  {source}": _share_of(source) for source in SOURCES},
    "Fallbacks": _row("fallbacks", str),
    "Failed requests": _row("failed_requests", str),
}


def print_comparison(runs: Mapping[str, Metrics]) -> None:
    on_network = all("mlu" in metrics for metrics in runs.values())
    rows = (_NETWORK_ROWS if on_network else {}) | _VIEWER_ROWS
    print_table(["", *runs], [[label, *map(cell, runs.values())] for label, cell in rows.items()])
