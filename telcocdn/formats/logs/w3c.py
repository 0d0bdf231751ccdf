"""A line parser for the W3C extended log format, which CloudFront and IIS write."""

import csv
import re
from collections.abc import Sequence

from telcocdn.errors import InputError
from telcocdn.formats.io.dates import Dates
from telcocdn.formats.logs.entry import Entry, read_method, read_size, read_span, read_status

# The standard doubles a quote inside quotes, and some servers put a backslash before it.
_CELL = re.compile(r'"(?:[^"]|"")*+"(?!\S)|"(?:[^"\\]|\\.)*+"(?!\S)|\S+')
_FORWARDED = "x-forwarded-for", "cs(x-forwarded-for)", "cs(x-real-ip)"


def w3c_name(start: Sequence[str]) -> str:
    """Return `CloudFront` or `W3C` for a log with these first lines, or '' if it is neither."""
    if not (line := next(filter(_names_fields, start), "")):
        return ""
    return "CloudFront" if "x-edge-" in line.lower() else "W3C"


def _names_fields(line: str) -> bool:
    return line.lstrip(' \t"').startswith("#Fields:")


class W3C:
    """A parser for one file. Each `#Fields` line names the columns of the lines after it."""

    def __init__(self, dates: Dates) -> None:
        self._dates, self._fields, self._day = dates, list[str](), ""
        self._forwarded = ""

    def parse(self, line: str) -> Entry | None:
        if line.startswith(("#", '"#')):
            if _names_fields(line):
                self._fields = re.findall(r'[^\s",;]+', line.partition(":")[2].lower())
                self._forwarded = next((name for name in _FORWARDED if name in self._fields), "")
            elif day := re.match(r"#Date:\s*(\S+)", line):
                self._day = day[1]
            return None
        cells = zip(self._fields, self._cells(line), strict=False)
        row = {name: cell.strip(' "') for name, cell in cells}
        try:
            url = row["cs-uri" if "cs-uri" in row else "cs-uri-stem"]
            time = f"{row.get('date', self._day) or row['date']} {row['time']}"
            method, status = read_method(row["cs-method"]), read_status(row["sc-status"])
            size = read_size(row["sc-bytes"]) if "sc-bytes" in self._fields else None
        except KeyError as error:
            raise InputError(f"the field {error.args[0]} is missing") from None
        if (query := row.get("cs-uri-query", "-")) != "-" and "?" not in url:
            url += f"?{query}"
        if "x-edge-location" in row:  # CloudFront escapes the escapes.
            url = url.replace("%25", "%")
        if (first := row.get("sc-range-start", "-")) != "-":
            span = f"{first}-{row.get('sc-range-end', '-')}"
        else:
            span = read_span(row.get("cs(range)", ""), status)
        client, forwarded = row.get("c-ip") or row.get("cs-ip", ""), row.get(self._forwarded, "")
        time_s = self._dates.seconds(time)
        return Entry(time_s, url, size, method, status, span, client, forwarded=forwarded)

    def _cells(self, line: str) -> list[str]:
        """Split a line, and refuse one whose cells cannot be under the right names."""
        width = len(self._fields)
        # A spreadsheet may have put in quotes, and its own separator after the date. It also
        # drops and adds empty cells at the end.
        if found := re.match(r'"?[\d./-]+"?([,;])', line):
            try:
                cells = next(csv.reader([line], delimiter=found[1]))
            except csv.Error as error:
                raise InputError(str(error)) from None
            fits = not any(cells[width:])
        else:
            cells = line.split("\t")
            if not (fits := len(cells) > 2 and not any(cells[width:])):
                fits = len(cells := _CELL.findall(line)) == width
        if not fits:
            raise InputError(
                f"has {len(cells)} fields where #Fields names {width}; "
                "put values with spaces in double quotes"
            )
        return cells
