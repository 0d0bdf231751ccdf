"""A reader of GML network files.

networkx's own reader rejects the repeated labels and parallel links of the Topology Zoo.
"""

import html
import re
from typing import Any

from telcocdn.errors import InputError
from telcocdn.formats.io.documents import MAX_DEPTH
from telcocdn.formats.networks.graph import MAX_TOKENS, Graph

_TOKEN = re.compile(r'#[^\n]*|"[^"]*"?|[\[\]]|[^\s\[\]"]+')
_ENTITY = re.compile(r"&#?\w{1,10};")

_Pairs = list[tuple[str, Any]]


def read_gml(text: str, graph: Graph) -> None:
    graphs = [value for key, value in _parse(text) if key.lower() == "graph"]
    if len(graphs) != 1 or not isinstance(graphs[0], list):
        raise InputError(f"holds {len(graphs)} graphs; a GML file needs one `graph [ ... ]`")
    about = {key.lower(): value for key, value in graphs[0]}
    graph.directed = about.get("directed") == "1"
    graph.take_units(about)
    for key, value in graphs[0]:
        if key.lower() in ("node", "edge") and isinstance(value, list):
            given = {name.lower(): each for name, each in value}
            if key.lower() == "node":
                pos = [each for name, each in value if name == "pos"]  # A list repeats its key.
                graph.describe_node(given.get("id"), dict(value) | {"pos": pos})
            else:
                graph.describe_edge(given.get("source"), given.get("target"), dict(value))


def _parse(text: str) -> _Pairs:
    stack: list[_Pairs] = [[]]
    key = ""
    for count, match in enumerate(_TOKEN.finditer(text)):
        token, fault = match[0], ""
        if count == MAX_TOKENS:
            raise InputError(f"has more words than the limit of {MAX_TOKENS:,}")
        if token[0] == "#":
            continue
        if token == "]" and not key and len(stack) > 1:
            stack.pop()
        elif not key and (token[0].isalpha() or token[0] == "_"):
            key = token
        elif not key or token == "]":
            fault = f"expected a {'value' if key else 'key'}, not {token!r:.40}"
        elif token == "[":
            stack.append([])
            stack[-2].append((key, stack[-1]))
            key, fault = "", f"nested more than {MAX_DEPTH} levels" * (len(stack) > MAX_DEPTH)
        elif token[0] == '"' and token.count('"') < 2:
            fault = "a quote is not closed"
        else:
            stack[-1].append((key, _ENTITY.sub(lambda m: html.unescape(m[0]), token.strip('"'))))
            key = ""
        if fault:
            line = text.count("\n", 0, match.start()) + 1
            raise InputError(f"line {line}: not valid GML: {fault}")
    if key or len(stack) > 1:
        raise InputError("not valid GML: it ends before its last ]; is it cut off?")
    return stack[0]
