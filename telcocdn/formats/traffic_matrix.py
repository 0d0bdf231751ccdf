"""Readers of the traffic between a network's nodes: tables, square matrices and SNDlib demands."""

import csv
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import closing
from itertools import chain
from pathlib import Path

from telcocdn.errors import InputError, at, caution
from telcocdn.formats.io.documents import parse_json
from telcocdn.formats.io.numbers import Numbers
from telcocdn.formats.io.schema import normal_text
from telcocdn.formats.io.sndlib import Demands, is_native, native_demands, xml_demands
from telcocdn.formats.io.table import HEADER_WITHIN, Layout, Row, Table, first_row, has_header
from telcocdn.formats.io.text import read_lines, read_text
from telcocdn.formats.io.xml import parse_xml
from telcocdn.model.units import RATE

MAX_MATRIX_BYTES = 50 * 10**6

_FLOWS = Layout(
    {
        "from": ["source", "src"],
        "to": ["target", "destination", "dst", "dest"],
        "rate": ["traffic", "demand"],
    },
    required=["from", "to", "rate"],
    units={"rate": RATE},
    fallbacks={"rate": ["bandwidth", "bitrate", "load", "value"]},
)

Take = Callable[[str, str, float], None]
"""A receiver of one flow: the names of its ends, and its bit/s."""


def read_traffic_matrix(
    path: Path, sites: Collection[str], unit: str, columns: Mapping[str, str], take: Take
) -> None:
    """Pass each flow of a file to `take`. `unit` is for numbers whose file states none."""
    text = read_text(path, MAX_MATRIX_BYTES)
    start = text.split("\n", HEADER_WITHIN)[:HEADER_WITHIN]
    if text.lstrip().startswith("<"):
        _take_demands(path, xml_demands(parse_xml(text.lstrip())), unit, take)
    elif text.lstrip().startswith("{"):
        _take_demands(path, _topohub_demands(text), unit, take)
    elif is_native(text):
        _take_demands(path, native_demands(text), unit, take)
    elif columns or has_header(start, _FLOWS) or not (shape := _matrix_shape(start, sites)):
        with closing(read_lines(path)) as lines:
            _take_table(Table(path, lines, _FLOWS, columns), unit, take)
    else:
        _take_matrix(_rows(text, *shape), Numbers(decimal_comma=shape[1] == ";"), sites, unit, take)


def _take_demands(path: Path, demands: Demands, unit: str, take: Take) -> None:
    if not demands.entries:
        raise InputError("has no demands; name a file that has, such as a demand matrix")
    if not (unit := demands.unit or unit):
        caution(f"{path}: states no unit, so its demands are in Mbps")
    for place, src, dst, value in demands.entries:
        with at(place):
            take(normal_text(src), normal_text(dst), RATE.parse(f"{value} {unit or 'Mbps'}"))


def _topohub_demands(text: str) -> Demands:
    document = parse_json(text)
    try:
        names = {str(node["id"]): str(node["name"]) for node in document["nodes"]}
        entries = [
            (f"demand {src:.60} to {dst:.60}", names[src], names[dst], str(value))
            for src, row in document["graph"]["demands"].items()
            for dst, value in row.items()
        ]
    except (AttributeError, KeyError, TypeError):
        raise InputError("is JSON, but no topohub network with demands; use a table") from None
    return Demands(entries, "")


def _take_table(table: Table, unit: str, take: Take) -> None:
    def add(row: Row) -> None:
        if not row["from"].startswith("#"):
            take(table.name(row, "from"), table.name(row, "to"), table.amount(row, "rate", unit))

    table.each_row(add)


def _matrix_shape(start: list[str], sites: Collection[str]) -> tuple[int, str] | None:
    """Return the lines to skip and the delimiter, or None if the file is no square matrix."""
    for skipped, line in enumerate(start):
        if line.strip(",;\t| \n") and not line.startswith("#"):
            _, delimiter, cells = first_row([line])
            titles = [normal_text(cell) for cell in cells[1:] if cell]
            known = sum(title in sites for title in titles)
            if _is_bare(cells, sites) or known > max(1, len(titles) / 2):
                return skipped, delimiter
    return None


def _is_bare(cells: list[str], sites: Collection[str]) -> bool:
    """Tell whether a matrix starts with numbers, and so has the sites in the network's order."""
    return len(cells) == len(sites) and all(re.match(r"\.?\d", cell) for cell in cells)


def _rows(text: str, skipped: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(text.split("\n")[skipped:], skipped + 1):
        try:
            cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"line {number}: {error}") from None
        if any(cells := [*map(normal_text, cells)]) and not line.startswith("#"):
            yield number, cells


def _take_matrix(
    rows: Iterator[tuple[int, list[str]]],
    numbers: Numbers,
    sites: Collection[str],
    unit: str,
    take: Take,
) -> None:
    first, header = next(rows)
    if _is_bare(header, sites):
        bare = [(first, header), *rows]
        if len(bare) != len(sites):
            raise InputError(f"has {len(bare):,} rows for {len(sites):,} sites; give each a row")
        rows = ((line, [src, *cells]) for src, (line, cells) in zip(sites, bare, strict=True))
        header = ["", *sites]
    elif row := next(rows, None):
        # R, and a matrix that is aligned with spaces, have no cell in the corner.
        header = [""] * (header[0] in sites and len(row[1]) > len(header)) + header
        rows = chain([row], rows)
    else:
        raise InputError("has no rates; add a row for each site below the header")
    corner, *targets = header
    while not targets[-1]:
        targets.pop()
    words = re.findall(r"[^\s()\[\]_]+", corner)
    unit = next(filter(RATE.resembles, words), unit)
    for line, (src, *cells) in rows:
        with at(f"line {line}"):
            if len(cells) < len(targets) or any(cells[len(targets) :]):
                raise InputError(f"has {len(cells)} rates for {len(targets)} sites; give each one")
            for dst, cell in zip(targets, cells, strict=False):
                number, own = (0.0, "") if cell in ("", "-") else numbers.split(cell)
                if number and not (own or unit):
                    raise InputError(f"{cell} needs a unit; set `unit`, as to Mbps")
                take(src, dst, number and RATE.scaled(number, own or unit))
    numbers.check()
