"""Tracks: the segment times and URLs of one representation in one period."""

from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import unquote

from telcocdn.formats.manifests.segment_urls import Listed, Template
from telcocdn.formats.manifests.segment_urls import Location as Location
from telcocdn.formats.manifests.timeline import Timeline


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


@dataclass(frozen=True, slots=True)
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
    media: Template | Listed

    def __len__(self) -> int:
        return self.timeline.firsts[-1]

    @property
    def in_files(self) -> bool:
        """Whether players take byte ranges of long files, and not a file for each segment."""
        return isinstance(self.media, Listed) and (len(self.media) == 1 or bool(self.media.spans))

    @property
    def files(self) -> int:
        return self.media.files if isinstance(self.media, Listed) else len(self)

    @property
    def length_s(self) -> float:
        return self.time_s(len(self) - 1) + self.duration_s(len(self) - 1)

    def duration_s(self, position: int) -> float:
        whole_s = self.timeline.duration(position) / self.timeline.timescale
        left_s = self.period_s - self.time_s(position)
        return left_s if 0 < left_s < whole_s - 1e-6 else whole_s

    def time_s(self, position: int) -> float:
        """Return when a segment starts, counted from the first."""
        timeline = self.timeline
        return (timeline.time(position) - timeline.starts[0]) / timeline.timescale

    def position_at(self, time_s: float) -> int:
        """Return the segment that holds a moment, or the last one."""
        timeline = self.timeline
        return timeline.position(timeline.starts[0] + time_s * timeline.timescale)

    def location(self, position: int) -> Location:
        span = self.media.span(position) if isinstance(self.media, Listed) else None
        return Location(self.url(position), span)

    def url(self, position: int) -> str:
        if isinstance(self.media, Listed):
            return self.media.url(position)
        return self.media.url(position, self.timeline)

    def position_of(self, url: str) -> int | None:
        """Return the position of the segment that a template gives this URL, if any."""
        plain = unquote(url)
        if isinstance(self.media, Listed) or not plain.startswith(self.media.plain_head):
            return None
        return self.media.position_of(plain, self.timeline)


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
    if not track.timeline.is_aligned_with(master.timeline):
        return "its segments are not aligned with the master's"
    return ""
