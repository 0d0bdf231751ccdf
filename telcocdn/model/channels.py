"""Live channels: their ladders, their audiences, and the traffic and storage that these need."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from telcocdn.model.catalog import Representation, Video


class Audience(NamedTuple):
    """Viewers who tune in to a channel together, and leave together."""

    viewers: int
    """At each of the sites."""
    sites: tuple[int, ...]
    representation: str | None = None
    """The rung that they keep to. With None they follow `viewing.abr`; `fixed` takes the top."""
    start_s: float = 0.0
    """On the clock of `viewing.start`."""
    end_s: float = math.inf


@dataclass(frozen=True)
class Channel:
    """A live stream, of which the origin offers the latest `window_s`."""

    name: str
    folder: str
    """The path on the origin, ending in a slash, under which all of the channel lies."""
    manifests: tuple[str, ...]
    """Paths on the origin. One that ends in `.m3u8` is HLS. All name the same segments."""
    segment_s: float
    window_s: float
    representations: tuple[Representation, ...]
    audience: tuple[Audience, ...] = ()
    tenant: str | None = None

    @cached_property
    def ladder(self) -> tuple[Representation, ...]:
        """The representations that viewers choose from, lowest bitrate first."""
        rungs = Video(self.name, self.window_s, self.representations).ladder
        return tuple(sorted(rungs, key=lambda rep: rep.bitrate_bps))

    @cached_property
    def sound_track(self) -> Representation | None:
        """The first audio track, which viewers fetch along with the video."""
        others = (rep for rep in self.representations if rep not in self.ladder)
        return next((rep for rep in others if rep.kind == "audio"), None)

    def rungs(self, audience: Audience, abr: str) -> tuple[Representation, ...]:
        """Return the rungs that an audience may ask for, lowest first."""
        if audience.representation is not None:
            return tuple(rep for rep in self.ladder if rep.name == audience.representation)
        return self.ladder[-1:] if abr == "fixed" else self.ladder
