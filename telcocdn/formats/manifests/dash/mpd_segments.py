"""Segment addressing in a DASH manifest: SegmentTemplate, SegmentList and SegmentBase."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

from telcocdn.formats.manifests.dash.mpd_syntax import number, span
from telcocdn.formats.manifests.references import join, join_all
from telcocdn.formats.manifests.segment_urls import Listed, Location, Template, expand

_KINDS = "SegmentBase", "SegmentList", "SegmentTemplate"
_CHILDREN = "Initialization", "RepresentationIndex", "SegmentURL", "S"


class Inherited(NamedTuple):
    """The base URL and segment information that a manifest element inherits from its parents.

    A lower level overrides a higher one.
    """

    url: str
    kind: str = "SegmentBase"
    attributes: Mapping[str, str] = {}
    children: Mapping[str, Sequence[Element]] = {}

    def below(self, level: Element) -> "Inherited":
        kind, attributes, children = self.kind, dict(self.attributes), dict(self.children)
        for name in _KINDS:
            if (found := level.find(f"{{*}}{name}")) is not None:
                # A SegmentBase without an index may only be there to hold shared attributes.
                kind = name if name != "SegmentBase" or "indexRange" in found.attrib else kind
                attributes |= found.attrib
                children |= _descendants(found)
        return Inherited(
            join(self.url, level.findtext("{*}BaseURL", "")), kind, attributes, children
        )

    @property
    def entries(self) -> int:
        return sum(map(len, self.children.values()))

    def _located(self, child: str) -> Location | None:
        for each in self.children.get(child, ()):
            return Location(join(self.url, each.get("sourceURL", "")), span(each.attrib, "range"))
        return None

    def init(self, values: Mapping[str, object]) -> Location | None:
        if self.kind == "SegmentTemplate" and (text := self.attributes.get("initialization")):
            return Location(join(self.url, expand(text, values)))
        return self._located("Initialization")

    def segment_index(self) -> Location | None:
        if self.kind != "SegmentBase":
            return None
        inside = span(self.attributes, "indexRange")
        return Location(self.url, inside) if inside else self._located("RepresentationIndex")

    def media(self, values: Mapping[str, object]) -> Template | Listed:
        if self.kind == "SegmentTemplate" and (text := self.attributes.get("media")):
            text = join(self.url.replace("$", "$$"), expand(text, values, partly=True))
            template = Template.of(text, int(number(self.attributes, "startNumber", 1)))
            return template or Listed.of([expand(text, {})])
        if self.kind != "SegmentList" or not (listed := self.children.get("SegmentURL")):
            return Listed.of([self.url])
        urls = join_all(self.url, [each.get("media", "") for each in listed])
        return Listed.of(urls, [span(each.attrib, "mediaRange") for each in listed])


def _descendants(element: Element) -> dict[str, list[Element]]:
    """Return the elements that describe segments, by their name in any namespace."""
    every = list(element.iter())
    names = {tag: tag.rpartition("}")[2] for tag in {each.tag for each in every}}
    wanted = set(names.values()).intersection(_CHILDREN)
    return {name: [each for each in every if names[each.tag] == name] for name in wanted}
