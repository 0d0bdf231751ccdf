"""CSV and TSV files with a header, as programs and spreadsheets write them."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice
from pathlib import Path

from telcocdn.errors import InputError
from telcocdn.formats.lines import read_lines
from telcocdn.formats.numbers import Numbers
from telcocdn.model.units import Dimension

_HEADER_WITHIN = 30
_WITH_UNIT = re.compile(r"(.+?)(?:\s*[(\[]\s*(.+?)\s*[)\]]|[\s_]+([^\s_]+))")

Columns = Mapping[str, Sequence[str]]
"""Each column's other names."""


def _plain(title: str) -> str:
    return re.sub(r"[\W_]", "", title.casefold())


class Table:
    """Rows are dictionaries of the known columns. Other columns are ignored."""

    def __init__(
        self, path: Path, columns: Columns, required: Sequence[str], units: Mapping[str, Dimension]
    ) -> None:
        """The title of a column in `units` may end with the unit of its bare numbers."""
        self._names = {_plain(a): name for name, more in columns.items() for a in (name, *more)}
        self._dimensions, self._lines = units, read_lines(path)
        start = list(islice(self._lines, _HEADER_WITHIN))
        headers = [
            (number, delimiter, _cells(line, delimiter))
            for number, line in enumerate(start)
            for delimiter in ",;\t|"
        ]
        if not headers:
            raise InputError("is empty")
        number, delimiter, titles = max(
            headers, key=lambda each: len({self._column(title)[0] for title in each[2]} - {""})
        )
        self._header_line, self._titles = number + 1, [title.strip() for title in titles]
        self._places: dict[str, int] = {}
        self._units: dict[str, str] = {}
        for place, (name, unit) in enumerate(map(self._column, titles)):
            if name in self._places:
                both = f"{titles[self._places[name]]!r} and {titles[place]!r}"
                raise InputError(f"the columns {both} both mean {name}; rename one")
            if name:
                self._places[name], self._units[name] = place, unit
        if missing := [name for name in required if name not in self._places]:
            raise InputError(
                f"no column is called {' or '.join(missing)}; the header must have "
                f"{', '.join(required)}, and line {number + 1} is {start[number].strip()!r:.120}"
            )
        # Logs are written without quoting, and a stray quote must not swallow the next lines.
        self._unquoted = delimiter == "\t"
        rest = chain(start[number + 1 :], self._lines)
        quote = None if self._unquoted else '"'
        self._reader = csv.reader(
            rest, delimiter=delimiter, quotechar=quote, skipinitialspace=True, strict=True
        )
        self.numbers = Numbers(decimal_comma=delimiter == ";")

    def _column(self, title: str) -> tuple[str, str]:
        """Return what a title stands for, or '', and its unit."""
        if name := self._names.get(_plain(title)):
            return name, ""
        if match := _WITH_UNIT.fullmatch(title.strip()[:200]):
            name, unit = self._names.get(_plain(match[1]), ""), match[2] or match[3]
            if name in self._dimensions and (match[2] or self._dimensions[name].resembles(unit)):
                return name, unit
        return "", ""

    def __contains__(self, name: str) -> bool:
        return name in self._places

    @property
    def line(self) -> int:
        """The number of the line that was read last."""
        return self._header_line + self._reader.line_num

    def __iter__(self) -> Iterator[list[str]]:
        """Yield each row's cells, but for empty rows and repeated headers."""
        first = self.line + 1
        try:
            for row in self._reader:
                if self.line > first and any("\n" in row[at] for at in self._known(row)):
                    raise csv.Error("a cell runs over several lines")
                first = self.line + 1
                cells = [cell.strip() for cell in row]
                if self._unquoted:
                    cells = [_cells(c, "\t")[0] if c[:1] == c[-1:] == '"' else c for c in cells]
                if any(cells) and cells != self._titles:
                    yield cells
        except csv.Error as error:
            raise InputError(f"line {first}: {error}; look for a stray quote") from None

    def _known(self, row: list[str]) -> list[int]:
        return [at for at in self._places.values() if at < len(row)]

    def named(self, cells: list[str]) -> dict[str, str]:
        if any(cells[len(self._titles) :]):
            raise InputError("has more cells than the header; quote those with a separator in them")
        return {name: cells[at] if at < len(cells) else "" for name, at in self._places.items()}

    def unit(self, name: str) -> str:
        return self._units[name]

    def amount(self, row: Mapping[str, str], name: str, default_unit: str = "") -> float:
        """Return a cell in bytes, bit/s or seconds."""
        try:
            number, unit = self.numbers.split(row[name])
            if not (unit := unit or self._units[name] or default_unit):
                example = self._dimensions[name].example
                raise InputError(
                    f"{row[name]} needs a unit; write it like '{example}', "
                    f"or call the column '{name} ({example.split()[1]})'"
                )
            return self._dimensions[name].scaled(number, unit)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]
