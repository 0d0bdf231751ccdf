"""A reader of networkx's node-link JSON, and an index of topohub's networks, which use it."""

from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

from telcocdn.errors import InputError
from telcocdn.formats.networks.graph import Graph


@cache
def topohub_files() -> dict[str, Path]:
    root = Path(str(files("topohub"))) / "data"
    paths = sorted(root.rglob("*.json"))
    return {path.relative_to(root).with_suffix("").as_posix(): path for path in paths}


def _entries(document: dict[str, Any], key: str) -> list[dict[str, Any]]:
    entries = document.get(key)
    if not isinstance(entries, list) or not all(isinstance(each, dict) for each in entries):
        raise InputError(f"{key}: expected a list of keys with values")
    return entries


def read_node_link(document: dict[str, Any], graph: Graph) -> None:
    nodes = _entries(document, "nodes")
    edges = _entries(document, "edges" if "edges" in document else "links")
    graph.directed = str(document.get("directed")).lower() == "true"
    if isinstance(about := document.get("graph"), dict):
        graph.take_units(about)
    for position, node in enumerate(nodes):
        # In D3's form, a link gives its nodes' positions in the list.
        graph.describe_node(node.get("id", position), node)
    for edge in edges:
        graph.describe_edge(edge.get("source"), edge.get("target"), edge)
