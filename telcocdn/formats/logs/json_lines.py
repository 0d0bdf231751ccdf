"""A line parser for logs with one JSON object for each request."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

from telcocdn.errors import InputError, at, caution, unknown
from telcocdn.formats.io.dates import (
    FIRST_TIMESTAMP_S,
    Dates,
    is_clock,
    is_compact_date,
    timestamp_s,
)
from telcocdn.formats.io.schema import normal_text
from telcocdn.formats.logs.entry import Entry, read_method, read_size, read_span, read_status
from telcocdn.formats.logs.json_fields import FIELDS, FOR_VIEWERS, WITH_HEADERS, WRITERS
from telcocdn.model.units import SIZE, TIME

UNUSED = "-"
"""What a column is mapped to in order to leave it out."""

# Numbers stay text, which is how half of the writers give them anyway.
_DECODE = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str, strict=False).decode
_SYSLOG = re.compile(
    r"(?:(?:\d{1,6} )?<\d{1,3}>|\w{3} [ \d]\d \d\d:|\d{4}-\d\d-\d\dT)"
    r'(?:[^{",\t]|(?<==)"[^"]{0,200}"){0,300} (?=\{)'
)
_NGINX_ESCAPE = re.compile(r"(\\\\)|\\x([0-9A-Fa-f]{2})")
_NUMBER = re.compile(r"\d{1,30}(?:\.\d{0,30})?(?:[eE][-+]?\d{1,2})?", re.ASCII)
_REQUEST_LINE = re.compile(r"([A-Z]{3,20}) ((?:/|https?://).*?)(?: HTTP/[\d.]{1,3})?")
_UNITS = {"time": TIME, "duration": TIME, "ttl": TIME, "size": SIZE}
_ALIASES = {
    "url": "object",
    "uri": "object",
    "path": "object",
    "bytes": "size",
    "timestamp": "time",
}
_EMPTY = "", "-", "(null)"
_MOST_NAMES, _MOST_LEVELS = 1000, 8

_Record = dict[str, str]
_Source = tuple[str, str]
"""A field's name in a record, and the unit of its numbers or ''."""


def _record(line: str) -> _Record | None:
    """Return a line's values by their dotted names, or None if it is no JSON object."""
    if not line.startswith("{"):
        if not (prefix := _SYSLOG.match(line)):
            return None
        line = line[prefix.end() :]
    if "\\x" in line:  # nginx writes these, which JSON lacks, unless it has `escape=json`.
        line = _NGINX_ESCAPE.sub(lambda found: found[1] or f"%{found[2]}", line)
    with suppress(ValueError, RecursionError):
        return _flat(_DECODE(line), "", {}, _MOST_LEVELS)
    return None


def _flat(given: dict[str, Any], prefix: str, record: _Record, levels: int) -> _Record:
    for key, value in given.items():
        if isinstance(value, str):
            record[prefix + key] = value
        elif isinstance(value, list):
            record[prefix + key] = ", ".join(each for each in value if isinstance(each, str))
        elif not isinstance(value, dict):
            record[prefix + key] = "" if value is None else str(value).lower()
        elif levels:
            _flat(value, f"{prefix}{key:.100}.", record, levels - 1)
    return record


def _is_server_message(record: _Record, has_object: bool) -> bool:
    """Tell Caddy's other messages, some of which quote a request, from its access log."""
    if not ("msg" in record and "level" in record and "ts" in record):
        return False
    if "request.uri" in record:
        return not record.get("logger", "http.log.access").startswith("http.log.access")
    return not has_object and "status" not in record


@lru_cache(1024)
def _telling_fields(names: tuple[str, ...]) -> list[tuple[str, tuple[str, ...]]]:
    return [(name, FOR_VIEWERS[name.lower()]) for name in names if name.lower() in FOR_VIEWERS]


def _is_from_cache(record: _Record) -> bool:
    """Tell a request between a CDN's own servers, which repeats a viewer's."""
    told = ((record[name].lower(), usual) for name, usual in _telling_fields(tuple(record)))
    return record.get("peer") == "true" or any(v not in (*usual, *_EMPTY) for v, usual in told)


class JsonLines:
    """A parser for the JSON files of one log. `columns` gives the fields that the user names."""

    def __init__(self, columns: Mapping[str, str], dates: Dates) -> None:
        self.writers: dict[str, None] = {}
        self.counts_headers = False
        self._columns, self._dates = columns, dates
        self._names: dict[str, None] = {}
        self._found: set[str] = set()
        self._in_file: set[str] = set()
        """The columns seen so far. Akamai leaves a field out of a line where it has no value."""
        self._is_relative = False
        self._sources = lru_cache(1024)(self._find_sources)

    def reads(self, start: Sequence[str], *, surely: bool = False) -> bool:
        """Tell whether these are JSON lines. `surely` rules out a JSON document on one line."""
        lines = [line for line in map(str.strip, start) if line and line[0] != "#"]
        records = [record for record in map(_record, lines) if record]
        if any(map(self._is_known, records)):
            return True
        return len(records) > surely and _record(lines[0]) is not None

    def _is_known(self, record: _Record) -> bool:
        found = self._match(record).keys()
        return {"time", "object"} <= found or _is_server_message(record, "object" in found)

    def start_file(self) -> None:
        self._in_file.clear()
        self._sources.cache_clear()

    def _mapped(self) -> dict[str, str]:
        mapped = {_ALIASES.get(n.lower(), n.lower()): t.strip() for n, t in self._columns.items()}
        for name in sorted(mapped.keys() - FIELDS.keys()):
            with at("columns"):
                raise unknown("column", name, FIELDS)
        return mapped

    def _match(self, names: Iterable[str]) -> dict[str, list[_Source]]:
        """Return for each column the fields among `names` that may hold it, best first."""
        folded, mapped = {name.lower(): name for name in names}, self._mapped()
        sources = {
            column: [(folded[title], "") for title in titles if title in folded]
            for column, titles in FIELDS.items()
        }
        sources["time"] += [
            (name, unit)
            for name in folded.values()
            for stem, unit in [_split_unit(name, "time")]
            if unit and stem.lower() in ("time", "timestamp", "ts")
        ]
        if "client" in mapped:
            sources["forwarded"] = []
        for column, title in mapped.items():
            stem, unit = _split_unit(title, column)
            name = folded.get(title.lower()) or (title[-1:] == ")" and folded.get(stem.lower()))
            sources[column] = [(name, unit)] if name and title != UNUSED else []
        return {column: each for column, each in sources.items() if each}

    def _find_sources(self, names: tuple[str, ...]) -> dict[str, list[_Source]]:
        """Match a record's fields, and note what they show about the log."""
        sources, folded = self._match(names), set(map(str.lower, names))
        if len(self._names) < _MOST_NAMES:
            self._names |= dict.fromkeys(names)
        if {"time", "object"} <= sources.keys():
            self._found |= sources.keys()
            self._in_file |= sources.keys()
            writer = next((name for name, marks in WRITERS.items() if marks & folded), "")
            self.writers[f"{writer} JSON" if writer else "JSON lines"] = None
            self.counts_headers |= sources.get("size", [("", "")])[0][0].lower() in WITH_HEADERS
        return sources

    def _row(self, record: _Record) -> tuple[dict[str, str], dict[str, str]]:
        """Return the values by column, and their units."""
        row, units = {}, {}
        for column, sources in self._sources(tuple(record)).items():
            for name, unit in sources:
                if (value := record[name].strip()) not in _EMPTY:
                    row[column], units[column] = value, unit
                    break
        if "date" in row and is_clock(row.get("time", "")):
            row["time"] = f"{row['date']} {row['time']}"
        return row, units

    def moments(self, lines: Iterable[str]) -> Iterator[str]:
        records = filter(None, (_record(line.strip()) for line in lines))
        return (self._row(record)[0].get("time", "") for record in records)

    def parse(self, line: str) -> Entry | None:
        if (record := _record(line)) is None:
            if line.startswith("#"):
                return None
            raise InputError("not a whole JSON object")
        row, units = self._row(record)
        if _is_server_message(record, "object" in row):
            return None
        for column in "time", "object":
            if column not in row:
                raise self._missing(column, record)
        method, url = _request(row, record)
        status = read_status(row.get("status", "-" if "status" in self._in_file else "200"))
        duration_s, ttl_s = (
            _length_s(row[name], units[name], name) if name in row else None
            for name in ("duration", "ttl")
        )
        return Entry(
            self._time_s(row["time"], units["time"]),
            url,
            _size(row.get("size", "0"), units.get("size", "")) if "size" in self._in_file else None,
            read_method(method),
            status,
            read_span(row.get("range", ""), status if "status" in row else 206),
            row.get("client", ""),
            row.get("site", ""),
            _is_from_cache(record),
            duration_s,
            normal_text(row.get("representation", "")),
            row.get("source", ""),
            row.get("cache_control", ""),
            row.get("pragma", ""),
            ttl_s,
            row.get("forwarded", ""),
        )

    def _missing(self, column: str, record: _Record) -> InputError:
        if column in self._sources(tuple(record)):
            return InputError(f"{column}: is empty")
        if title := self._mapped().get(column):
            return InputError(f"columns.{column}: {unknown('field', title, record)}")
        return InputError(
            f"no field is known to hold the {column}; map one of {', '.join(record)!r:.300} "
            f"with `columns`, as in --column {column}=FIELD"
        )

    def _time_s(self, text: str, unit: str) -> float:
        try:
            if _NUMBER.fullmatch(text) and (unit or not is_compact_date(text)):
                time_s = timestamp_s(float(text), unit)
                self._is_relative |= time_s < FIRST_TIMESTAMP_S
                return time_s
            return self._dates.seconds(text)
        except InputError as error:
            raise type(error)(f"time: {error}") from None

    def check(self, source: object) -> None:
        """After the last line, refuse a field that no line had, and tell what was assumed."""
        if not self.writers:
            return
        mapped = self._mapped()
        for column, title in mapped.items():
            if column not in self._found and title != UNUSED:
                with at(f"{source}: columns.{column}"):
                    raise unknown("field", title, self._names)
        if self._is_relative and "time" not in mapped:
            caution(
                f"{source}: the times are too small for dates, and are read as seconds from any "
                "start; if they are response times, map another field as the time with `columns`"
            )
        if lacking := [n for n in ("size", "status") if n not in self._found and n not in mapped]:
            caution(
                f"{source}: no field is known to hold the {' or the '.join(lacking)}; "
                f"`columns` can map one of {', '.join(self._names)!r:.300}"
            )


def _request(row: Mapping[str, str], record: _Record) -> tuple[str, str]:
    """Put the method and the URL together from their parts, or take them from a request line."""
    url, request = row["object"], record.get("request", "")
    if whole := _REQUEST_LINE.fullmatch(url):
        request, url = whole[1], whole[2]
    named = re.match(r"[A-Z]+(?!\S)", request)
    if "reqPath" in record and not url.startswith(("/", "http://", "https://")):
        url = f"/{url}"  # Akamai's streams may leave it out.
    if "query" in row and "?" not in url:
        url += f"?{row['query'].removeprefix('?')}"
    if "host" in row and url.startswith("/"):
        url = f"http://{row['host'].lower()}{url}"
    return row.get("method") or (named[0] if named else "GET"), url


def _split_unit(title: str, column: str) -> tuple[str, str]:
    """Split `ts (ms)` or `time_ms` into a name and a unit of the column."""
    stem, _, unit = title.removesuffix(")").rpartition("(" if title.endswith(")") else "_")
    has_unit = stem and column in _UNITS and _UNITS[column].resembles(unit)
    return (stem.strip(), unit) if has_unit else (title, "")


def _size(text: str, unit: str) -> int:
    if unit or not text.isdecimal():
        with at("size"):
            size = SIZE.parse(f"{text} {unit or 'B'}" if _NUMBER.fullmatch(text) else text)
        text = str(round(size)) if unit or not size % 1 else text
    return read_size(text)


def _length_s(text: str, unit: str, column: str) -> float:
    if column == "ttl" and text.startswith("-"):
        return 0
    with at(column):
        return TIME.parse(f"{text} {unit or 's'}" if _NUMBER.fullmatch(text) else text)
