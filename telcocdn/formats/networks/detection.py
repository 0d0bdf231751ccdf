"""Detection of a network file's format, and the refusal of formats that are not read."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx

from telcocdn.errors import InputError
from telcocdn.formats.io.documents import parse_json, starts_as_yaml
from telcocdn.formats.io.foreign import foreign_format
from telcocdn.formats.io.sndlib import is_native
from telcocdn.formats.io.table import has_header
from telcocdn.formats.io.text import plain_suffix
from telcocdn.formats.networks.dot import is_dot
from telcocdn.formats.networks.graph import MAX_EDGES, data_lines
from telcocdn.formats.networks.link_table import LINKS
from telcocdn.formats.networks.rocketfuel import ROUTER
from telcocdn.formats.networks.sections import BRITE, REPETITA

NETWORK_FORMATS = (
    "the network formats that are read are GraphML, GML, Graphviz DOT, node-link JSON, SNDlib, "
    "BRITE, REPETITA, Rocketfuel, edge lists, tables of links (a, b) and a scenario's `topology`"
)
SUFFIXES = {
    ".gml": "GML",
    **dict.fromkeys([".graphml", ".xml"], "XML"),
    **dict.fromkeys([".dot", ".gv"], "DOT"),
    ".brite": "BRITE",
    ".cch": "Rocketfuel",
    **dict.fromkeys([".intra", ".edges", ".edgelist"], "edge list"),
    **dict.fromkeys([".csv", ".tsv"], "table"),
}

_GML = re.compile(r"(?im)^[ \t]*graph\s{0,100}\[")
_EDGE = re.compile(r"\S+[ \t]+\S+(?:[ \t]+(?:[\d.]+|\{.*\}))?")


class Format(NamedTuple):
    """The format of a file. Its name is '' for a scenario, one of its blocks, or an unknown."""

    name: str
    guessed: bool = False
    """Whether only the file's name or the shape of one line speaks for it."""


def announced_format(start: str) -> str:
    """Return the name of the format if the file opens with that format's own heading."""
    first = next(data_lines(start), (0, ""))[1]
    if is_dot(start):
        return "DOT"
    return "BRITE" if BRITE.match(first) else "REPETITA" if REPETITA.match(first) else ""


def network_format(path: Path, text: str, given: Mapping[str, Any], by_name: bool = True) -> Format:
    start, suffix = text[:20_000], plain_suffix(path)
    lines, first = start.split("\n"), next(data_lines(start), (0, ""))[1]
    if name := announced_format(start):
        return Format(name)
    if not given.get("columns") and (name := foreign_format(lines)):
        raise InputError(f"this is {name}; {NETWORK_FORMATS}")
    if first.startswith("<") and not first.startswith("<<"):
        return Format("XML")
    if first.startswith("{") or suffix in (".yaml", ".yml", ".json"):
        return Format("node-link" if first.startswith("{") and _is_node_link(text) else "")
    if starts_as_yaml(path, lines):
        return Format("")
    if _GML.search(start):
        return Format("GML")
    if is_native(start):
        return Format("SNDlib")
    if ROUTER.match(first.lstrip("-")):
        return Format("Rocketfuel")
    if given.get("columns") or has_header(lines, LINKS):
        return Format("table", guessed=SUFFIXES.get(suffix) != "table")
    if not by_name or suffix in SUFFIXES:
        return Format(by_name * SUFFIXES.get(suffix, ""), guessed=True)
    if not _EDGE.fullmatch(first) or re.search(r":(\s|$)", first.partition("{")[0]):
        return Format("")
    if doubt := _unlike_edge_list(text):
        raise InputError(f"{doubt}; if it is an edge list, name it *.edges; {NETWORK_FORMATS}")
    return Format("edge list", guessed=True)


def _is_node_link(text: str) -> bool:
    if '"nodes"' not in text or "nodes" not in (document := parse_json(text)):
        return False
    links = document.get("edges", document.get("links"))
    return isinstance(links, list) and all("source" in str(link) for link in links[:1])


def _unlike_edge_list(text: str) -> str:
    """Say why lines of two or three words may be in another format than an edge list."""
    if text.count("\n") > 2 * MAX_EDGES:
        return ""  # It is past the limits in any format.
    first, *rest = rows = [line.split() for _, line in data_lines(text)]
    if first[0].startswith("%"):
        return "it has comments that start with %, as METIS and KONECT files do"
    if re.fullmatch("[0-9]{1,9} [0-9]{1,9}(?: 0+| 0[01]+)?", " ".join(first)):
        nodes, links = map(int, first[:2])
        ends = {end for row in rest[-links:] for end in row[:2]}
        if nodes > 2 and links and len(rest) in (links, nodes + links) and len(ends) == nodes:
            return "its first line seems to count nodes and links, as in Inet and METIS files"
    if {len(row) for row in rows} == {len(rows)} and all({*row} <= {"0", "1"} for row in rows):
        return "it seems to be an adjacency matrix"
    above, _, below = text.partition("\n#\n")
    listed = [line.split()[0] for _, line in data_lines(above)]
    ends = {end for _, line in data_lines(below) for end in line.split()[:2]}
    if ends and len(set(listed)) == len(listed) and ends <= set(listed):
        return "it seems to list nodes, then # and links, as the Trivial Graph Format does"
    pairs = [(row[0], row[1]) for row in rows if row[1:]]
    if {a for a, _ in pairs}.isdisjoint(b for _, b in pairs):
        graph: nx.Graph[str] = nx.Graph(pairs)
        if 2 * max(map(len, nx.connected_components(graph))) < len(graph):
            return "its first two columns name different things, which form no network"
    return ""
