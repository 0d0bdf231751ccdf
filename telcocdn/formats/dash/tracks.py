"""DASH tracks: the segment times and URLs of one representation in one period."""

import re
from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple
from urllib.parse import unquote

_IDENTIFIER = re.compile(r"\$(RepresentationID|Bandwidth|Number|Time|)(?:%0?(\d{0,2})[diu])?\$")
_ALIGNED_WITHIN_S = 1e-3


class Location(NamedTuple):
    """The address of a segment or an index: a URL and an optional byte range."""

    url: str
    span: tuple[int, int] | None = None
    """The first and the last byte, if it is not the whole file."""


class Run(NamedTuple):
    """Consecutive segments of equal length, in ticks of the timescale."""

    first: int
    time: float
    duration: float
    segments: int


@dataclass(frozen=True)
class Timeline:
    """The start times and durations of a track's segments.

    Segments are identified by position, counted from zero.
    """

    timescale: float
    runs: tuple[Run, ...]

    def __len__(self) -> int:
        return self.runs[-1].first + self.runs[-1].segments

    def run_of(self, position: int) -> Run:
        return self.runs[bisect_right(self.runs, position, key=lambda run: run.first) - 1]

    def time(self, position: int) -> float:
        run = self.run_of(position)
        return run.time + (position - run.first) * run.duration

    def position(self, time: float) -> int:
        run = self.runs[max(0, bisect_right(self.runs, time, key=lambda run: run.time) - 1)]
        return run.first + min(int((time - run.time) // run.duration), run.segments - 1)


@dataclass(frozen=True)
class Template:
    """A segment URL template in which only $Number$ and $Time$ are left to fill in."""

    text: str
    first_number: int

    @cached_property
    def varying(self) -> tuple[str, str] | None:
        """The decoded text in front of the first identifier, and that identifier."""
        found = next((each for each in _IDENTIFIER.finditer(self.text) if each[1]), None)
        return (unquote(expand(self.text[: found.start()], {})), found[1]) if found else None


def expand(template: str, values: Mapping[str, object], *, partly: bool = False) -> str:
    """Fill in a template's identifiers. With `partly`, the result is a template again."""

    def value(found: re.Match[str]) -> str:
        if found[1] in values:
            text = str(values[found[1]]).zfill(int(found[2] or 0))
            return text.replace("$", "$$") if partly else text
        return found[0] if partly or found[1] else "$"

    return _IDENTIFIER.sub(value, template)


class Format(NamedTuple):
    """A track's media format as the manifest states it: kind, codecs, resolution, frame rate.

    Values that the manifest omits are zero or ''.
    """

    kind: str
    """`video`, `audio`, `text` or `image`."""
    codecs: str
    width: int
    height: int
    frame_rate: float
    dependent: bool
    """Whether it decodes only together with another representation."""
    obstacle: str
    """The reason why the track can neither be transcoded nor serve as a master, or ''."""


@dataclass(frozen=True)
class Track:
    """One representation in one period of a manifest, with its format, timeline and URLs."""

    name: str
    """Unique in its period, and shared by the same representation in other periods."""
    bitrate_bps: int
    format: Format
    period: int
    group: int
    """The number of its adaptation set within the period."""
    period_s: float
    init: Location | None
    index: Location | None
    timeline: Timeline
    media: Template | tuple[Location, ...]

    def __len__(self) -> int:
        return len(self.timeline)

    @cached_property
    def in_files(self) -> bool:
        """Whether players take byte ranges of long files, and not a file for each segment."""
        listed = self.media
        return isinstance(listed, tuple) and (len(listed) == 1 or any(at.span for at in listed))

    @cached_property
    def files(self) -> int:
        return len({at.url for at in self.media}) if isinstance(self.media, tuple) else len(self)

    @property
    def length_s(self) -> float:
        return self.time_s(len(self) - 1) + self.duration_s(len(self) - 1)

    def duration_s(self, position: int) -> float:
        whole_s = self.timeline.run_of(position).duration / self.timeline.timescale
        left_s = self.period_s - self.time_s(position)
        return left_s if 0 < left_s < whole_s - 1e-6 else whole_s

    def time_s(self, position: int) -> float:
        """Return when a segment starts, counted from the first."""
        timeline = self.timeline
        return (timeline.time(position) - timeline.runs[0].time) / timeline.timescale

    def position_at(self, time_s: float) -> int:
        """Return the segment that holds a moment, or the last one."""
        timeline = self.timeline
        return timeline.position(timeline.runs[0].time + time_s * timeline.timescale)

    def location(self, position: int) -> Location:
        if isinstance(self.media, tuple):
            return self.media[position]
        number, time = self.media.first_number + position, round(self.timeline.time(position))
        return Location(expand(self.media.text, {"Number": number, "Time": time}))

    def url(self, position: int) -> str:
        return self.location(position).url

    def position_of(self, url: str) -> int | None:
        """Return the position of the segment that a template gives this URL, if any."""
        if isinstance(self.media, tuple) or not self.media.varying:
            return None
        url, (prefix, identifier) = unquote(url), self.media.varying
        digits = url.startswith(prefix) and re.match(r"[0-9]{1,20}", url[len(prefix) :])
        # The template's own digits may follow the number.
        for length in range(len(digits[0]) if digits else 0, 0, -1):
            value = int(url[len(prefix) :][:length])
            by_time = identifier == "Time"
            position = self.timeline.position(value) if by_time else value - self.media.first_number
            if 0 <= position < len(self) and unquote(self.url(position)) == url:
                return position
        return None


def transcoding_obstacle(track: Track, master: Track | None) -> str:
    """Say why a track cannot safely be made from its period's master, or return ''."""
    if track.format.obstacle:
        return track.format.obstacle
    if track.in_files or (track.init and track.init.span):
        return "its byte ranges are fixed"
    if not track.init:
        return "it has no init segment"
    if master is None or master.group != track.group:
        return "the master is not in its adaptation set"
    if master is not track and (cause := transcoding_obstacle(master, master)):
        return f"of the master, {cause}"
    ours, theirs = track.timeline, master.timeline
    runs = (*ours.runs, *theirs.runs)
    edges = {position for run in runs for position in (run.first, run.first + run.segments - 1)}
    if len(ours) != len(theirs) or any(
        abs(ours.time(at) / ours.timescale - theirs.time(at) / theirs.timescale) > _ALIGNED_WITHIN_S
        for at in edges
    ):
        return "its segments are not aligned with the master's"
    return ""
