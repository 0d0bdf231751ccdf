"""A table of requests, of any length and in any order."""

import re
import tempfile
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

import numpy as np

from telcocdn.errors import InputError, at
from telcocdn.formats.schema import normal_text
from telcocdn.formats.table import Table
from telcocdn.model.arrays import Records
from telcocdn.model.units import SIZE, TIME

REQUEST = np.dtype(
    [("time_s", "f8"), ("object", "i8"), ("size", "i8"), ("ttl_s", "f8"), ("kind", "i8")]
)
PLAIN, RELOAD, FORBIDDEN, UNSTORABLE = range(4)
"""The kinds: the client wants a fresh copy, the server forbids reuse, or it cannot be stored."""

_COLUMNS = {
    "time": ["timestamp", "datetime"],
    "url": ["object", "uri", "path"],
    "size": ["bytes", "body_bytes_sent"],
    "method": ["request_method"],
    "status": ["response", "status_code"],
    "range": [],
    "source": ["as", "asn", "prefix"],
    "cache_control": [],
    "pragma": [],
    "ttl": [],
}
_RUN = 2**16
_SLICES = 50
_LAST_S = 1e11
_SERIAL_DAYS = 30_000, 60_000
_LIFETIME = re.compile(r"(?<![\w-])(s-maxage|max-age)\s*=\s*\"?(-?\d{1,15})")


class RequestLog:
    """Sorted runs wait in a temporary file, so memory grows with objects and not with lines."""

    def __init__(self, path: Path) -> None:
        self.sources: dict[str, int] = {}
        self.source_of: list[int] = []
        """By object."""
        self.malformed, self.first_fault = 0, ""
        self.unstorable = 0
        self._objects: dict[tuple[str, str, str], int] = {}
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 - `close` closes it.
        self._ends = [0]
        self._marks: list[float] = []
        try:
            with at(path):
                units = {"size": SIZE, "ttl": TIME, "time": TIME}
                self._read(Table(path, _COLUMNS, ["time", "url", "size"], units))
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._file.close()

    def __len__(self) -> int:
        return self._ends[-1]

    def _read(self, table: Table) -> None:
        run: list[tuple[float, int, int, float, int]] = []
        for cells in table:
            try:
                run.append(self._request(table, table.named(cells)))
            except InputError as error:
                self.malformed += 1
                self.first_fault = self.first_fault or f"line {table.line}: {error}"
            if len(run) == _RUN:
                self._spill(run)
            if self.malformed > 1000 + len(self) + len(run):
                break
        self._spill(run)
        if self.malformed >= len(self):
            cause = f"; {self.first_fault}" if self.malformed else ""
            raise InputError(f"{'most lines are malformed' if cause else 'has no requests'}{cause}")
        table.numbers.check()
        low, high = min(self._marks), max(self._marks)
        in_days = _SERIAL_DAYS[0] < low < high < min(low + 400, _SERIAL_DAYS[1])
        if in_days and not table.unit("time") and any(mark % 1 for mark in self._marks):
            raise InputError(
                "time: these could be seconds or a spreadsheet's days; "
                "call the column 'time (s)' or 'time (d)'"
            )

    def _spill(self, run: list[tuple[float, int, int, float, int]]) -> None:
        requests = np.array(run, REQUEST)
        requests = requests[np.argsort(requests["time_s"], kind="stable")]
        self._file.write(requests.tobytes())
        self._ends.append(len(self) + len(run))
        self._marks += requests["time_s"][:: max(1, len(run) // 64)].tolist()
        run.clear()

    def _request(self, table: Table, row: Mapping[str, str]) -> tuple[float, int, int, float, int]:
        if not row["url"]:
            raise InputError("url: is empty")
        time_s = _time_s(table, row)
        size = 0 if row["size"] == "-" else table.amount(row, "size", "B")
        if size % 1 and table.unit("size") in ("", "B", "bytes") and row["size"][-1].isdigit():
            raise InputError(f"size: {row['size']} is no whole number of bytes; drop any grouping")
        if size > 10**13:
            raise InputError("size: is past the limit of 10 TB")
        forbidden, ttl_s = _directives(row.get("cache_control", ""))
        if row.get("ttl", "") not in ("", "-"):
            ttl_s = table.amount(row, "ttl", "s")
        kind = FORBIDDEN if forbidden else RELOAD * ("no-cache" in row.get("pragma", "").lower())
        span = row.get("range", "").strip("-") and row["range"]
        if not _is_storable(row.get("method") or "GET", row.get("status") or "200", bool(span)):
            kind, self.unstorable = UNSTORABLE, self.unstorable + 1
        source = row.get("source", "")
        number = self._objects.setdefault((source, row["url"], span), len(self._objects))
        if number == len(self.source_of):
            self.source_of.append(self.sources.setdefault(source_key(source), len(self.sources)))
        return time_s, number, round(size), ttl_s, kind

    def in_order(self) -> Iterator[Records]:
        """Yield the requests a span of time after another. No batch is empty."""
        self._file.flush()
        spans = max(_SLICES, len(self._ends))
        cuts_s = np.unique(np.quantile(self._marks, np.arange(1, spans) / spans))
        runs = [(first, end) for first, end in pairwise(self._ends) if first < end]
        edges = [
            [first, *(first + self._take(first, end)["time_s"].searchsorted(cuts_s)), end]
            for first, end in runs
        ]
        for span in range(len(cuts_s) + 1):
            batch = np.concatenate([self._take(*each[span : span + 2]) for each in edges])
            if len(batch):
                yield batch[np.argsort(batch["time_s"], kind="stable")]

    def _take(self, first: int, end: int) -> Records:
        self._file.seek(first * REQUEST.itemsize)
        return np.frombuffer(self._file.read((end - first) * REQUEST.itemsize), REQUEST)


def _time_s(table: Table, row: Mapping[str, str]) -> float:
    if ":" not in row["time"] and "-" not in row["time"]:
        if (time_s := table.amount(row, "time", "s")) > _LAST_S:
            raise InputError("time: is too late for seconds; call the column 'time (ms)'")
        return time_s
    try:
        moment = datetime.fromisoformat(row["time"].removesuffix(" UTC"))
    except ValueError:
        raise InputError(
            f"time: {row['time']!r:.60} is neither seconds nor like 2030-12-31 23:59:59"
        ) from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


@lru_cache(4096)
def _is_storable(method: str, status: str, has_range: bool) -> bool:
    if not re.fullmatch("[A-Za-z_-]+", method):
        raise InputError(f"method: {method!r:.60} is no HTTP method")
    if not (code := re.fullmatch(r"(?:\w+/)?([0-9]{3}|0|-)(?:[.,]0+| [\w -]+)?", status)):
        raise InputError(f"status: {status!r:.60} is no HTTP status")
    return method.upper() == "GET" and (code[1] == "200" or (code[1] == "206" and has_range))


def source_key(name: str) -> str:
    """`AS64500`, `as64500` and `64500` are one source."""
    return re.sub(r"^(?:as ?)?([0-9]+)(?:\.0)?$", r"\1", normal_text(name).casefold())


@lru_cache(4096)
def _directives(header: str) -> tuple[bool, float]:
    """Return whether a response's Cache-Control forbids reuse, and its lifetime."""
    header = header.lower()
    given = dict(_LIFETIME.findall(header))
    forbidden = any(word in header for word in ("no-cache", "no-store", "private"))
    return forbidden, float(given.get("s-maxage", given.get("max-age", "inf")))
