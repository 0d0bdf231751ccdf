"""A reader of GraphML network files, as the Topology Zoo, networkx and yEd write them."""

from xml.etree.ElementTree import Element

from telcocdn.errors import InputError
from telcocdn.formats.networks.graph import Graph, Node


def read_graphml(root: Element, graph: Graph) -> None:
    if len(graphs := root.findall("{*}graph")) != 1:
        raise InputError(f"holds {len(graphs)} graphs, and needs one")
    keys = root.findall("{*}key")
    names = {key.get("id"): key.get("attr.name") or key.get("id") or "" for key in keys}
    defaults = {
        kind: {
            names[key.get("id")]: default
            for key in keys
            if key.get("for", "all") in (kind, "all") and (default := key.findtext("{*}default"))
        }
        for kind in ("graph", "node", "edge")
    }

    def attributes(element: Element, kind: str) -> dict[str, str]:
        given: dict[str, str] = {}
        for data in element.findall("{*}data"):
            if (drawn := data.findtext(f".//{{*}}{kind.title()}Label")) is not None:
                given.setdefault("label", drawn)
            elif (text := data.text or "").strip():
                given[names.get(data.get("key"), data.get("key") or "")] = text
        return given | {name: text for name, text in defaults[kind].items() if name not in given}

    top = graphs[0]
    graph.directed = top.get("edgedefault") == "directed"
    graph.take_units(attributes(top, "graph"))
    edges = top.findall(".//{*}edge")
    ends = {edge.get(end) for edge in edges for end in ("source", "target")}
    for node in top.iterfind(".//{*}node"):
        if node.find("{*}graph") is None or node.get("id") in ends:  # Else it only groups others.
            graph.describe_node(node.get("id"), attributes(node, "node"))
    for edge in edges:
        graph.describe_edge(edge.get("source"), edge.get("target"), attributes(edge, "edge"))
    for number, shared in enumerate(top.iterfind(".//{*}hyperedge"), 1):
        graph.add_node(key := f"hyperedge {number}", Node(junction=True))
        for end in shared.findall("{*}endpoint"):
            graph.describe_edge(key, end.get("node"), attributes(shared, "edge"))
