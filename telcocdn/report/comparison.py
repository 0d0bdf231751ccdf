"""The tables that compare runs, with one row per metric and one column per run."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from telcocdn.formats.result_tables import flat_metrics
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


_HEADLINE = {METRICS[name].label: _column(name, name) for name in HEADLINE}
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
    "Mean use, all ISP links": _row("isp_bps", RATE.rounded),
    "Peak use, busiest link": _row("max_peak_bps", RATE.rounded),
    "Peak use, mean link": _row("mean_peak_bps", RATE.rounded),
    "Unfairness of the peaks": _row("unfairness", percent),
    "Buffer occupancy (segments)": _row("buffer_segments", "{:.2f}".format),
    "Transcoding latency (median / max)": _row("transcode_latency_s", _spread),
    "Start-up delay (median / max)": _row("startup_s", _spread),
    "Mean bitrate": _row("bitrate_bps", RATE.rounded),
    "Quality switches": _row("switches", str),
    "Stalls": _row("stalls", "{:,}".format),
    "Delivered": _row("delivered_bytes", SIZE.rounded),
    **{f"  {source}": _share_of(source) for source in SOURCES},
    "Fallbacks": _row("fallbacks", "{:,}".format),
    "Failed requests": _row("failed_requests", str),
    "Lost sessions": _row("lost_sessions", str),
}


def comparison_tables(runs: Mapping[str, Metrics]) -> dict[str, Rows]:
    """Return the rows of each table by its title, leaving out what these runs did not measure."""
    tables = {
        "Comparison": _rows(_HEADLINE, runs),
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
    return rows


def print_comparison(runs: Mapping[str, Metrics]) -> None:
    (_, rows), *others = comparison_tables(runs).items()
    for title, more in others:
        rows += [[], [f"{title}:"], *more]
    print_table(["", *runs], rows)
