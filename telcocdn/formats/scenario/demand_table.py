"""A reader of demand tables: CSV or TSV files of traffic rates or viewer counts by site."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
from pydantic import Field

from telcocdn.errors import InputError, at, caution, unknown
from telcocdn.formats.io.schema import Block, validate
from telcocdn.formats.io.table import Layout, Row, Table, has_header
from telcocdn.formats.io.text import read_lines
from telcocdn.model.arrays import Floats
from telcocdn.model.catalog import Catalog
from telcocdn.model.topology import Topology
from telcocdn.model.units import RATE

DEMAND = Layout(
    {name: [] for name in ("site", "video", "representation", "rate", "viewers", "time", "date")},
    required=["site"],
    units={"rate": RATE},
    fallbacks={
        "site": ["pop", "node", "region", "location", "city"],
        "video": ["title", "content", "object"],
        "representation": ["rep", "rendition", "quality"],
        "rate": ["demand", "traffic", "bandwidth"],
        "viewers": ["concurrent viewers", "users"],
        "time": ["timestamp", "datetime", "hour"],
        "date": ["day"],
    },
)


class _Block(Block):
    table: str
    columns: dict[str, str] = Field(default_factory=dict)


def is_demand_table(start: list[str]) -> bool:
    needs = (["site", amount] for amount in ("rate", "viewers"))
    return any(has_header(start, DEMAND._replace(required=each)) for each in needs)


def open_demand_table(path: Path, columns: Mapping[str, str]) -> Table:
    table = Table(path, read_lines(path), DEMAND, columns)
    if "rate" not in table and "viewers" not in table:
        raise InputError(
            "no column is called rate or viewers; name one so, or map it with `columns`"
        )
    return table


def read_demand_table(
    data: object, topology: Topology, catalog: Catalog, popularity: Callable[[], Floats]
) -> Floats:
    """`popularity` gives, by site, each representation's sessions for one viewer."""
    block = validate(_Block, data, "demand")
    path, rates = Path(block.table), catalog.bitrate_bps
    viewers, videos = np.zeros((len(topology.sites), len(catalog))), _Videos(catalog)
    moments: set[tuple[str | None, ...]] = set()

    def add(row: Row) -> None:
        site = topology.site(table.name(row, "site"))
        reps, mix = videos.mix(table, row) if "video" in row else (slice(None), popularity()[site])
        if row.get("rate") or "viewers" not in row:
            viewers[site, reps] += table.amount(row, "rate") / (mix @ rates[reps]) * mix
        else:
            viewers[site, reps] += _viewers(table, row["viewers"]) * mix
        moments.add((row.get("date"), row.get("time")))

    with at("demand.table"), at(path):
        table = open_demand_table(path, block.columns)
        if "representation" in table and "video" not in table:
            raise InputError("has a representation, but no column called video")
        table.each_row(add)
        if not moments:
            raise InputError("has no demand; add rows below the header")
    if "video" not in table:
        caution(
            f"{path}: names no videos, so each site's total is spread as the zipf generator does"
        )
    if table.unused:
        caution(f"{path}: rows add up whatever these columns say: {', '.join(table.unused):.200}")
    if len(moments) > 1:
        caution(f"{path}: the demand is the mean over its {len(moments):,} times")
    # Converting to viewers and back must not turn 5 Mbps into 4.999999999999999.
    demand_bps: Floats = viewers * rates / len(moments)
    whole = demand_bps.round()
    return np.where(np.isclose(demand_bps, whole, rtol=1e-13, atol=0), whole, demand_bps)


class _Videos:
    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._numbers = {video.name: number for number, video in enumerate(catalog.videos)}

    def mix(self, table: Table, row: Row) -> tuple[slice, Floats]:
        """Return a row's representations, and each one's sessions per viewer.

        A video's viewers are spread evenly over its ladder, and all fetch its audio track.
        """
        catalog, name = self._catalog, table.name(row, "video")
        if row.get("representation"):
            name += "/" + table.name(row, "representation")
        elif name in self._numbers:
            reps = slice(*catalog.video.searchsorted(self._numbers[name] + np.arange(2)))
            ladder = catalog.in_ladder[reps]
            return reps, ladder / ladder.sum() + catalog.is_sound_track[reps]
        elif "/" not in name:
            raise unknown("video", name, self._numbers)
        return slice(rep := catalog.number(name), rep + 1), np.ones(1)


def _viewers(table: Table, cell: str) -> float:
    with at("viewers"):
        number, unit = table.numbers.split(cell)
        if unit or not 0 <= number <= 1e9:
            raise InputError(f"{cell!r:.60} is not a number of viewers")
    return number
