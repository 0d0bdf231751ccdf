"""Readers of SNDlib networks, in the native and XML formats.

SNDlib's demands are between nodes and not for videos, so only `topology.background` reads them.
"""

import re
from collections.abc import Sequence
from xml.etree.ElementTree import Element

from telcocdn.errors import InputError, at, unknown
from telcocdn.formats.io.sndlib import UNITS, native_entries
from telcocdn.formats.networks.graph import Edge, Graph, Node, Note, coordinate
from telcocdn.model.units import RATE

_Link = tuple[str, str, str, Sequence[str]]
"""A link's endpoints, its installed capacity, and the capacities of its optional modules."""


def read_sndlib_xml(root: Element, graph: Graph) -> None:
    if (nodes := root.find("{*}networkStructure/{*}nodes")) is None:
        raise InputError("has no networkStructure with nodes, as an SNDlib network needs")
    for node in nodes.findall("{*}node"):
        x, y = (node.findtext(f"{{*}}coordinates/{{*}}{axis}") for axis in "xy")
        on_globe = nodes.get("coordinatesType") != "pixel"
        place = (coordinate(y), coordinate(x)) if x and y and on_globe else None
        graph.add_node(name := node.get("id", "").strip(), Node(name, place))
    links = [
        (
            link.findtext("{*}source", "").strip(),
            link.findtext("{*}target", "").strip(),
            link.findtext("{*}preInstalledModule/{*}capacity") or "0",
            [each.text or "0" for each in link.iterfind("{*}additionalModules/*/{*}capacity")],
        )
        for link in root.iterfind("{*}networkStructure/{*}links/{*}link")
    ]
    _add_links(graph, links, root.findtext("{*}meta/{*}unit", "").strip())


def read_sndlib_native(text: str, graph: Graph) -> None:
    links: list[_Link] = []
    unit = ""
    for section, number, line in native_entries(text):
        parts = [part.split() for part in re.split("[()]", line)]
        with at(f"line {number}"):
            if section == "META" and line.partition("=")[0].strip() == "unit":
                unit = line.partition("=")[2].strip()
            elif section == "NODES":
                if [*map(len, parts)] not in ([1], [1, 2, 0], [1, 0, 0]):
                    raise InputError("expected a node like `Paris ( 2.35 48.86 )`")
                x_y = [coordinate(word.rstrip(",")) for word in (*parts, [])[1]]
                graph.add_node(parts[0][0], Node(parts[0][0], (x_y[1], x_y[0]) if x_y else None))
            elif section == "LINKS":
                if len(parts) not in (3, 5) or len(parts[1]) != 2 or not parts[2]:
                    raise InputError("expected a link like `L1 ( A B ) 0 0 0 0 ( 155 1 )`")
                links.append((parts[1][0], parts[1][1], parts[2][0], (*parts, [])[3][::2]))
    _add_links(graph, links, unit)


def _add_links(graph: Graph, links: Sequence[_Link], stated: str) -> None:
    if not (unit := graph.units.get("capacity") or UNITS.get(stated.upper(), "")):
        if stated:
            raise InputError(f"{unknown('unit', stated, UNITS)} Or set capacity_unit.")
        graph.notes.append(
            Note("The file states no unit, so capacities are in Mbps.", "links.capacity")
        )
    graph.directed, planned = None, 0
    for a, b, installed, modules in links:
        with at(f"link {a:.60} to {b:.60}"):
            sizes = [RATE.parse(f"{size} {unit or 'Mbps'}") for size in (installed, *modules)]
        planned += not sizes[0] and any(sizes)
        graph.add_edge(Edge(a, b, sizes[0] or max(sizes) or None))
    if planned:
        text = f"Links with nothing installed ({planned}) take their largest module."
        graph.notes.append(Note(text, "links.capacity"))
