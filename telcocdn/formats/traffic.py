"""The reader and writer of traffic tables: rates by ingress site, egress site and source."""

from array import array
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from telcocdn.errors import InputError, at, unknown
from telcocdn.formats.io.table import Layout, Table
from telcocdn.formats.io.text import read_lines
from telcocdn.formats.result_tables import Row
from telcocdn.model.topology import Topology
from telcocdn.model.traffic import TRANSIT_SIGNS, Flows, Reuse, air_miles
from telcocdn.model.units import RATE, SIZE

_COLUMNS = {
    "ingress": ["ingress site", "ingress pop"],
    "egress": ["egress site", "egress pop"],
    "source": ["as", "asn", "prefix"],
    "traffic": ["rate"],
    "uncacheable": [],
    "disk": ["disk need"],
    "transit": ["transit class", "class"],
    "miles": ["air miles", "air miles (mi)", "miles (mi)"],
}
_UNITS = {"traffic": RATE, "uncacheable": RATE, "disk": SIZE}


def read_traffic(
    path: Path, topology: Topology, reuse: Callable[[str], Reuse] | None = None
) -> Flows:
    """`reuse` gives a source's figures from a log, for cells that the table leaves out."""
    with at(path):
        required = ["ingress", "egress", "source", "traffic", "transit"]
        table = Table(path, read_lines(path), Layout(_COLUMNS, required, _UNITS))
        site, miles = topology.site, air_miles(topology)
        sources: dict[str, int] = {}
        values = array("d")

        def add(row: dict[str, str]) -> None:
            ingress, egress = site(table.name(row, "ingress")), site(table.name(row, "egress"))
            source = table.name(row, "source")
            values.extend((ingress, egress, sources.setdefault(source, len(sources))))
            whole = row.get("uncacheable") and row.get("disk")
            values.extend(_amounts(table, row, reuse(source) if reuse and not whole else None))
            values.append(_miles(table, row) if row.get("miles") else miles[ingress, egress])

        table.each_row(add)
        columns = np.frombuffer(values).reshape(-1, 8).T
        if not columns[3].any():
            raise InputError("has no traffic; add rows below the header")
    ingresses, egresses, numbers = columns[:3].astype(np.int64)
    return Flows(list(sources), ingresses, egresses, numbers, *columns[3:].copy())


def _amounts(table: Table, row: dict[str, str], reuse: Reuse | None) -> Iterator[float]:
    yield (rate_bps := table.amount(row, "traffic"))
    if not (reuse or (row.get("uncacheable") and row.get("disk"))):
        raise InputError("needs `uncacheable` and `disk`; fill them in, or give --log")
    if reuse and not row.get("uncacheable"):
        yield reuse.uncacheable * rate_bps
    else:
        yield _uncacheable_bps(table, row, rate_bps)
    if reuse and not row.get("disk"):
        yield reuse.disk_bytes_per_bps * rate_bps
    else:
        yield table.amount(row, "disk")
    if (kind := row["transit"].casefold()) not in TRANSIT_SIGNS:
        raise unknown("transit class", row["transit"], TRANSIT_SIGNS)
    yield TRANSIT_SIGNS[kind]


def _uncacheable_bps(table: Table, row: dict[str, str], rate_bps: float) -> float:
    with at("uncacheable"):
        number, unit = table.numbers.split(row["uncacheable"])
    percent = (unit or table.unit("uncacheable")) == "%"
    part_bps = number / 100 * rate_bps if percent else table.amount(row, "uncacheable")
    if not 0 <= part_bps <= rate_bps * (1 + 1e-9):
        raise InputError(f"uncacheable: {row['uncacheable']} is not a part of the row's traffic")
    return part_bps


def _miles(table: Table, row: dict[str, str]) -> float:
    with at("miles"):
        number, unit = table.numbers.split(row["miles"])
        if unit or not 0 <= number <= 1e6:
            raise InputError(f"{row['miles']} is not a plain number of miles")
    return number


def traffic_rows(flows: Flows, topology: Topology) -> list[Row]:
    kinds = {sign: kind for kind, sign in TRANSIT_SIGNS.items()}
    return [
        {
            "ingress": topology.names[ingress],
            "egress": topology.names[egress],
            "source": flows.sources[source],
            "traffic (Mbps)": rate_bps / 1e6,
            "uncacheable (Mbps)": uncacheable_bps / 1e6,
            "disk (GB)": disk_bytes / 1e9,
            "transit": kinds[sign],
        }
        for ingress, egress, source, rate_bps, uncacheable_bps, disk_bytes, sign in zip(
            *(column.tolist() for column in flows[1:-1]), strict=True
        )
    ]
