"""An MPD's elements with their places in its text, so that parts can be replaced and the rest kept.

A tree built by an XML library would cost an object for each of thousands of segments, at each
version of a live manifest. Here expat only checks the text, and a pattern then finds its tags.
"""

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from xml.parsers import expat
from xml.sax.saxutils import escape

from telcocdn.errors import InputError
from telcocdn.formats.io.xml import MAX_ELEMENTS
from telcocdn.formats.manifests.dash.mpd_syntax import repaired

_INSIDE = r"""(?:[^>"']++|"[^"]*+"|'[^']*+')*+"""
_TOKEN = re.compile(
    r"<!--.*?-->|<!\[CDATA\[.*?]]>|<\?.*?\?>|(?P<end></[^>]*+>)"
    rf"|<(?P<run>(?:\w++:)?(?:S|SegmentURL))\s{_INSIDE}(?<=/)>(?:\s*+<(?P=run)\s{_INSIDE}(?<=/)>)*+"
    rf"|<(?P<name>[^\s/>]++){_INSIDE}>",
    re.DOTALL,
)
_ATTRIBUTE = re.compile(r"""(\s([^\s=<>]++)\s*+=\s*+)("[^"]*+"|'[^']*+')""")
_MARKUP = re.compile(r"<!\[CDATA\[(.*?)]]>|<!--.*?-->|<\?.*?\?>|&(#?\w+);", re.DOTALL)
_ENTITIES = {"amp": "&", "lt": "<", "gt": ">", "quot": '"', "apos": "'"}
_ENCODING = re.compile(rb"""<\?xml[^>]*?encoding\s*=\s*["']([\w.-]+)""")
_UTF_16 = {b"\xff\xfe": "utf-16-le", b"<\0": "utf-16-le"}


@dataclass(slots=True)
class Node:
    """An element, or a run of empty `S` or `SegmentURL` elements, and where it lies in the text."""

    name: str
    """Without the prefix that the root has. An element from another vocabulary keeps its own."""
    start: int
    inner_start: int
    inner_end: int
    end: int
    children: list["Node"] = field(default_factory=list)

    def find(self, *names: str) -> list["Node"]:
        return [child for child in self.children if child.name in names]


class Outline:
    """An MPD's text and elements, and the edits made to it so far."""

    def __init__(self, data: bytes) -> None:
        self._data, whole = data, repaired(data)
        _check(whole)
        declared = _ENCODING.match(whole)
        self._encoding = declared[1].decode() if declared else "utf-8"
        if b"\0" in whole[:4]:
            self._encoding = _UTF_16.get(whole[:2], "utf-16-be")
        self._text = whole.decode(self._encoding)
        self._edits: list[tuple[int, int, str]] = []
        self._prefix = ""
        self.nodes = [*self._nodes()]
        self.root = self.nodes[0]
        if self.root.name != "MPD":
            raise InputError("not a DASH manifest: its root element is not MPD")

    def attributes(self, node: Node) -> dict[str, str]:
        found = _ATTRIBUTE.findall(self._text, node.start, node.inner_start)
        return {name: _plain(value[1:-1]) for _, name, value in found}

    def text(self, node: Node) -> str:
        return _plain(self._text[node.inner_start : node.inner_end]).strip()

    def set_text(self, node: Node, text: str) -> None:
        if text != self.text(node) and node.end > node.inner_start and not node.children:
            self._edits.append((node.inner_start, node.inner_end, escape(text)))

    def map_attributes(
        self, node: Node, names: Collection[str], change: Callable[[str], str]
    ) -> None:
        def changed(found: re.Match[str]) -> str:
            if found[2] not in names or (new := change(old := _plain(found[3][1:-1]))) == old:
                return found[0]
            return found[1] + _quoted(new)

        before = self._text[node.start : node.inner_start]
        if (after := _ATTRIBUTE.sub(changed, before)) != before:
            self._edits.append((node.start, node.inner_start, after))

    def remove(self, node: Node) -> None:
        self._edits.append((node.start, node.end, ""))

    def insert(self, offset: int, name: str, text: str, attributes: dict[str, str]) -> None:
        tag = self._prefix + name
        given = "".join(f" {key}={_quoted(value)}" for key, value in attributes.items())
        self._edits.append((offset, offset, f"<{tag}{given}>{escape(text)}</{tag}>"))

    def edited(self) -> bytes:
        if not self._edits:
            return self._data
        parts, done = [], 0
        for start, end, text in sorted(
            self._edits, key=lambda edit: (edit[0], edit[0] < edit[1], -edit[1])
        ):
            if start >= done:  # Otherwise it lies in an element that has been removed.
                parts += [self._text[done:start], text]
                done = end
        return "".join([*parts, self._text[done:]]).encode(self._encoding, "xmlcharrefreplace")

    def _nodes(self) -> Iterator[Node]:
        above: list[Node] = []
        for token in _TOKEN.finditer(self._text):
            start, end = token.span()
            if token["end"]:
                node = above.pop()
                node.inner_end, node.end = start, end
            elif name := token["name"] or token["run"]:
                if not above:
                    self._prefix = name[: name.find(":") + 1]
                node = Node(name.removeprefix(self._prefix), start, end, end, end)
                if above:
                    above[-1].children.append(node)
                if self._text[end - 2] != "/":
                    above.append(node)
                yield node


def _check(data: bytes) -> None:
    def refuse(*_: object) -> None:
        raise InputError("declares a document type, which is refused")

    if data.count(b"<") > 2 * MAX_ELEMENTS:
        raise InputError(f"has more elements than the limit of {MAX_ELEMENTS:,}")
    parser = expat.ParserCreate()
    parser.StartDoctypeDeclHandler = refuse
    try:
        parser.Parse(data, True)
    except (expat.ExpatError, LookupError) as error:
        raise InputError(f"not valid XML: {error}") from None


def _plain(text: str) -> str:
    return _MARKUP.sub(_character_data, text) if "&" in text or "<" in text else text


def _character_data(found: re.Match[str]) -> str:
    if not (name := found[2]):
        return found[1] or ""
    return _ENTITIES.get(name) or chr(int(name[2:], 16) if name[1] == "x" else int(name[1:]))


def _quoted(value: str) -> str:
    return '"' + value.replace("&", "&amp;").replace("<", "&lt;").replace('"', "&quot;") + '"'
