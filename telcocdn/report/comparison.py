"""The tables that compare runs, with one row per metric and one column per run."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from telcocdn.formats.result_tables import flat_metrics
from telcocdn.formats.results import Run, model_of
from telcocdn.metrics.links import link_metrics
from telcocdn.model.delivery import SOURCES
from telcocdn.model.units import RATE, SIZE, TIME
from telcocdn.report.columns import CAUSE_LABELS, HEADLINE, METRICS
from telcocdn.report.tables import percent, print_table

Metrics = Mapping[str, Any]
Rows = list[list[str]]

_Cells = Mapping[str, Callable[[Metrics], str]]


def _share_of(source: str) -> Callable[[Metrics], str]:
    return lambda metrics: percent(metrics["bytes_by_source"][source], metrics["delivered_bytes"])


def _row(key: str, write: Callable[[Any], str]) -> Callable[[Metrics], str]:
    return lambda metrics: "-" if metrics[key] is None else write(metrics[key])


def _spread(figures: Mapping[str, float]) -> str:
    return f"{TIME.rounded(figures['median'])} / {TIME.rounded(figures['max'])}"


def _column(name: str, column: str) -> Callable[[Metrics], str]:
    return lambda metrics: _row(column, METRICS[name].write)(flat_metrics(metrics))


def _plain(*names: str) -> _Cells:
    return {METRICS[name].label: _row(name, METRICS[name].write) for name in names}


def _unless_zero(name: str) -> Callable[[Metrics], str]:
    return lambda metrics: METRICS[name].write(metrics[name]) if metrics[name] else "-"


_PEAKS = "isp_max_peak_bps", "isp_mean_peak_bps", "isp_unfairness", "ingress_max_peak_bps"
_HEADLINE = {
    **{METRICS[name].label: _column(name, name) for name in HEADLINE},
    **_plain("stalled_s"),  # `play` has this, though not what `_column` needs.
    "Simulator's model": _row("model", str),
}
_VIEWERS = {
    **_plain("qoe_bitrate", "qoe_switching", "qoe_stalls", "qoe_startup", "bitrate_bps"),
    **_plain("switches", "stalls", "stalled_share", "watched_s"),
    **_plain("live_bitrate_bps", "live_stalled_share"),
    "Buffer occupancy (segments)": _row("buffer_segments", "{:.2f}".format),
    "Start-up delay (median / max)": _row("startup_s", _spread),
    "Live latency (median / max)": _row("latency_s", _spread),
    "Skipped to catch up": _row("skipped_s", TIME.rounded),
}
_SETTLED = {METRICS[name].label: _column(name, f"settled_{name}") for name in HEADLINE}
_CAUSES = {
    label.capitalize(): _column("origin_total_bytes", f"origin_{cause}_bytes")
    for cause, label in CAUSE_LABELS.items()
}
_DETAILS = {
    "Inter-domain traffic": _row("interdomain_bytes", SIZE.rounded),
    "Fill": _row("fill_bytes", SIZE.rounded),
    "Floor of these two": _row("floor_bytes", SIZE.rounded),
    "Migration between sites": _row("migration_bytes", SIZE.rounded),
    "MLU (95th percentile)": _row("mlu", percent),
    **_plain("ingress_utilization"),
    "Mean use, all ISP links": _row("isp_bps", RATE.rounded),
    **_plain(*_PEAKS),
    **{
        METRICS[name].label: _unless_zero(name)
        for name in ("isp_background_bytes", "ingress_background_bytes")
    },
    "Transcoding latency (median / max)": _row("transcode_latency_s", _spread),
    "Delivered": _row("delivered_bytes", SIZE.rounded),
    **{f"  {source}": _share_of(source) for source in SOURCES},
    "Fallbacks": _row("fallbacks", "{:,}".format),
    "Failed requests": _row("failed_requests", str),
    "Lost sessions": _row("lost_sessions", str),
}


def compared(runs: Sequence[Run], testbed: object) -> dict[str, Metrics]:
    """Return what a comparison shows of each planner's run."""
    shown: dict[str, Metrics] = {}
    for run in runs:
        # Older results lack the peaks of ISP and ingress links apart, but have each link's.
        derived = link_metrics(run["links"], span_s=1)
        peaks = {name: derived[name] for name in _PEAKS}
        shown[run["planner"]] = peaks | run["metrics"] | {"model": model_of(run, testbed)}
    return shown


def comparison_tables(runs: Mapping[str, Metrics]) -> dict[str, Rows]:
    """Return the rows of each table by its title, leaving out what these runs did not measure."""
    tables = {
        "Comparison": _rows(_HEADLINE, runs),
        "Viewers": _rows(_VIEWERS, runs),
        "Second half of the run": _rows(_SETTLED, runs),
        "Why bytes came from the origin": _rows(_CAUSES, runs),
        "Details": _rows(_DETAILS, runs),
    }
    return {title: rows for title, rows in tables.items() if rows}


def _rows(cells: _Cells, runs: Mapping[str, Metrics]) -> Rows:
    rows = []
    for label, cell in cells.items():
        with suppress(KeyError):
            rows.append([label, *map(cell, runs.values())])
    return [row for row in rows if set(row[1:]) != {"-"}]


def print_comparison(runs: Mapping[str, Metrics]) -> None:
    (_, rows), *others = comparison_tables(runs).items()
    for title, more in others:
        rows += [[], [f"{title}:"], *more]
    print_table(["", *runs], rows)
