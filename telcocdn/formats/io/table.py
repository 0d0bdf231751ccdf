"""A tolerant reader of CSV and TSV files, which detects the delimiter, header and units."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from difflib import get_close_matches
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from telcocdn.errors import InputError, at, caution, unknown
from telcocdn.formats.io.numbers import Numbers
from telcocdn.formats.io.schema import normal_text
from telcocdn.model.units import Dimension

MAX_ROWS = 10_000_000
MAX_COLUMNS = 1000
HEADER_WITHIN = 30

_DELIMITERS = ",;\t| "
_JSON_KEY = re.compile(r'\{\s*"[^"]*"\s*:')
_WITH_UNIT = re.compile(r"(.+?)(?:\s*[(\[]\s*(.+?)\s*[)\]]|[\s_]+(?:in\s+)?([^\s_]+))")
_AS_TEXT = re.compile(r"'([-=+@].*)|=\"(.*)\"")
"""Two ways to keep a spreadsheet from reading a name as a formula or a number."""

Row = dict[str, str]


class Layout(NamedTuple):
    """The schema of one kind of table: its columns, their aliases and their units."""

    columns: Mapping[str, Sequence[str]]
    """Each column's name, with its aliases."""
    required: Sequence[str]
    units: Mapping[str, Dimension]
    """The columns whose title may end with a unit, which applies to cells without one."""
    fallbacks: Mapping[str, Sequence[str]] = {}
    """Weaker aliases, in order of preference, used only if no better title is present."""

    def names(self) -> dict[str, tuple[str, int]]:
        """Map each normalized title to its column and its rank, where 0 is most preferred."""
        names = {_plain(a): (name, 0) for name, more in self.columns.items() for a in (name, *more)}
        for name, more in self.fallbacks.items():
            names |= {_plain(alias): (name, rank) for rank, alias in enumerate(more, 1)}
        return names


class _Meaning(NamedTuple):
    name: str = ""
    rank: int = 0
    unit: str = ""


def _plain(title: str) -> str:
    return re.sub(r"[\W_]", "", normal_text(title[:200]).casefold())


def _with_unit(title: str) -> re.Match[str] | None:
    """Split a title into name and unit, accepting the full-width brackets of East Asian text."""
    return _WITH_UNIT.fullmatch(unicodedata.normalize("NFKC", title[:100]))


class _Header(NamedTuple):
    line: int
    delimiter: str
    titles: list[str]
    meanings: list[_Meaning]

    @property
    def names(self) -> set[str]:
        return {meaning.name for meaning in self.meanings} - {""}


def _best_header(start: Sequence[str], layout: Layout, mapped: Mapping[str, str]) -> _Header:
    names = {title: each for title, each in layout.names().items() if each[0] not in mapped}
    names |= {_plain(title): (name, 0) for name, title in mapped.items() if not title.isdecimal()}

    def meaning(title: str) -> _Meaning:
        whole = names.get(_plain(title))
        if match := _with_unit(title):
            stem, unit = names.get(_plain(match[1])), match[2] or match[3]
            name, rank = whole or stem or ("", 0)
            kind = layout.units.get(name) if stem or name in mapped else None
            if kind and (kind.resembles(unit) or (match[2] and not whole)):
                return _Meaning(name, rank, unit)
        return _Meaning(*whole or ())

    def merit(header: _Header) -> tuple[bool, bool, int]:
        # Spaces separate cells only if nothing else does: a title above the header has them too.
        whole = header.names >= set(layout.required) - {n for n in mapped if mapped[n].isdecimal()}
        return whole and bool(header.names), header.delimiter != " ", len(header.names)

    def headers() -> Iterator[_Header]:
        for number, line in enumerate(start[:HEADER_WITHIN], 1):
            is_json = bool(_JSON_KEY.search(line[:500]))
            for delimiter in _DELIMITERS:
                titles = _cells(line.lstrip("# "), delimiter)[:MAX_COLUMNS]
                # `A B 100` is a link between two sites, though a and b are titles too.
                is_row = any(title[:1].isdecimal() for title in titles) and all(
                    len(title) < 2 for title in titles if meaning(title).name
                )
                is_row = is_row or is_json
                meanings = [_Meaning() if is_row else meaning(title) for title in titles]
                yield _Header(number, delimiter, titles, meanings)

    return max(headers(), key=merit)


def has_header(start: Sequence[str], layout: Layout, mapped: Mapping[str, str] = {}) -> bool:
    """Tell from a file's first lines whether it is a table of this kind."""
    return bool(start) and _best_header(start, layout, mapped).names >= set(layout.required)


def first_row(start: Sequence[str]) -> tuple[int, str, list[str]]:
    """Return the number, the delimiter and the cells of the first line with any."""
    for number, line in enumerate(start, 1):
        if line.strip(f"{_DELIMITERS}\n") and not line.startswith("#"):
            delimiter = next((each for each in "\t;|," if each in line), " ")
            return number, delimiter, _cells(line, delimiter)
    if len(start) >= HEADER_WITHIN:
        raise InputError(f"has only comments and empty lines in its first {HEADER_WITHIN} lines")
    raise InputError("is empty")


class Table:
    """A CSV or TSV file that is read row by row, with its columns matched to a `Layout`.

    Rows are dictionaries of the known columns. Other columns are ignored.
    """

    def __init__(
        self, path: Path, lines: Iterator[str], layout: Layout, mapped: Mapping[str, str] = {}
    ) -> None:
        """`mapped` gives columns' titles in this file, or their positions from 1."""
        self._path = path
        self._dimensions, start = layout.units, list(islice(lines, HEADER_WITHIN))
        names = layout.names()
        for name in mapped:
            if _plain(name) not in names:
                with at("columns"):
                    raise unknown("column", name, layout.columns)
        mapped = {names[_plain(name)][0]: title.strip() for name, title in mapped.items()}
        number, delimiter, cells = first_row(start)
        header = _best_header(start, layout, mapped)
        placed = {name: int(title[:9]) - 1 for name, title in mapped.items() if title.isdecimal()}
        if placed and not header.names:
            # A first row without digits is taken to be a header with unknown titles.
            titled = not any(letter.isdigit() for cell in cells for letter in cell)
            if titled:
                caution(f"{path}: line {number} is taken for a header")
            header = _Header(number - (not titled), delimiter, cells if titled else [], [])
        self._header_line, self._titles = header.line, header.titles
        self.width = len(header.titles or cells)
        self._places, self._units = dict(placed), dict.fromkeys(placed, "")
        self._take_columns(header, layout, mapped, start[max(header.line, 1) - 1])
        self.unused = [
            title
            for place, title in enumerate(header.titles)
            if title and place not in self._places.values()
        ]
        for name, title in self._misspelt(layout).items():
            caution(f"{path}: the column {title!r} is ignored; did you mean {name!r}?")
        # Logs are written without quoting, and a stray quote must not swallow the next lines.
        self._unquoted = header.delimiter == "\t"
        self._reader = csv.reader(
            chain(start[header.line :], lines),
            delimiter=header.delimiter,
            quotechar=None if self._unquoted else '"',
            skipinitialspace=True,
            strict=True,
        )
        self.numbers = Numbers(decimal_comma=header.delimiter == ";")

    def _take_columns(
        self, header: _Header, layout: Layout, mapped: Mapping[str, str], line: str
    ) -> None:
        titles, placed = header.titles, set(self._places.values())
        for name, place in self._places.items():
            if not 0 <= place < self.width:
                raise InputError(f"columns.{name}: the columns are numbered 1 to {self.width}")
            found = _with_unit(titles[place]) if titles else None
            if (
                found
                and name in layout.units
                and layout.units[name].resembles(found[2] or found[3])
            ):
                self._units[name] = found[2] or found[3]
        for place, (name, rank, unit) in sorted(enumerate(header.meanings), key=lambda m: m[1]):
            if name and place not in placed and name not in self._places:
                self._places[name], self._units[name] = place, unit
            elif name and place not in placed and not rank:
                both = " and ".join(repr(titles[n]) for n in sorted([self._places[name], place]))
                raise InputError(f"the columns {both} both mean {name}; rename one")
        for name in mapped.keys() - self._places.keys():
            with at(f"columns.{name}"):
                raise unknown("column", mapped[name], titles)
        if missing := [name for name in layout.required if name not in self._places]:
            close = self._misspelt(layout).get(missing[0])
            raise InputError(
                f"no column is called {' or '.join(missing)}; the header must have "
                f"{', '.join(layout.required)}, and line {header.line} is {line.strip()!r:.120}"
                + (f"; is {close!r} meant for {missing[0]}?" if close else "")
            )

    def _misspelt(self, layout: Layout) -> dict[str, str]:
        """Return, for columns that are missing, an unused title that is much like theirs."""
        spare = {
            _plain(title.partition("(")[0]): title
            for place, title in enumerate(self._titles)
            if place not in self._places.values()
        }
        return {
            name: spare[close]
            for name in layout.columns
            if name not in self._places
            for close in get_close_matches(_plain(name), spare, n=1, cutoff=0.8)
        }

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
                    cells = [_cells(c, "\t")[0] if c[:1] == '"' == c[-1] else c for c in cells]
                if any(cells) and cells != self._titles:
                    yield cells
        except csv.Error as error:
            raise InputError(f"line {first}: {error}; look for a stray quote") from None

    def _known(self, row: list[str]) -> list[int]:
        return [at for at in self._places.values() if at < len(row)]

    def named(self, cells: list[str]) -> Row:
        if any(cells[self.width :]):
            raise InputError("has more cells than the header; quote those with a separator in them")
        return {name: cells[at] if at < len(cells) else "" for name, at in self._places.items()}

    def each_row(self, take: Callable[[Row], None]) -> None:
        """Pass each row to `take`. An invalid row raises an error that gives its line number."""
        for count, cells in enumerate(self):
            if count == MAX_ROWS:
                raise InputError(f"past the limit of {MAX_ROWS:,} rows")
            try:
                take(self.named(cells))
            except InputError as error:
                raise InputError(f"line {self.line}: {error}") from None
        self.check_numbers()

    def check_numbers(self) -> None:
        if digits := self.numbers.check():
            caution(f"{self._path}: {digits} is read as a decimal, and not as thousands")

    def unit(self, name: str) -> str:
        return self._units[name]

    def name(self, row: Mapping[str, str], column: str) -> str:
        if not (cell := row[column]):
            raise InputError(f"{column}: is empty")
        if cell[0] in "'=" and (found := _AS_TEXT.fullmatch(cell)):
            cell = found[1] or found[2]
        return cell if cell.isascii() else normal_text(cell)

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
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells] or [""]
