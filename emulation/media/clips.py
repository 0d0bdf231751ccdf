"""The H.264 test clips behind the testbed's videos, and their measured transcoding costs.

Both are cached on disk between runs.
"""

import json
import math
import os
import secrets
import time
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from statistics import median
from typing import NamedTuple

import av

from dash_server.transcoding.codec import transcode
from dash_server.transcoding.mp4 import (
    Sample,
    box,
    read_init,
    read_segment,
    split_init,
    write_segment,
)
from emulation.system.tools import run
from telcocdn.errors import RunError
from telcocdn.formats.io.documents import write_json

TIMESCALE = 90_000

_FRAME_RATE = 24
_BITS_PER_PIXEL = 0.11
_CLIP_S = 10
_COST_SAMPLES = 5


def clip_folder() -> Path:
    cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(cache, "telcocdn", "clips-1").absolute()


class Picture(NamedTuple):
    """A video file that clips show in place of the test pattern."""

    path: Path
    name: str
    """It changes with the file."""
    length_s: float


@dataclass(frozen=True)
class Clip:
    """A test pattern with noise or a picture, at one bitrate, which loops to any length."""

    bitrate_bps: int
    segment_s: float
    picture: Picture | None = None

    @property
    def path(self) -> Path:
        shown = f"{self.picture.name}-" if self.picture else ""
        return clip_folder() / f"{shown}{self.bitrate_bps}bps-{self.segment_ticks}.mp4"

    @property
    def segment_ticks(self) -> int:
        return round(self.segment_s * TIMESCALE)

    @property
    def resolution(self) -> tuple[int, int]:
        pixels = self.bitrate_bps / _FRAME_RATE / _BITS_PER_PIXEL
        steps = min(max(round(math.sqrt(pixels / (32 * 18))), 2), 60)
        return 32 * steps, 18 * steps

    @property
    def init(self) -> bytes:
        return self._media[0]

    @property
    def _frames(self) -> int:
        return max(1, round(self.segment_s * _FRAME_RATE))

    @property
    def _segment_bytes(self) -> int:
        return int(self.bitrate_bps * self.segment_s / 8)

    def segment(self, position: int) -> bytes:
        """Return a segment, padded to exactly bitrate × duration so that plans' sizes hold."""
        data = self._unpadded(self._media[1], position)
        return data + box(b"free", bytes(self._segment_bytes - len(data) - 8))

    def _unpadded(self, pictures: list[bytes], position: int) -> bytes:
        frames, ticks = self._frames, self.segment_ticks
        times = [position * ticks + frame * ticks // frames for frame in range(frames + 1)]
        first = position * frames % len(pictures)
        samples = [
            Sample(pictures[first + frame], times[frame], 0, times[frame + 1] - times[frame])
            for frame in range(frames)
        ]
        return write_segment(1, position + 1, samples)

    @cached_property
    def _media(self) -> tuple[bytes, list[bytes]]:
        try:
            return self._fitting(self.path)
        except (OSError, ValueError):
            pass  # The cached clip is missing or damaged.
        aside = self.path.with_suffix(f".{secrets.token_hex(8)}.tmp")  # Every testbed has PID 1.
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            for attempt in range(8):
                self._encode(aside, 0.92 * 0.85**attempt)
                try:
                    media = self._fitting(aside)
                except ValueError:
                    continue
                aside.replace(self.path)
                return media
        except OSError as error:
            raise RunError(f"{clip_folder()}: {error.strerror}; set XDG_CACHE_HOME") from None
        finally:
            if aside.exists():
                aside.unlink()
        raise RunError(f"H.264 does not fit in segments of {self._segment_bytes} bytes")

    @property
    def _length(self) -> int:
        return max(1, round((self.picture.length_s if self.picture else _CLIP_S) / self.segment_s))

    def _fitting(self, path: Path) -> tuple[bytes, list[bytes]]:
        data = path.read_bytes()
        init = split_init(data)
        pictures = [sample.data for sample in read_segment(data, read_init(init))[1]]
        if len(pictures) != self._length * self._frames:
            raise ValueError("the clip has the wrong length")
        largest = max(len(self._unpadded(pictures, position)) for position in range(self._length))
        if largest + 8 > self._segment_bytes:
            raise ValueError("a segment is too large")
        return init, pictures

    def _encode(self, path: Path, share: float) -> None:
        width, height = self.resolution
        rate, kbps = self._frames / self.segment_s, max(1, int(self.bitrate_bps * share / 1000))
        # testsrc2's picture depends on its size, so scale one size for every rung to match.
        source = f"testsrc2=size=640x360:rate={rate},scale={width}:{height},noise=alls=8:allf=t"
        given: list[object] = ["-f", "lavfi", "-i", source]
        if self.picture:
            fitted = f"{width}:{height}:force_original_aspect_ratio=decrease:force_divisible_by=2"
            filters = (
                f"fps={rate},scale=iw*sar:ih,scale={fitted},pad={width}:{height}:-1:-1,setsar=1"
            )
            given = ["-stream_loop", -1, "-i", self.picture.path, "-map", "0:V:0", "-vf", filters]
            given += ["-map_metadata", -1, "-map_chapters", -1, "-write_tmcd", 0]
        options = (
            f"-frames:v {self._length * self._frames} -pix_fmt yuv420p -c:v libx264 "
            f"-preset veryfast -bf 0 -g {self._frames} -sc_threshold 0 -threads 1 -b:v {kbps}k "
            f"-maxrate {kbps}k -bufsize {max(1, round(kbps * self.segment_s / 4))}k "
            f"-bsf:v filter_units=remove_types=6 -video_track_timescale {TIMESCALE} "
            "-movflags frag_keyframe+empty_moov+default_base_moof -f mp4"
        )
        run("ffmpeg", "-v", "error", "-y", *given, *options.split(), path)


def transcoding_cost_s(master: Clip, target: Clip) -> float:
    """Return the core-seconds that a cache's transcoder takes for one segment on this machine."""
    record = clip_folder() / f"{master.path.stem}-to-{target.bitrate_bps}bps-{av.__version__}.json"
    try:
        return float(json.loads(record.read_bytes())["cpu_s"])
    except (OSError, ValueError, LookupError, TypeError):
        pass  # The cached measurement is missing or damaged.
    times = []
    for position in range(_COST_SAMPLES):
        job = master.init, master.segment(position), target.init, target.bitrate_bps
        started = time.process_time()
        transcode(*job)
        times.append(time.process_time() - started)
    cpu_s = round(median(times), 4)
    write_json(record, {"cpu_s": cpu_s})
    return cpu_s
