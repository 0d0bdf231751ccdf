"""A streaming reader of access logs and request traces, which detects their format."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from itertools import chain, islice
from pathlib import Path
from typing import Literal, TypeVar

from pydantic import Field

from telcocdn.errors import InputError, at, caution
from telcocdn.formats.http.cmcd import without_cmcd
from telcocdn.formats.io.dates import AmbiguousDatesError, Dates
from telcocdn.formats.io.foreign import foreign_format
from telcocdn.formats.io.schema import Block
from telcocdn.formats.io.table import HEADER_WITHIN, Layout, Table, has_header
from telcocdn.formats.io.text import NotTextError, first_lines, read_lines
from telcocdn.formats.logs.access import NewerLogError, access_format
from telcocdn.formats.logs.entry import Entry
from telcocdn.formats.logs.json_lines import JsonLines
from telcocdn.formats.logs.request_table import FOR_REPLAY, RequestTable, is_bare_trace, moments

HEADER_BYTES = 1024
"""By how much two responses with one body may differ, where a log counts their headers."""

LOG_FORMATS = (
    "the log formats that are read are combined and common (nginx, Apache), Squid, W3C "
    "(CloudFront, IIS), JSON lines (nginx, Caddy, Cloudflare, Fastly, Akamai, a cache's own), "
    "and tables with the columns time and object, which `columns` can map"
)

_HOPELESS_AFTER = 1000
_JSON_DOCUMENT = re.compile(r'\s*(?:\[\s*\{|\{\s*\n\s*")')

T = TypeVar("T")


class LogOptions(Block):
    """The user's options for reading a log: column mapping, date order and query handling."""

    columns: dict[str, str] = Field(default_factory=dict)
    dates: Literal["dmy", "mdy", ""] = ""
    ignore_query: bool = False


def is_log(start: Sequence[str]) -> bool:
    """Return whether a file's first lines are those of an access log or a request trace."""
    if not "".join(start).strip() or foreign_format(start):
        return False
    dates = Dates("", list, "")
    known = access_format(start, dates) or JsonLines({}, dates).reads(start, surely=True)
    return bool(known or is_bare_trace(start)) or any(
        has_header(start, FOR_REPLAY._replace(required=["object", when]))
        for when in ("time", "date")
    )


class Log:
    """One or more log files, read as a single stream of requests.

    Iterate over it only once. The counts are complete when the iteration ends.
    """

    def __init__(self, paths: Sequence[Path], options: LogOptions, layout: Layout) -> None:
        self.paths, self._options, self._layout = paths, options, layout
        self.formats: dict[str, None] = {}
        self.requests = self.bytes = self.malformed = self.slack_bytes = 0
        self.first_fault = ""
        self._dates = Dates(options.dates, self._survey, str(self))
        self._json = JsonLines(options.columns, self._dates)

    def __str__(self) -> str:
        more = len(self.paths) - 1
        return f"{self.paths[0]}" + f" and {more:,} more" * bool(more)

    def __iter__(self) -> Iterator[Entry]:
        for path in self.paths:
            with at(path), closing(read_lines(path)) as lines:
                try:
                    yield from self._read(path, lines)
                except NotTextError as error:
                    raise InputError(f"{error}; {LOG_FORMATS}") from None
        if not self.requests:
            raise InputError(f"{self}: has no requests")
        self._json.check(self)
        if self.malformed:
            caution(f"malformed lines left out: {self.malformed:,}, first {self.first_fault}")

    def _survey(self) -> Iterator[str]:
        """Yield the dates of all files, since one day's file cannot tell day from month."""
        for path in filter(Path.is_file, self.paths):  # A pipe cannot be read twice.
            if self._json.reads(first_lines(path)):
                with closing(read_lines(path)) as lines:
                    yield from self._json.moments(lines)
                continue
            try:
                with closing(read_lines(path)) as lines:
                    yield from moments(Table(path, lines, self._layout, self._options.columns))
            except InputError:
                # CloudFront's dates, which a spreadsheet may have respelt, start their lines.
                with closing(read_lines(path)) as lines:
                    yield from (line[:11] for line in lines)

    def _read(self, path: Path, lines: Iterator[str]) -> Iterator[Entry]:
        start, options = list(islice(lines, HEADER_WITHIN)), self._options
        if not "".join(start).strip() and len(start) < HEADER_WITHIN:
            return  # A log that has just been rotated.
        stripped = enumerate(map(str.strip, chain(start, lines)), 1)
        numbered = ((number, line) for number, line in stripped if line)
        if known := None if options.columns else access_format(start, self._dates):
            self.formats[known.name] = None
            self.slack_bytes |= HEADER_BYTES * known.counts_headers
            yield from self._sound(path, numbered, known.parse)
            return
        if _JSON_DOCUMENT.match("".join(start)):
            raise InputError(
                "this is JSON, but not with one request on each line; convert it with `jq -c .`, "
                f"or a list with `jq -c '.[]'`; {LOG_FORMATS}"
            )
        if self._json.reads(start):
            self._json.start_file()
            yield from self._sound(path, numbered, self._json.parse)
            self.formats |= self._json.writers
            self.slack_bytes |= HEADER_BYTES * self._json.counts_headers
            return
        if not options.columns and (name := foreign_format(start)):
            raise InputError(f"this is {name}; {LOG_FORMATS}")
        try:
            if not (options.columns or has_header(start, self._layout) or is_bare_trace(start)):
                first = next((line for line in map(str.strip, start) if line), "")
                raise InputError(f"neither an access log nor a trace, as it starts {first!r:.120}")
            rows = RequestTable(path, start, lines, self._layout, options.columns, self._dates)
        except InputError as error:
            if options.columns:
                raise
            raise InputError(f"{error}; {LOG_FORMATS}") from None
        self.formats["table"] = None
        yield from self._sound(path, ((rows.table.line, row) for row in rows.table), rows.entry)
        rows.check()

    def _sound(
        self, path: Path, lines: Iterable[tuple[int, T]], parse: Callable[[T], Entry | None]
    ) -> Iterator[Entry]:
        good, bad, fault, ignore_query = 0, 0, "", self._options.ignore_query
        for number, line in lines:
            try:
                entry = parse(line)
            except (AmbiguousDatesError, NewerLogError) as error:
                raise InputError(f"line {number}: {error}") from None
            except InputError as error:
                bad, fault = bad + 1, fault or f"line {number}: {error}"
                if bad > _HOPELESS_AFTER + good:
                    break
                continue
            if entry:
                good += 1
                self.bytes += entry.size or 0
                if "?" in entry.url:
                    url = (
                        entry.url.partition("?")[0] if ignore_query else without_cmcd(entry.url)[0]
                    )
                    entry = entry._replace(url=url)
                yield entry
        if bad and bad >= good:
            raise InputError(f"most lines are malformed; {fault}; {LOG_FORMATS}")
        self.requests, self.malformed = self.requests + good, self.malformed + bad
        self.first_fault = self.first_fault or (fault and f"{path}, {fault}")
