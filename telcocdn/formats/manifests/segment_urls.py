"""Where a track's segments are: a template for their URLs, or a list."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from os.path import commonprefix
from typing import NamedTuple
from urllib.parse import unquote

from telcocdn.formats.manifests.packing import packed
from telcocdn.formats.manifests.timeline import Timeline

UNFINISHED_ESCAPE = re.compile(r"%[0-9A-Fa-f]?\Z")

_IDENTIFIER = re.compile(r"\$(RepresentationID|Bandwidth|Number|Time|)(?:%0?(\d{0,2})[diu])?\$")
_MAX_DIGITS = 20
_DIGITS = re.compile(f"[0-9]{{0,{_MAX_DIGITS}}}")
_WHOLE_FILE = 1, 0

Span = tuple[int, int]


class Location(NamedTuple):
    """The address of a segment or an index: a URL and an optional byte range."""

    url: str
    span: Span | None = None
    """The first and the last byte, if it is not the whole file."""


def expand(template: str, values: Mapping[str, object], *, partly: bool = False) -> str:
    """Fill in a template's identifiers. With `partly`, the result is a template again."""

    def value(found: re.Match[str]) -> str:
        if found[1] in values:
            text = str(values[found[1]]).zfill(int(found[2] or 0))
            return text.replace("$", "$$") if partly else text
        return found[0] if partly or found[1] else "$"

    return _IDENTIFIER.sub(value, template)


class Template(NamedTuple):
    """A segment URL template in which only $Number$ and $Time$ are left to fill in."""

    text: str
    first_number: int
    by_time: bool
    width: int
    """Like `by_time`, this describes the first identifier."""
    head: str
    """The URL up to the first identifier."""
    tail: str | None
    """The URL after that identifier, if a URL is simply the head, a number and the tail."""
    plain_head: str
    plain_tail: str
    """These two are without percent-encoding."""

    @classmethod
    def of(cls, text: str, first_number: int) -> "Template | None":
        """Return None for a text without identifiers."""
        if not (found := [each for each in _IDENTIFIER.finditer(text) if each[1]]):
            return None
        first, width = found[0], int(found[0][2] or 0)
        head, tail = expand(text[: first.start()], {}), expand(text[first.end() :], {})
        simple = len(found) == 1 and width <= _MAX_DIGITS and not UNFINISHED_ESCAPE.search(head)
        simple &= first[1] == "Number" or not unquote(tail)[:1].isdigit()
        ends = head, tail if simple else None, unquote(head), unquote(tail)
        return cls(text, first_number, first[1] == "Time", width, *ends)

    def url(self, position: int, timeline: Timeline) -> str:
        number = self.first_number + position
        if self.tail is None:
            return expand(self.text, {"Number": number, "Time": round(timeline.time(position))})
        value = round(timeline.time(position)) if self.by_time else number
        return f"{self.head}{str(value).zfill(self.width)}{self.tail}"

    def numerals(self, timeline: Timeline) -> Iterator[str]:
        """Yield for each segment what stands for the first identifier."""
        numbers = range(self.first_number, self.first_number + len(timeline))
        values = map(round, timeline.times()) if self.by_time else numbers
        return map(f"%0{self.width}d".__mod__, values)

    def position_of(self, plain: str, timeline: Timeline) -> int | None:
        """Return the position for a URL that is decoded and starts with `plain_head`, if any."""
        _, first_number, by_time, width, _, tail, plain_head, plain_tail = self
        if tail is None:
            return self._search(plain, timeline)
        digits = plain[len(plain_head) : len(plain) - len(plain_tail)]
        if not (digits.isdecimal() and len(digits) <= _MAX_DIGITS and plain.endswith(plain_tail)):
            return None
        if str(value := int(digits)).zfill(width) != digits:
            return None
        if not by_time:
            return (
                position if 0 <= (position := value - first_number) < timeline.firsts[-1] else None
            )
        position = timeline.position(value)
        return position if position >= 0 and round(timeline.time(position)) == value else None

    def _search(self, plain: str, timeline: Timeline) -> int | None:
        found = _DIGITS.match(plain, len(self.plain_head))
        digits = found[0] if found else ""
        # The template's own digits may follow the number.
        for length in range(len(digits), 0, -1):
            value = int(digits[:length])
            position = timeline.position(value) if self.by_time else value - self.first_number
            if 0 <= position < len(timeline) and unquote(self.url(position, timeline)) == plain:
                return position
        return None


@dataclass(frozen=True, slots=True)
class Listed:
    """A list of segments' locations, without an object for each."""

    head: str
    """What all the URLs start with."""
    rests: str
    """The rest of each URL, one after the other."""
    edges: Sequence[int]
    """Where each of those starts, and where the last ends."""
    spans: Sequence[int]
    """The first and the last byte of each segment in turn, or nothing if all are whole files."""
    files: int

    @classmethod
    def of(cls, urls: Sequence[str], spans: Sequence[Span | None] = ()) -> "Listed":
        head = commonprefix(urls)  # noqa: RUF071
        rests = [url[len(head) :] for url in urls]
        edges = packed([0, *accumulate(map(len, rests))])
        ends = [end for span in spans for end in span or _WHOLE_FILE] if any(spans) else []
        return cls(head, "".join(rests), edges, packed(ends), len(set(rests)))

    def __len__(self) -> int:
        return len(self.edges) - 1

    def __hash__(self) -> int:
        return hash((self.head, self.rests, len(self)))

    def url(self, position: int) -> str:
        at = range(len(self))[position]
        return self.head + self.rests[self.edges[at] : self.edges[at + 1]]

    def urls(self) -> list[str]:
        return [self.head + self.rests[start:end] for start, end in pairwise(self.edges)]

    def span(self, position: int) -> Span | None:
        if not self.spans:
            return None
        span = self.spans[2 * position], self.spans[2 * position + 1]
        return None if span == _WHOLE_FILE else span

    def as_template(self) -> Template | None:
        """Return a template for the same segments, if they are files with consecutive numbers."""
        if self.spans or self.files < 2:
            return None
        head, urls = self.head.rstrip("0123456789"), self.urls()
        if not (found := _DIGITS.match(urls[0], len(head))) or not (digits := found[0]):
            return None
        first, width, tail = int(digits), len(digits), urls[0][found.end() :]
        numbers = range(first, first + len(urls))
        if "$" in urls[0] or urls != [head + str(each).zfill(width) + tail for each in numbers]:
            return None
        return Template.of(f"{head}$Number%0{width}d${tail}", first)
