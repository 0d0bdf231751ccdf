"""A reader of networks in CSV or TSV files with one row per link."""

import re
from collections.abc import Mapping
from pathlib import Path

from telcocdn.errors import InputError
from telcocdn.formats.io.table import Layout, Table
from telcocdn.formats.io.text import read_lines
from telcocdn.formats.networks.graph import Edge, Graph, Note, metric_in, speed_in
from telcocdn.model.topology import MAX_METRIC
from telcocdn.model.units import RATE, TIME

_ENDS = "site", "node", "pop", "router", "end", "endpoint", "city"
# A plain `cost` may be money, and a plain `weight` anything.
_METRICS = ["metric", "link metric"] + [
    f"{protocol} {word}" for protocol in ("igp", "ospf", "isis") for word in ("metric", "cost")
]

LINKS = Layout(
    {
        "a": ["source", "src", "from", "a end", *(end + x for end in _ENDS for x in "a1")],
        "b": ["target", "dst", "dest", "destination", "to", "z", "b end", "z end"]
        + [end + x for end in _ENDS for x in "bz2"],
        "capacity": ["bandwidth", "bw", "speed", "link speed", "link capacity"],
        "delay": ["latency", "link delay"],
        "metric": [],
    },
    required=["a", "b"],
    units={"capacity": RATE, "delay": TIME},
    fallbacks={"metric": _METRICS},
)


def read_link_table(path: Path, columns: Mapping[str, str], graph: Graph) -> None:
    table = Table(path, read_lines(path), LINKS, columns)
    graph.directed = None
    spellings: dict[str, str] = {}
    respelt: dict[str, str] = {}
    comments: list[int] = []
    without_metric: list[int] = []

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
        capacity_bps, delay_s = amount(row, "capacity") or None, amount(row, "delay")
        graph.add_edge(
            Edge(*ends, capacity_bps, delay_s, metric := metric_in(row.get("metric", "")))
        )
        if "metric" in table and not metric:
            without_metric.append(table.line)

    table.each_row(add)
    if not graph.edges:
        raise InputError("has no links; add rows below the header")
    for name, first in [*respelt.items()][:1]:
        graph.notes.append(
            Note(
                f"Names that differ only in case ({len(respelt)}) are one site, as {name!r} and "
                f"{first!r}."
            )
        )
    if comments:
        graph.notes.append(Note(f"Rows that start with # ({len(comments)}) are left out."))
    if without_metric:
        # Any guess for the missing ones would draw traffic to those links, or keep it off them.
        graph.edges = [edge._replace(metric=None) for edge in graph.edges]
        graph.notes.append(
            Note(
                f"No metric is used, as line {without_metric[0]} has none that is a whole number "
                f"from 1 to {MAX_METRIC:,}.",
                "links.metric",
            )
        )
    if table.unused:
        graph.notes.append(Note(f"Unused columns: {', '.join(table.unused):.200}."))
