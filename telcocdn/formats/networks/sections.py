"""Readers of BRITE and REPETITA networks, which list their nodes and links in counted sections."""

import re
from collections.abc import Iterator, Sequence

from telcocdn.errors import InputError, at
from telcocdn.formats.networks.graph import (
    Edge,
    Graph,
    Node,
    Note,
    check_size,
    coordinate,
    data_lines,
    metric_in,
)
from telcocdn.model.topology import MAX_METRIC
from telcocdn.model.units import RATE, TIME, Dimension

BRITE = re.compile(r"\s*(?:Topology|Nodes):\s*\(\s*\d")
REPETITA = re.compile(r"NODES\s+\d+$")

_HEADING = re.compile(r"(nodes|edges)[\s:(]+([0-9]{1,9})[\s:)]*", re.IGNORECASE)
_SHORT_S = 1e-4
"""The delay of 20 km of fibre. A network with no longer link probably has another unit."""

_Rows = list[tuple[int, list[str]]]


def read_brite(text: str, graph: Graph) -> None:
    """Read BRITE's output. Its coordinates are on a plane, and so are not used."""
    # The C++ generator ends its lines about the model with a NUL.
    nodes, edges = _sections(text.replace("\0", ""))
    for number, cells in nodes:
        with at(f"line {number}"):
            graph.add_node(cells[0], Node())
    for number, cells in edges:
        with at(f"line {number}"):
            if len(cells) < 6:
                raise InputError("expected a link: id, from, to, length, delay and bandwidth")
            graph.directed = graph.directed or cells[-1] == "D"
            capacity_bps = _amount(cells[5], RATE, graph.units.get("capacity", "Mbps"))
            delay_s = _amount(cells[4], TIME, graph.units.get("delay", "ms"))
            graph.add_edge(Edge(*_ends(graph, cells[1], cells[2]), capacity_bps or None, delay_s))


def read_repetita(text: str, graph: Graph) -> None:
    """Read a REPETITA `.graph` file, whose links name nodes by their position from 0."""
    nodes, edges = _sections(text)
    graph.directed = True
    for position, (number, row) in enumerate(_titled(nodes, ["label", "x", "y"])):
        with at(f"line {number}"):
            place = coordinate(row["y"]), coordinate(row["x"])
        graph.add_node(str(position), Node(row["label"], place if any(place) else None))
    for number, row in _titled(edges, ["label", "src", "dest", "weight", "bw", "delay"]):
        with at(f"line {number}"):
            capacity_bps = _amount(row["bw"], RATE, graph.units.get("capacity", "kbps"))
            delay_s = _amount(row["delay"], TIME, graph.units.get("delay", "us"))
            ends = _ends(graph, row["src"], row["dest"])
            graph.add_edge(Edge(*ends, capacity_bps or None, delay_s, metric_in(row["weight"])))
    if not all(edge.metric for edge in graph.edges):
        graph.edges = [edge._replace(metric=None) for edge in graph.edges]
        told = f"No weight is used, as not all are whole numbers from 1 to {MAX_METRIC:,}."
        graph.notes.append(Note(told, "links.metric"))
    longest_s = max((edge.delay_s or 0 for edge in graph.edges), default=0)
    if 0 < longest_s < _SHORT_S and "delay" not in graph.units:
        told = (
            f"Delays are read as microseconds, so the longest is only {TIME.rounded(longest_s)}; "
            "if they are milliseconds, as in REPETITA's Rocketfuel maps, set delay_unit to ms."
        )
        graph.notes.append(Note(told, "links.delay"))


def _sections(text: str) -> tuple[_Rows, _Rows]:
    """Return the numbered rows under the headings of the nodes and of the edges."""
    sections: dict[str, tuple[int, int, _Rows]] = {}
    name = ""
    for number, line in data_lines(text):
        if heading := _HEADING.fullmatch(line):
            if (name := heading[1].lower()) in sections:
                raise InputError(f"line {number}: a second list of {name} starts; keep one network")
            check_size(**{name.replace("edges", "links"): int(heading[2])})
            sections[name] = number, int(heading[2]), []
        elif name:
            (rows := sections[name][2]).append((number, line.split()))
            check_size(links=len(rows) - 1)
    for name in "nodes", "edges":
        if name not in sections:
            raise InputError(f"has no heading with the number of {name}; is it cut off?")
        number, stated, rows = sections[name]
        if (count := len(rows) - _has_titles(rows)) < stated:
            raise InputError(
                f"line {number}: announces {stated:,} {name}, but {count:,} follow; "
                "correct the number, unless the file is cut off"
            )
    return sections["nodes"][2], sections["edges"][2]


def _has_titles(rows: _Rows) -> bool:
    return bool(rows) and rows[0][1][0].lower() == "label" and rows[0][1][-1].isalpha()


def _titled(rows: _Rows, usual: Sequence[str]) -> Iterator[tuple[int, dict[str, str]]]:
    titles = [title.lower() for title in rows[0][1]] if _has_titles(rows) else usual
    if not set(usual) <= set(titles):
        raise InputError(f"line {rows[0][0]}: expected the titles `{' '.join(usual)}`")
    for number, cells in rows[_has_titles(rows) :]:
        if len(cells) != len(titles):
            raise InputError(f"line {number}: expected `{' '.join(titles):.100}`, one word each")
        yield number, dict(zip(titles, cells, strict=True))


def _ends(graph: Graph, a: str, b: str) -> tuple[str, str]:
    for end in a, b:
        if end not in graph.nodes:
            raise InputError(f"no node has the number {end!r:.40}; correct the link, or add it")
    return a, b


def _amount(cell: str, kind: Dimension, unit: str) -> float | None:
    """Read a number, where -1 stands for none, as on BRITE's links between ASes."""
    return None if re.fullmatch(r"-1(\.0*)?", cell) else kind.parse(f"{cell} {unit}")
