"""Readers of Rocketfuel router maps (`.cch`) and of edge lists such as `latencies.intra`."""

import re
from typing import Any

from telcocdn.errors import InputError, at
from telcocdn.formats.io.documents import parse_yaml
from telcocdn.formats.networks.graph import Edge, Graph, Node, Note, data_lines
from telcocdn.model.units import TIME

ROUTER = re.compile(r"(\d+)\s+@(\S*)[^>]*->")


def read_routers(text: str, graph: Graph) -> None:
    """A line is `id @place ... -> <neighbour> {-foreign} =name`. Negative ids are foreign."""
    graph.directed = True
    edges = []
    for number, line in data_lines(text):
        if line.startswith("-"):
            continue
        if not (found := ROUTER.match(line)):
            raise InputError(f"line {number}: expected a router like `7 @Paris (1) -> <8> =name`")
        graph.add_node(found[1], Node(f"{found[2].strip('?')}{found[1]}"))
        edges += [Edge(found[1], other) for other in re.findall(r"<(\d+)>", line)]
    # The maps of a smaller radius still name the neighbours that they leave out.
    if outside := sum(edge.b not in graph.nodes for edge in edges):
        graph.notes.append(Note(f"Links to routers that the file lacks ({outside}) are left out."))
    for edge in edges:
        if edge.b in graph.nodes:
            graph.add_edge(edge)


def _attributes(text: str) -> dict[str, Any]:
    """networkx ends each line with a Python dictionary, which reads as YAML."""
    if not isinstance(found := parse_yaml(text), dict):
        raise InputError("expected attributes like {'capacity': '10 Gbps'}")
    return found


def read_edge_list(text: str, name: str, graph: Graph) -> None:
    """Read an edge list. Its third column is a delay only if the file name or the user says so."""
    unit = graph.units.get("delay") or "ms" * ("latenc" in name.lower())
    graph.directed, unused = None, False
    for number, line in data_lines(text):
        ends, brace, attributes = line.partition(" {")
        a, *rest = ends.split()
        with at(f"line {number}"):
            if len(rest) not in (1, 2):
                raise InputError("expected two routers and a number")
            delay_s = TIME.parse(f"{rest[1]} {unit or 's'}") if rest[1:] else None
            graph.add_ends(a, rest[0])
            if brace:
                graph.describe_edge(a, rest[0], _attributes("{" + attributes))
            else:
                graph.add_edge(Edge(a, rest[0], None, delay_s if unit else None))
        unused |= delay_s is not None and not unit
    if unused:
        graph.notes.append(
            Note(
                "The third column is taken for routing weights, and unused; if it holds delays, "
                "set delay_unit.",
                "links.delay",
            )
        )
