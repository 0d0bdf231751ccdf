"""The report on a log's cacheability: a table, and Figures 9 and 10 of Erman et al."""

from pathlib import Path

from telcocdn.dimensioning.cacheability import POLICIES, UNLIMITED, Cacheability
from telcocdn.formats.io.documents import write_text
from telcocdn.formats.result_tables import csv_text
from telcocdn.model.units import SIZE
from telcocdn.report.lines import line_figure
from telcocdn.report.page import ReportFigure, Table, write_page
from telcocdn.report.style import styled
from telcocdn.report.tables import percent

FILE = "cacheability.csv"


def write_cacheability(folder: Path, found: Cacheability) -> tuple[list[Table], Path]:
    rows, cells = [], []
    for number, policy in enumerate(POLICIES):
        for at, size in enumerate(found.sizes_bytes):
            ratios = float(found.request_ratio[number, at]), float(found.byte_ratio[number, at])
            held, limited = int(found.held_bytes[number, at]), size != UNLIMITED
            figures = dict(zip(("request_hit_ratio", "byte_hit_ratio"), ratios, strict=True))
            limit = size if limited else None
            rows.append({"policy": policy, "cache_bytes": limit, **figures, "held_bytes": held})
            cache = SIZE.rounded(size) if limited else "unlimited"
            cells.append([policy, cache, *map(percent, ratios), SIZE.rounded(held)])
    write_text(folder / FILE, csv_text(rows))
    title = f"{found.requests:,} requests for {found.asked_bytes:,} bytes"
    tables = [
        Table(title, ["Policy", "Cache", "Requests hit", "Bytes hit", "Held"], cells, labels=2)
    ]

    done, sizes = [count for count, _ in found.history], found.sizes_bytes[:-1]
    over_time = {
        policy: (done, [100 * ratios[number] for _, ratios in found.history])
        for number, policy in enumerate(POLICIES)
    }
    by_size = {policy: (sizes, 100 * found.byte_ratio[n, :-1]) for n, policy in enumerate(POLICIES)}
    with styled():
        exhibits = [
            ReportFigure(
                "over-time",
                "Byte hit ratio as the log is read",
                "An unlimited cache that starts empty.",
                line_figure(over_time, "Requests", "Bytes hit (%)"),
            ),
            ReportFigure(
                "by-size",
                "Byte hit ratio by size",
                "LRU caches that start empty.",
                line_figure(by_size, "Cache (bytes)", "Bytes hit (%)", marked=True, log_x=True),
            ),
        ]
        return tables, write_page(
            folder, "Cacheability", notes=[], tables=tables, exhibits=exhibits
        )
