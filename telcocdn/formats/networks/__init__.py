"""Import of third-party network files as `topology` blocks, with format detection."""

import re
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import Field

from telcocdn.errors import InputError, at
from telcocdn.formats.io.documents import parse_json, starts_as_yaml
from telcocdn.formats.io.schema import Block, PositiveRate, validate
from telcocdn.formats.io.sndlib import is_native
from telcocdn.formats.io.table import has_header
from telcocdn.formats.io.text import plain_suffix, read_text
from telcocdn.formats.io.xml import local_name, parse_xml
from telcocdn.formats.networks.gml import read_gml
from telcocdn.formats.networks.graph import Graph
from telcocdn.formats.networks.graphml import read_graphml
from telcocdn.formats.networks.link_table import LINKS, read_link_table
from telcocdn.formats.networks.node_link import read_node_link
from telcocdn.formats.networks.repair import Repair
from telcocdn.formats.networks.rocketfuel import ROUTER, read_edge_list, read_routers
from telcocdn.formats.networks.sndlib import read_sndlib_native, read_sndlib_xml

MAX_NETWORK_BYTES = 50 * 10**6

_GML = re.compile(r"(?im)^[ \t]*graph\s{0,100}\[")
_EDGE = re.compile(r"\S+[ \t]+\S+(?:[ \t]+(?:[\d.]+|\{.*\}))?")
_SUFFIXES = {
    ".gml": "GML",
    ".graphml": "XML",
    ".xml": "XML",
    ".cch": "Rocketfuel",
    **dict.fromkeys([".intra", ".edges", ".edgelist"], "edge list"),
    ".csv": "table",
    ".tsv": "table",
}


class Options(Block):
    """The options for importing a network file, given next to `from` in a `topology` block."""

    missing_capacity: PositiveRate | None = None
    capacity_unit: str = ""
    delay_unit: str = ""
    columns: dict[str, str] = Field(default_factory=dict)


class Network(NamedTuple):
    """An imported network: its `topology` block, and notes on what was assumed."""

    block: dict[str, Any]
    notes_unless: Callable[[Collection[str]], list[str]]
    """What is still assumed once the user has set some keys."""


def _format(path: Path, text: str, given: Mapping[str, Any], by_name: bool = True) -> str:
    """Return the name of the file's format, or '' for a scenario or one of its blocks."""
    start = text[:20_000]
    lines = start.split("\n")
    first = next((line for line in map(str.strip, lines) if line and line[0] != "#"), "")
    if first.startswith("<") and not first.startswith("<<"):
        return "XML"
    if first.startswith("{") or plain_suffix(path) in (".yaml", ".yml", ".json"):
        return "node-link" if first.startswith("{") and _is_node_link(text) else ""
    if starts_as_yaml(path, lines):
        return ""
    if _GML.search(start):
        return "GML"
    if is_native(start):
        return "SNDlib"
    if ROUTER.match(first.lstrip("-")):
        return "Rocketfuel"
    if given.get("columns") or has_header(lines, LINKS):
        return "table"
    is_edge = _EDGE.fullmatch(first) and not re.search(r":(\s|$)", first.partition("{")[0])
    return by_name * _SUFFIXES.get(plain_suffix(path), "edge list" if is_edge else "")


def _is_node_link(text: str) -> bool:
    return '"nodes"' in text and "nodes" in parse_json(text)


def is_named_network(path: Path) -> bool:
    """Return whether the file's suffix is that of a network format.

    Only the suffix distinguishes an edge list of numbered nodes from a trace without a header.
    """
    return _SUFFIXES.get(plain_suffix(path), "table") != "table"


def is_network(path: Path, given: Mapping[str, Any], *, by_name: bool = True) -> bool:
    """Return whether the file holds a network. With `by_name`, the suffix decides unclear cases."""
    with at(path):
        # A pipe cannot be read twice, so it is left to the reader of documents.
        return path.is_file() and bool(_format(path, read_text(path), given, by_name))


def read_network(path: Path, given: Mapping[str, Any]) -> Network:
    """Import a network file. `given` holds the `topology` block's keys other than `from`."""
    options = validate(Options, {key: given[key] for key in Options.model_fields if key in given})
    units = {"capacity": options.capacity_unit.strip(), "delay": options.delay_unit.strip()}
    graph = Graph({name: unit for name, unit in units.items() if unit})
    with at(path):
        text = read_text(path, MAX_NETWORK_BYTES)
        if (kind := _format(path, text, given)) == "node-link":
            read_node_link(parse_json(text), graph)
        elif kind == "table":
            read_link_table(path, options.columns, graph)
        elif kind == "edge list":
            read_edge_list(text, path.name, graph)
        else:
            _READERS[kind](text, graph)
        repair = Repair(graph, options.missing_capacity)
        return Network(repair.block(), repair.notes_unless)


def _read_xml(text: str, graph: Graph) -> None:
    root = parse_xml(text.lstrip())
    if (name := local_name(root)) not in ("graphml", "network"):
        raise InputError(f"neither GraphML nor SNDlib: its root element is {name!r:.60}")
    (read_graphml if name == "graphml" else read_sndlib_xml)(root, graph)


_READERS = {
    "XML": _read_xml,
    "GML": read_gml,
    "SNDlib": read_sndlib_native,
    "Rocketfuel": read_routers,
}
