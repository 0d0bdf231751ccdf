"""A reader of request traces: CSV or TSV files with one row per request."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path

from telcocdn.errors import InputError, caution
from telcocdn.formats.io.dates import (
    DAY_NUMBER,
    FIRST_TIMESTAMP_S,
    AmbiguousDatesError,
    Dates,
    clock_s,
    is_clock,
    is_compact_date,
    timestamp_s,
)
from telcocdn.formats.io.table import Layout, Table, first_row, has_header
from telcocdn.formats.logs.entry import MAX_OBJECT_BYTES, Entry, read_method, read_status
from telcocdn.model.units import SIZE, TIME

_COLUMNS: dict[str, Sequence[str]] = {
    "time": ["timestamp", "datetime"],
    "object": ["url", "uri", "path"],
    "size": ["bytes", "body_bytes_sent"],
    "method": ["request_method"],
    "status": ["response", "status_code"],
    "range": [],
    "date": [],
}
_NGINX_TIMES = "time_local", "time_iso8601", "msec"
_FALLBACKS = {
    "time": ["ts", "start time", "start", "arrival time", *_NGINX_TIMES],
    "object": [
        "request_uri",
        "object id",
        "obj id",
        "obj",
        "video",
        "video id",
        "content id",
        "content",
        "key",
    ],
    "method": ["http method"],
    "status": ["http status", "response code"],
    "size": ["object size", "obj size", "bytes sent", "file size"],
}
_UNITS = {"time": TIME, "size": SIZE, "duration": TIME, "ttl": TIME}

FOR_REPLAY = Layout(
    _COLUMNS | {"site": [], "client": [], "forwarded": [], "duration": [], "representation": []},
    ["object"],
    _UNITS,
    _FALLBACKS
    | {
        "site": ["pop", "region", "location"],
        "client": ["client ip", "ip", "remote_addr"],
        "forwarded": ["x-forwarded-for", "http_x_forwarded_for", "forwarded for", "xff"],
        "duration": ["watch time", "watched"],
        "representation": ["rendition", "quality"],
    },
)
FOR_CACHEABILITY = Layout(
    _COLUMNS | {"source": ["as", "asn", "prefix"], "cache_control": [], "pragma": [], "ttl": []},
    ["object"],
    _UNITS,
    _FALLBACKS,
)

_NUMBER = re.compile(r"\+?[\d\s',]*(?:\.[\d,]*)?(?:[eE][-+]?\d+)?\s*[^\W\d]*")
_NETWORKX = re.compile(r"\S+ \{.*\}$")
_SERIAL_DAYS = 30_000, 60_000


def is_bare_trace(start: Sequence[str]) -> bool:
    """Return whether this is a cache simulator's trace: no header; time, object, optional size."""
    cells = first_row(start)[2]
    numeric = all(re.fullmatch(r"\d+(\.\d+)?|\d{4}-\d\d-\d\d[T ]\d.*", c) for c in cells[::2])
    if not numeric or len(cells) not in (2, 3) or any(map(_NETWORKX.match, start)):
        return False
    return not has_header(start, FOR_REPLAY)


class RequestTable:
    """A parser that turns the rows of one CSV or TSV trace into log entries."""

    def __init__(
        self,
        path: Path,
        start: Sequence[str],
        rest: Iterator[str],
        layout: Layout,
        columns: Mapping[str, str],
        dates: Dates,
    ) -> None:
        if not columns and is_bare_trace(start):
            names = ["time", "object", "size"][: len(first_row(start)[2])]
            columns = {name: str(place) for place, name in enumerate(names, 1)}
            caution(f"{path}: has no header, so its columns are read as {', '.join(names)}")
        self._path, self._dates = path, dates
        self.table = Table(path, chain(start, rest), layout, columns)
        if "time" not in self.table and "date" not in self.table:
            raise InputError("no column is called time; name one so, or map it with `columns`")
        self._low, self._high, self._fractions, self._undated = math.inf, -math.inf, False, False

    def entry(self, cells: list[str]) -> Entry:
        table, row = self.table, self.table.named(cells)
        span, ttl, duration = row.get("range", ""), row.get("ttl", ""), row.get("duration", "")
        return Entry(
            self._time_s(row),
            table.name(row, "object"),
            self._size(row) if "size" in row else None,
            read_method(row.get("method") or "GET"),
            read_status(row.get("status") or "200"),
            span if span.strip("-") else "",
            row.get("client", ""),
            table.name(row, "site") if row.get("site") else "",
            False,
            None if duration in ("", "-") else self._length_s(row, "duration"),
            table.name(row, "representation") if row.get("representation") else "",
            row.get("source", ""),
            row.get("cache_control", ""),
            row.get("pragma", ""),
            None if ttl in ("", "-") else self._length_s(row, "ttl"),
            row.get("forwarded", ""),
        )

    def _length_s(self, row: Mapping[str, str], name: str) -> float:
        return clock_s(row[name]) if ":" in row[name] else self.table.amount(row, name, "s")

    def _size(self, row: Mapping[str, str]) -> int:
        size = 0 if row["size"] == "-" else self.table.amount(row, "size", "B")
        in_bytes = self.table.unit("size").lower() in ("", "b", "bytes")
        if size % 1 and in_bytes and row["size"][-1].isdigit():
            raise InputError(f"size: {row['size']} is no whole number of bytes; drop any grouping")
        if size > MAX_OBJECT_BYTES:
            raise InputError("size: is past the limit of 10 TB")
        return round(size)

    def _time_s(self, row: Mapping[str, str]) -> float:
        text = _moment(row)
        is_number = _NUMBER.fullmatch(text[:40]) and "T" not in text and not is_compact_date(text)
        if "time" in row and is_number:
            return self._number_s(row)
        try:
            if is_clock(text) and "date" not in row and text.count(":") == 2 and " " not in text:
                self._undated = True
                return clock_s(text)
            return self._dates.seconds(text)
        except AmbiguousDatesError:
            raise
        except InputError as error:
            raise InputError(f"time: {error}") from None

    def _number_s(self, row: Mapping[str, str]) -> float:
        try:
            number, unit = self.table.numbers.split(row["time"])
            time_s = timestamp_s(number, unit or self.table.unit("time"))
        except InputError as error:
            raise InputError(f"time: {error}") from None
        self._low, self._high = min(self._low, time_s), max(self._high, time_s)
        self._fractions |= time_s % 1 > 0
        return time_s

    def check(self) -> None:
        """After the last row, refuse what may have been misread."""
        self.table.check_numbers()
        if unused := ", ".join(self.table.unused):
            caution(f"{self._path}: unused columns, which `columns` can map: {unused:.200}")
        if "date" in self.table and self._low < FIRST_TIMESTAMP_S:
            caution(
                f"{self._path}: the dates are unused, since the times are plain numbers of "
                "seconds; write a time of day like 20:15:00"
            )
        if self._undated:
            caution(f"{self._path}: the times have no date, so they are read as of one day")
        low, high = self._low, self._high
        if not low < high or self.table.unit("time"):
            return
        if self._fractions and _SERIAL_DAYS[0] < low and high < min(low + 400, _SERIAL_DAYS[1]):
            raise InputError(
                "time: these could be seconds or a spreadsheet's days; "
                "call the column 'time (s)' or 'time (d)'"
            )
        if not self._fractions and all(DAY_NUMBER.fullmatch(f"{t:.0f}") for t in (low, high)):
            raise InputError(
                "time: these could be seconds or dates; call the column 'time (s)' or 'date'"
            )


def moments(table: Table) -> Iterator[str]:
    if "time" in table or "date" in table:
        yield from (_moment(table.named(cells[: table.width])) for cells in table)


def _moment(row: Mapping[str, str]) -> str:
    if "time" not in row:
        return row["date"]
    return (
        f"{row['date']} {row['time']}" if "date" in row and is_clock(row["time"]) else row["time"]
    )
