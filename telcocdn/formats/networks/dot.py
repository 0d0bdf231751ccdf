"""A reader of Graphviz's DOT language.

pydot is not used: it takes milliseconds for a link and exponential time for nested subgraphs, and
leaves defaults, ports and edges between subgraphs to its caller.
"""

import html
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice, pairwise, product
from typing import NamedTuple

from telcocdn.errors import InputError
from telcocdn.formats.io.documents import MAX_DEPTH
from telcocdn.formats.networks.graph import MAX_TOKENS, Graph, Note, check_size

MAX_ATTRIBUTES = 100

_TOKEN = re.compile(
    r"(?:\s|//[^\n]*|#[^\n]*|/\*.*?\*/)*+"
    r'(?:"(?P<quoted>(?:[^"\\]|\\.)*+)"'
    r"|(?P<bare>-?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?+(?![\w.])|(?:[\w.]|[^\x00-\x7f\s])+)"
    r"|(?P<mark>--|->|/\*|.|\Z))",
    re.DOTALL,
)
_BRACKET = re.compile("[<>]")
_DELAY = re.compile(r"(?<![\w.])(?<!\d,)\d{1,6}(?:\.\d{1,6})? ?[muµ]s\b")
_KEYWORDS = "strict", "graph", "digraph", "subgraph", "node", "edge"
_NAMES = "bare", "quoted", "html"
_UNCLOSED = {'"': "a quote", "/*": "a comment", "<": "an HTML label"}

_Attributes = dict[str, str]


class _Token(NamedTuple):
    kind: str
    """One of `_NAMES`, a keyword or a mark. It is '' at the end."""
    text: str
    start: int


@dataclass
class _Scope:
    """A graph or subgraph: its nodes, its own attributes, and its defaults."""

    nodes: dict[str, None] = field(default_factory=dict)
    sets: dict[str, _Attributes] = field(
        default_factory=lambda: {"graph": {}, "node": {}, "edge": {}}
    )
    subgraphs: dict[str, "_Scope"] = field(default_factory=dict)


def is_dot(start: str) -> bool:
    kinds = ["name" if each.kind in _NAMES else each.kind for each in islice(_tokens(start), 4)]
    return bool(re.match(r"(strict )?(di)?graph (name )?\{", " ".join(kinds)))


def read_dot(text: str, graph: Graph) -> None:
    parsed = _Parser(text)
    graph.directed = parsed.directed
    graph.take_units(parsed.top.sets["graph"])
    drawn = [edge for edge in parsed.edges.values() if _is_drawn(edge[2])]
    joined = {end for edge in drawn for end in edge[:2]}
    for name, attributes in parsed.nodes.items():
        if not (_is_drawn(attributes) or name in joined):
            continue
        # A record's label lists its ports.
        is_record = attributes.get("shape", "").lower().endswith("record")
        label = "" if is_record else _plain(attributes.get("label", "").replace("\\N", name))
        graph.describe_node(name, attributes | {"label": label})
    for a, b, attributes in drawn:
        label = _plain(attributes.get("label") or attributes.get("xlabel", ""))
        stated = attributes | {"label": label}
        if delay := _DELAY.search(label):
            stated.setdefault("latency", delay[0])
        graph.describe_edge(a, b, stated)
    if hidden := len(parsed.edges) - len(drawn):
        graph.notes.append(Note(f"Invisible edges ({hidden:,}) are left out.", "links"))


def _is_drawn(attributes: _Attributes) -> bool:
    return "invis" not in attributes.get("style", "")


def _plain(label: str) -> str:
    return re.sub(r"\\[nlr]", " ", label[:400])


def _tokens(text: str) -> Iterator[_Token]:
    position = 0
    for _ in range(MAX_TOKENS):
        found = _TOKEN.match(text, position)
        assert found
        kind = str(found.lastgroup)
        word, start, position = found[kind], found.start(kind), found.end()
        if kind == "quoted":
            word = word.replace("\\\n", "").replace('\\"', '"')
        elif kind == "mark" or word.lower() in _KEYWORDS:
            kind = word.lower()
        if kind == "<" and (end := _html_end(text, start)):
            shown = re.sub(r"<[^<>]*>", " ", text[position : end - 1])
            kind, word, position = "html", html.unescape(shown[:400]), end
        yield _Token(kind, word, start)
    raise InputError(f"has more words than the limit of {MAX_TOKENS:,}")


def _html_end(text: str, start: int) -> int | None:
    depth = 0
    for bracket in _BRACKET.finditer(text, start):
        if not (depth := depth + (1 if bracket[0] == "<" else -1)):
            return bracket.end()
    return None


class _Parser:
    """A recursive-descent parser, which applies defaults and expands subgraphs as it goes."""

    def __init__(self, text: str) -> None:
        self.nodes: dict[str, _Attributes] = {}
        self.edges: dict[object, tuple[str, str, _Attributes]] = {}
        self.top = _Scope()
        self._text, self._tokens, self._stated = text, _tokens(text), 0
        self._open: list[_Scope] = []
        self._next = next(self._tokens)
        self._strict = bool(self._take("strict"))
        self.directed = self._need("`graph` or `digraph`", "graph", "digraph").kind == "digraph"
        if self._next.kind in _NAMES:
            self._name()
        self._body(self.top)
        self._take(";")
        if self._next.kind in ("strict", "graph", "digraph"):
            raise self._fault("a second graph starts; keep one")
        self._need("the end of the file", "")

    def _fault(self, what: str) -> InputError:
        line = self._text.count("\n", 0, self._next.start) + 1
        return InputError(f"line {line}: {what}")

    def _take(self, *kinds: str) -> _Token | None:
        if (token := self._next).kind not in kinds:
            return None
        self._next = next(self._tokens)
        return token

    def _need(self, what: str, *kinds: str) -> _Token:
        if token := self._take(*kinds):
            return token
        if not self._next.kind:
            raise self._fault("not valid DOT: it ends before its last }; is it cut off?")
        if unclosed := _UNCLOSED.get(self._next.kind):
            raise self._fault(f"not valid DOT: {unclosed} is not closed")
        raise self._fault(
            f"not valid DOT: expected {what}, not {self._next.text!r:.40}; "
            "put names and values in double quotes"
        )

    def _name(self) -> str:
        parts = [self._need("a name", *_NAMES).text]
        while self._take("+"):
            parts.append(self._need("a quoted text", "quoted").text)
        return "".join(parts)

    def _body(self, scope: _Scope) -> None:
        if len(self._open) == MAX_DEPTH:
            raise self._fault(f"nested more than {MAX_DEPTH} levels")
        self._need("{", "{")
        self._open.append(scope)
        while not self._take("}"):
            if not self._take(";"):
                self._statement(scope)
        self._open.pop()

    def _statement(self, scope: _Scope) -> None:
        if keyword := self._take("graph", "node", "edge"):
            self._update(scope.sets[keyword.kind], self._attributes())
            return
        name = self._name() if self._next.kind in _NAMES else None
        if name is not None and self._take("="):
            self._update(scope.sets["graph"], {name: self._name()})
            return
        groups = [self._group(name)]
        while self._next.kind in ("--", "->"):
            if (self._next.kind == "->") != self.directed:
                raise self._fault("not valid DOT: write -- in a graph, and -> in a digraph")
            self._take("--", "->")
            groups.append(self._group())
        attributes = self._attributes()
        if len(groups) == 1 and name is not None:
            for node in groups[0]:
                self._update(self.nodes[node], attributes)
        for tails, heads in pairwise(groups):
            if tails and heads:
                check_size(links=self._stated + len(tails) * len(heads))
                for a, b in product(tails, heads):
                    self._edge(a, b, attributes)

    def _group(self, name: str | None = None) -> dict[str, None]:
        """Read one end of an edge: a subgraph, or nodes with commas between them."""
        if name is None and self._next.kind in ("subgraph", "{"):
            scope = _Scope()
            if self._take("subgraph") and self._next.kind in _NAMES:
                scope = self._open[-1].subgraphs.setdefault(self._name(), scope)
            if self._next.kind == "{":
                self._body(scope)
            return scope.nodes
        nodes = {self._node(self._name() if name is None else name): None}
        while self._take(","):
            nodes[self._node(self._name())] = None
        return nodes

    def _node(self, name: str) -> str:
        while self._take(":"):  # A port only says where on the node a line is drawn to.
            self._name()
        if name not in self.nodes:
            check_size(nodes=len(self.nodes) + 1)
            self.nodes[name] = self._defaults("node")
        for scope in self._open:
            scope.nodes[name] = None
        return name

    def _edge(self, a: str, b: str, attributes: _Attributes) -> None:
        self._stated += 1
        ends = (a, b) if self.directed else frozenset((a, b))
        key = ends if self._strict else (ends, attributes.get("key", self._stated))
        if key not in self.edges:
            self.edges[key] = a, b, self._defaults("edge")
        self._update(self.edges[key][2], attributes)

    def _defaults(self, kind: str) -> _Attributes:
        defaults: _Attributes = {}
        for scope in self._open:
            self._update(defaults, scope.sets[kind])
        return defaults

    def _attributes(self) -> _Attributes:
        attributes: _Attributes = {}
        while self._take("["):
            while not self._take("]"):
                name = self._name()
                self._need("=", "=")
                self._update(attributes, {name: self._name()})
                self._take(",", ";")
        return attributes

    def _update(self, attributes: _Attributes, more: _Attributes) -> None:
        attributes.update(more)
        if len(attributes) > MAX_ATTRIBUTES:
            raise self._fault(f"has more attributes than the limit of {MAX_ATTRIBUTES}")
