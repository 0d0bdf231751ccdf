"""Conversion of results to CSV tables, with one observation per row."""

import csv
import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from telcocdn.metrics.viewers import SPREAD_RANKS

Row = dict[str, Any]

_FORMULA = "=", "+", "-", "@", "\t", "\r"


def flat_metrics(metrics: Mapping[str, Any]) -> Row:
    """Return a run's metrics, or those of its settled half, with one number in each column."""
    row: Row = {}
    for name, value in metrics.items():
        if name == "bytes_by_source":
            row |= {f"{source}_bytes": size for source, size in value.items()}
        elif name == "origin_bytes_by_cause":
            row |= {f"origin_{cause}_bytes": size for cause, size in value.items()}
        elif name == "settled":
            row |= {f"settled_{column}": cell for column, cell in flat_metrics(value).items()}
        elif name in ("startup_s", "transcode_latency_s"):
            stem = name.removesuffix("_s")
            row |= {f"{stem}_{rank}_s": value and value[rank] for rank in SPREAD_RANKS}
        else:
            row[name] = value
    delivered = metrics["delivered_bytes"]
    return row | {
        "origin_total_bytes": metrics["interdomain_bytes"] + metrics["fill_bytes"],
        "local_share": row["local_bytes"] / delivered if delivered else None,
    }


def series_rows(series: Mapping[str, Any]) -> Iterator[Row]:
    points = zip(series["interdomain_bps"], series["buffer_segments"], strict=True)
    for number, (rate, level) in enumerate(points):
        time_s = number * series["interval_s"]
        yield {"time_s": time_s, "interdomain_bps": rate, "buffer_segments": level}


TABLES: dict[str, Callable[[Mapping[str, Any]], Any]] = {
    "metrics": lambda run: [flat_metrics(run["metrics"])],
    "series": lambda run: series_rows(run["series"]),
    "links": lambda run: run["links"],
    "plans": lambda run: run["plans"],
    "tenants": lambda run: run.get("tenants", []),
    "channels": lambda run: run.get("channels", []),
}
"""Each table's rows for one run."""


def csv_text(rows: Sequence[Row]) -> str:
    text = io.StringIO()
    columns = list(dict.fromkeys(column for row in rows for column in row))
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(as_text, columns))
    writer.writerows([as_text(row.get(column)) for column in columns] for row in rows)
    return text.getvalue()


def as_text(cell: object) -> object:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA) else cell


def from_text(cell: str) -> str:
    """Undo `as_text`."""
    return cell[1:] if cell.startswith("'") and cell.startswith(_FORMULA, 1) else cell
