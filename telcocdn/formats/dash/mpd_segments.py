"""Segment addressing in a DASH manifest: SegmentTemplate, SegmentList and SegmentBase."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

from telcocdn.errors import InputError
from telcocdn.formats.dash.mpd_syntax import join, number, span
from telcocdn.formats.dash.tracks import Location, Run, Template, Timeline, expand

MAX_SEGMENTS = 10**7
MAX_ENTRIES = 10**6

_KINDS = "SegmentBase", "SegmentList", "SegmentTemplate"
_SHORTEST = 1e-3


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
                for child in "Initialization", "RepresentationIndex", "SegmentURL", "S":
                    if listed := found.findall(f".//{{*}}{child}"):
                        children[child] = listed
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

    def media(self, values: Mapping[str, object]) -> Template | tuple[Location, ...]:
        if self.kind == "SegmentTemplate" and (text := self.attributes.get("media")):
            text = join(self.url.replace("$", "$$"), expand(text, values, partly=True))
            template = Template(text, int(number(self.attributes, "startNumber", 1)))
            return template if template.varying else (Location(expand(text, {})),)
        listed = self.children.get("SegmentURL", ()) if self.kind == "SegmentList" else ()
        return tuple(
            Location(join(self.url, each.get("media", "")), span(each.attrib, "mediaRange"))
            for each in listed
        ) or (Location(self.url),)

    def timeline(self, period_s: float | None, listed: int | None) -> Timeline:
        """`listed` is the number of segments, unless a template names them."""
        attributes = self.attributes
        timescale = number(attributes, "timescale", 1, least=_SHORTEST)
        offset = number(attributes, "presentationTimeOffset", 0)
        ticks = None if period_s is None else period_s * timescale
        most = listed or math.inf
        if "endNumber" in attributes and not listed:
            most = max(
                1, number(attributes, "endNumber") - number(attributes, "startNumber", 1) + 1
            )
        if listed != 1 and (entries := self.children.get("S")):
            runs = _runs(entries, offset, ticks)
        elif listed != 1 and "duration" in attributes:
            duration = number(attributes, "duration", least=_SHORTEST)
            count = int(most) if ticks is None and most < math.inf else _filling(ticks, duration)
            runs = iter([Run(0, offset, duration, listed or count)])
        else:
            length = _known(ticks) / (listed or 1)
            runs = iter([Run(0, offset, length, listed or 1)])
        kept = tuple(
            run._replace(segments=int(min(run.segments, most - run.first)))
            for run in runs
            if run.first < most
        )
        if kept[-1].first + kept[-1].segments > MAX_SEGMENTS:
            raise InputError(f"has more segments than the limit of {MAX_SEGMENTS:,}")
        return Timeline(timescale, kept)


def _known(ticks: float | None) -> float:
    if ticks is None:
        raise InputError("neither the period nor the manifest has a duration")
    return ticks


def _filling(ticks: float | None, duration: float) -> int:
    return max(1, math.ceil(_known(ticks) / duration - 1e-6))


def _runs(entries: Sequence[Element], offset: float, ticks: float | None) -> Iterator[Run]:
    """Leave out the segments that start after the period."""
    first, time = 0, number(entries[0].attrib, "t", 0)
    # Recordings of live streams may start late on the timeline, and state no offset for it.
    start = offset if ticks is not None and time < offset + ticks else time
    for entry, following in zip(entries, [*entries[1:], None], strict=True):
        time, duration = number(entry.attrib, "t", time), number(entry.attrib, "d", least=_SHORTEST)
        left = None if ticks is None else ticks - (time - start)
        count = int(number(entry.attrib, "r", 0, least=-math.inf)) + 1
        if count <= 0:
            stated = following is not None and "t" in following.attrib
            until = (
                number(following.attrib, "t") - time if following is not None and stated else left
            )
            count = _filling(until, duration)
        if left is not None:
            if first and left <= duration * 1e-6:
                return
            count = min(count, _filling(left, duration))
        yield Run(first, time, duration, count)
        first, time = first + count, time + count * duration
