"""sessions.csv and segments.csv, whose rows are too many for results.json or for a list."""

import csv
import io
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from telcocdn.errors import InputError, at
from telcocdn.formats.io.documents import write_chunks
from telcocdn.formats.io.text import read_lines
from telcocdn.formats.result_tables import Row, as_text, from_text
from telcocdn.formats.results import Run
from telcocdn.metrics.qoe import score_parts
from telcocdn.model.arrays import Records
from telcocdn.model.delivery import SOURCES
from telcocdn.model.scenario import Scenario

_CONTEXT = {"planner": str, "mode": str, "planning_demand": str, "seed": int}
COLUMNS: dict[str, dict[str, type]] = {
    "sessions": {
        **_CONTEXT,
        "session": int,
        "start_s": float,
        **dict.fromkeys(["site", "video", "representation", "access"], str),
        "qoe": float,
        **dict.fromkeys(["segments", "switches", "stalls", "failed_requests"], int),
        **dict.fromkeys(["bitrate_bps", "switched_bps", "stalled_s", "startup_s"], float),
    },
    "segments": {
        **_CONTEXT,
        "session": int,
        **dict.fromkeys(["video", "representation"], str),
        "position": int,
        "source": str,
        "bytes": int,
        **dict.fromkeys(["asked_s", "arrived_s", "buffer_s"], float),
    },
}

_BLOCK_ROWS = 50_000
_DECIMALS = 6
_FORMATS = {str: "%s", int: "%d", float: "%.14g"}


@dataclass(frozen=True)
class RecordedTable:
    """A table of the records that runs have just made."""

    name: str
    scenario: Scenario
    context: Mapping[str, Any]
    records: Sequence[tuple[Run, Records]]

    def rows(self) -> Iterator[Row]:
        for block in self._blocks(lambda name: name):
            for cells in zip(*map(_with_gaps, block), strict=True):
                yield dict(zip(COLUMNS[self.name], cells, strict=True))

    def write(self, path: Path) -> None:
        write_chunks(path, (text.encode() for text in self._texts()))

    def _texts(self) -> Iterator[str]:
        """Format each row in one step, which is several times as fast as `csv` is."""
        yield ",".join(COLUMNS[self.name]) + "\n"
        for block in self._blocks(_quoted):
            formats, columns = [], []
            for kind, column in zip(COLUMNS[self.name].values(), block, strict=True):
                form, cells = _FORMATS[kind], column.tolist()
                if kind is float and np.isnan(column).any():
                    form, cells = "%s", ["" if math.isnan(cell) else form % cell for cell in cells]
                formats.append(form)
                columns.append(cells)
            yield "".join(map((",".join(formats) + "\n").__mod__, zip(*columns, strict=True)))

    def _blocks(self, spell: Callable[[str | None], str | None]) -> Iterator[list[Records]]:
        """Yield the columns of some rows at a time, with names in place of numbers."""
        scenario = self.scenario
        listed: dict[str, Sequence[str | None]] = {
            "site": scenario.topology.names,
            "video": [video.name for video, _ in scenario.catalog.entries],
            "representation": [rep.name for _, rep in scenario.catalog.entries],
            "access": [*(each.name for each in scenario.viewing.access), None],  # None is at -1.
            "source": SOURCES,
        }
        names = {key: np.array([*map(spell, each)], object) for key, each in listed.items()}
        for run, records in self.records:
            columns = {field: records[field] for field in records.dtype.names or ()}
            columns["video"] = records["representation"]
            if self.name == "sessions":
                columns["session"] = records["id"]
                columns["qoe"] = score_parts(scenario, run["metrics"], records).score
            for key, value in {"planner": run["planner"], **self.context}.items():
                cell = spell(value) if isinstance(value, str) else value
                columns[key] = np.broadcast_to(np.array(cell, object), len(records))
            for start in range(0, len(records), _BLOCK_ROWS):
                block = []
                for key, kind in COLUMNS[self.name].items():
                    column = columns[key][start : start + _BLOCK_ROWS]
                    if key in names:
                        column = names[key][column]
                    block.append(column.round(_DECIMALS) if kind is float else column)
                yield block


def _with_gaps(column: Records) -> list[Any]:
    cells = column.astype(object)
    if column.dtype.kind == "f":
        cells[np.isnan(column)] = None
    return list(cells.tolist())


def _quoted(name: str | None) -> str:
    if not name:
        return ""
    text = io.StringIO()
    csv.writer(text).writerow([as_text(name)])
    return text.getvalue().removesuffix("\r\n")


def _parsed(column: str, kind: type, cell: str) -> object:
    if not cell and column not in ("access", "startup_s"):
        raise ValueError(f"{column} is empty")
    return (from_text(cell) if kind is str else kind(cell)) if cell else None


class SavedTable:
    """A table beside a results.json. It is read only when its rows are asked for."""

    def __init__(self, name: str, path: Path) -> None:
        self._kinds, self._path = COLUMNS[name], path.resolve()
        self._loaded = self._stamp()

    def _stamp(self) -> tuple[int, int] | None:
        stat = self._path.stat() if self._path.is_file() else None
        return stat and (stat.st_size, stat.st_mtime_ns)

    def _check_unchanged(self) -> None:
        if self._stamp() != self._loaded:
            raise InputError(
                f"{self._path}: changed since the results were loaded; load them again"
            )

    def rows(self) -> Iterator[Row]:
        self._check_unchanged()
        cure = "restore the file as it was written, or run the scenario again"
        with at(self._path), closing(read_lines(self._path)) as lines:
            reader = csv.reader(lines)
            try:
                header = next(reader, [])
                if missing := [key for key in self._kinds if key not in header]:
                    raise ValueError(f"no column {missing[0]!r}")
                for cells in filter(any, reader):
                    if len(cells) != len(header):
                        raise ValueError(f"{len(cells)} cells in place of {len(header)}")
                    row = dict(zip(header, cells, strict=True))
                    yield {key: _parsed(key, kind, row[key]) for key, kind in self._kinds.items()}
            except (ValueError, csv.Error) as error:
                raise InputError(f"line {reader.line_num or 1}: {error!s:.200}; {cure}") from None

    def write(self, path: Path) -> None:
        self._check_unchanged()
        if path.resolve() != self._path:
            write_chunks(path, self._chunks())

    def _chunks(self) -> Iterator[bytes]:
        try:
            with self._path.open("rb") as file:
                yield from iter(partial(file.read, 2**20), b"")
        except OSError as error:
            raise InputError(f"{self._path}: cannot be read: {error.strerror}") from None
