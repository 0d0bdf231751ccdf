"""A live stream as a player sees it, whether DASH or HLS: renditions, and their newest segments.

Times are seconds on one clock for all of a stream's renditions, which is close to the Unix time at
which the media was made.
"""

from datetime import UTC, datetime
from typing import NamedTuple, Protocol

from telcocdn.errors import InputError
from telcocdn.formats.manifests.tracks import Format, Location

NEWEST_SEGMENTS = 64
"""How far back a window goes. A player that is further behind skips ahead anyway."""

_MISALIGNED_S = 0.25


class Rendition(NamedTuple):
    """One representation of a live stream. The fields are those of a `Track`."""

    name: str
    bitrate_bps: int
    format: Format
    period: int
    """The same in every version of the manifest."""
    group: int


class LiveSegment(NamedTuple):
    """A whole segment that the server offers."""

    rendition: Rendition
    number: int
    start_s: float
    duration_s: float
    made_s: float
    """The Unix time of its start, as the manifest gives it or else as estimated."""
    location: Location
    init: Location | None

    @property
    def end_s(self) -> float:
        return self.start_s + self.duration_s


class Window(NamedTuple):
    """The newest segments of a rendition at one moment, oldest first."""

    segments: list[LiveSegment]
    ended: bool
    refresh_s: float
    """How long this version of the manifest serves."""
    next_s: float | None = None
    """When the next segment is due, if the clock adds segments and not a new manifest."""

    def after(self, time_s: float) -> list[LiveSegment]:
        """Return the segments that a player needs if it has the media up to a moment."""
        return [s for s in self.segments if s.end_s - min(s.duration_s / 2, _MISALIGNED_S) > time_s]


class LiveManifest(Protocol):
    """The manifests of one live stream. The caller fetches them, and tells the time."""

    def renditions(self, period: int | None = None) -> list[Rendition]:
        """Return those of a period, by default the newest."""

    def source(self, rendition: Rendition, pathway: str | None) -> str:
        """Return the URL of the manifest that lists a rendition's segments."""

    def is_one_document(self, pathway: str | None) -> bool:
        """Say whether that is the manifest which viewers start from, whatever the pathway."""

    def update(
        self, rendition: Rendition, pathway: str | None, data: bytes, url: str, now_s: float
    ) -> None:
        """Take a new version of that manifest. `url` is where it came from in the end."""

    def window(self, rendition: Rendition, pathway: str | None, now_s: float) -> Window:
        """Return a rendition's segments, once its manifest has been given to `update`."""


def unix_time_s(text: str, name: str) -> float:
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        raise InputError(f"{name} {text!r:.60} is not a time like 2025-01-31T20:00:00Z") from None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
