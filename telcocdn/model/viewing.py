"""The input and output of an emulated viewer: the session to play, and its QoE metrics."""

from dataclasses import dataclass, field
from typing import NamedTuple

from telcocdn.model.delivery import SOURCES
from telcocdn.player.access import AccessLink

LIVE_EDGE_SEGMENTS = 3
"""Players keep within this many segments of the newest, so a site that holds them fetches once."""


@dataclass(frozen=True)
class Visit:
    """One playback session for an emulated viewer: what to watch, when, and with which ABR rule."""

    url: str
    """The manifest's URL."""
    representation: str | None = None
    """The one to start with. By default `fixed` takes the highest, and other rules the lowest."""
    abr: str = "fixed"
    buffer_s: float = 6.0
    start_s: float = 0.0
    """How long to wait before arriving."""
    from_s: float = 0.0
    watch_s: float | None = None
    access: AccessLink | None = None
    access_offset_s: float = 0.0
    """The time in the access link's trace at which the session starts."""
    sound: bool = True
    """Whether to fetch the sound track along with the video."""


class Played(NamedTuple):
    """A segment of the ladder that a viewer received. Times count from the session's start."""

    representation: str
    position: int
    """In a live stream, the segment's number."""
    source: str
    size_bytes: int
    asked_s: float
    arrived_s: float
    buffer_s: float


@dataclass
class Experience:
    """Quality-of-experience metrics of one session, from its start to its last download."""

    segments: int = 0
    bytes_by_source: dict[str, int] = field(default_factory=lambda: dict.fromkeys(SOURCES, 0))
    """Of media segments."""
    manifest_s: float | None = None
    """How long the manifest took to arrive, apart from waits for the access link."""
    startup_s: float | None = None
    buffer_segments: float = 0.0
    buffer_trace: list[tuple[float, float]] = field(default_factory=list)
    """Per segment: its arrival time, and the integral so far of the buffer level in segments."""
    stalls: int = 0
    stalled_s: float = 0.0
    bitrate_bps: float = 0.0
    switches: int = 0
    fallbacks: int = 0
    retries: int = 0
    """Failed requests that were retried through content steering."""
    pathways: list[str] = field(default_factory=list)
    """The caches that steering led to, in turn."""
    transcode_s: list[float] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    switched_bps: float = 0.0
    """The sum of the steps in bitrate, up or down."""
    played: list[Played] = field(default_factory=list)
    latency_s: float | None = None
    """Of a live stream: the mean age of the picture on the screen."""
    skipped_s: float = 0.0
    """How much of a live stream the viewer left out to catch up."""

    def __post_init__(self) -> None:
        # JSON turns tuples into lists.
        self.buffer_trace = [(at_s, integral) for at_s, integral in self.buffer_trace]
        self.played = [Played(*each) for each in self.played]
