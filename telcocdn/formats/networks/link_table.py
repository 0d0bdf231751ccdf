"""A reader of networks in CSV or TSV files with one row per link."""

import re
from collections.abc import Mapping
from pathlib import Path

from telcocdn.errors import InputError
from telcocdn.formats.io.table import Layout, Table
from telcocdn.formats.io.text import read_lines
from telcocdn.formats.networks.graph import Edge, Graph, speed_in
from telcocdn.model.units import RATE, TIME

_ENDS = "site", "node", "pop", "router", "end", "endpoint", "city"

LINKS = Layout(
    {
        "a": ["source", "src", "from", "a end", *(end + x for end in _ENDS for x in "a1")],
        "b": ["target", "dst", "dest", "destination", "to", "z", "b end", "z end"]
        + [end + x for end in _ENDS for x in "bz2"],
        "capacity": ["bandwidth", "bw", "speed", "link speed", "link capacity"],
        "delay": ["latency", "link delay"],
    },
    required=["a", "b"],
    units={"capacity": RATE, "delay": TIME},
)


def read_link_table(path: Path, columns: Mapping[str, str], graph: Graph) -> None:
    table = Table(path, read_lines(path), LINKS, columns)
    graph.directed = None
    spellings: dict[str, str] = {}
    respelt: dict[str, str] = {}
    comments: list[int] = []

    def site(row: Mapping[str, str], end: str) -> str:
        name = " ".join(table.name(row, end).split())
        if (first := spellings.setdefault(name.casefold(), name)) != name:
            respelt[name] = first
        return first

    def amount(row: Mapping[str, str], name: str) -> float | None:
        if row.get(name, "").lower() in ("", "-", "?", "n/a"):
            return None
        if name == "capacity" and re.fullmatch(r"(\d+\s?[x×]\s?)?\d+\s?[GT](b?E)?", row[name]):
            return speed_in(row[name])
        return table.amount(row, name, graph.units.get(name, ""))

    def add(row: Mapping[str, str]) -> None:
        if row["a"].startswith("#"):
            comments.append(table.line)
            return
        graph.add_ends(*(ends := (site(row, "a"), site(row, "b"))))
        graph.add_edge(Edge(*ends, amount(row, "capacity") or None, amount(row, "delay")))

    table.each_row(add)
    if not graph.edges:
        raise InputError("has no links; add rows below the header")
    for name, first in [*respelt.items()][:1]:
        graph.notes.append(
            f"Names that differ only in case ({len(respelt)}) are one site, as {name!r} and "
            f"{first!r}."
        )
    if comments:
        graph.notes.append(f"Rows that start with # ({len(comments)}) are left out.")
    if table.unused:
        graph.notes.append(f"Unused columns: {', '.join(table.unused):.200}.")
