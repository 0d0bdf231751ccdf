"""The catalog: the videos of a scenario and their representations."""

import math
from dataclasses import dataclass
from functools import cached_property
from urllib.parse import quote

import numpy as np

from telcocdn.errors import unknown
from telcocdn.model.arrays import Bools, Floats, Ints, read_only
from telcocdn.model.delivery import KINDS


@dataclass(frozen=True)
class Representation:
    """One encoding of a video at one bitrate, or one of its audio, text or thumbnail tracks."""

    name: str
    bitrate_bps: float
    cpu_s: float | None = None
    """Core-seconds to transcode one segment from the master. None if it is never transcoded."""
    size_bytes: float | None = None
    """Defaults to bitrate × duration."""
    kind: str = "video"


@dataclass(frozen=True)
class Video:
    """One title in the catalog, with its duration and representations."""

    name: str
    duration_s: float
    representations: tuple[Representation, ...]
    manifest: str | None = None
    """The path of the video's manifest on the origin."""
    other_manifests: tuple[str, ...] = ()
    """Those of further manifests for the same segments, as in HLS beside DASH."""

    @property
    def manifests(self) -> list[str]:
        """The paths of all its manifests. Without a stated one, the first is named after it."""
        return [self.manifest or f"/{quote(self.name)}/manifest.mpd", *self.other_manifests]

    @cached_property
    def ladder(self) -> tuple[Representation, ...]:
        """The representations that viewers choose from: the video ones, or failing that audio."""
        kind = min({rep.kind for rep in self.representations}, key=KINDS.index)
        return tuple(rep for rep in self.representations if rep.kind == kind)

    @property
    def master(self) -> Representation:
        return max(self.ladder, key=lambda rep: rep.bitrate_bps)


@dataclass(frozen=True)
class Catalog:
    """All videos of a scenario, and arrays that describe their representations.

    Representations are numbered consecutively across all videos. Each array has one entry per
    representation.
    """

    segment_s: float
    videos: tuple[Video, ...]

    def __len__(self) -> int:
        return len(self.video)

    @cached_property
    def entries(self) -> list[tuple[Video, Representation]]:
        return [(video, rep) for video in self.videos for rep in video.representations]

    @cached_property
    def keys(self) -> list[str]:
        """The names that plans use: 'video/representation'."""
        return [f"{video.name}/{rep.name}" for video, rep in self.entries]

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {key: number for number, key in enumerate(self.keys)}

    def number(self, key: str) -> int:
        if key not in self._numbers:
            raise unknown("representation", key, self.keys)
        return self._numbers[key]

    @cached_property
    def video(self) -> Ints:
        ladders = [len(video.representations) for video in self.videos]
        return read_only(np.repeat(np.arange(len(self.videos)), ladders))

    @cached_property
    def master(self) -> Ints:
        order = np.lexsort((-self.bitrate_bps * self.in_ladder, self.video))
        return read_only(order[np.searchsorted(self.video, self.video)])

    @cached_property
    def in_ladder(self) -> Bools:
        ranks = np.array([KINDS.index(rep.kind) for _, rep in self.entries])
        firsts = np.searchsorted(self.video, np.arange(len(self.videos)))
        of_first_kind: Bools = ranks == np.minimum.reduceat(ranks, firsts)[self.video]
        return read_only(of_first_kind)

    @cached_property
    def is_sound_track(self) -> Bools:
        """Marks each video's first audio track, which viewers fetch along with the video."""
        audio = np.flatnonzero(~self.in_ladder & [rep.kind == "audio" for _, rep in self.entries])
        first = audio[np.unique(self.video[audio], return_index=True)[1]]
        return read_only(np.isin(np.arange(len(self)), first))

    @cached_property
    def bitrate_bps(self) -> Floats:
        return read_only(np.array([rep.bitrate_bps for _, rep in self.entries], dtype=float))

    @cached_property
    def size_bytes(self) -> Floats:
        sizes = [
            rep.size_bytes or rep.bitrate_bps * video.duration_s / 8 for video, rep in self.entries
        ]
        return read_only(np.array(sizes, dtype=float))

    @cached_property
    def segments(self) -> Ints:
        counts = [math.ceil(video.duration_s / self.segment_s - 1e-9) for video in self.videos]
        return read_only(np.maximum(counts, 1)[self.video])

    @cached_property
    def stripe_bits(self) -> int:
        """A stripe is 2 to this power of consecutive segments: up to 64, and 4 or more a video."""
        return min(6, max(0, int(np.median(self.segments)).bit_length() - 3))

    @cached_property
    def cpu_s(self) -> Floats:
        """Core-seconds per transcoded segment; infinite for what cannot be transcoded."""
        cpu = np.array([math.inf if rep.cpu_s is None else rep.cpu_s for _, rep in self.entries])
        cpu[self.master] = math.inf
        return read_only(cpu)
