"""A recording's sound as an encoder wants it: stereo at one rate, with silence in its gaps.

Players play samples end to end whatever their timestamps say, so any gap left would put the rest
of the sound out of step with the picture.
"""

from collections.abc import Iterator
from fractions import Fraction
from itertools import groupby

import av
import numpy as np
from numpy.typing import NDArray

from dash_server.media.packaging.reading import Tally, Track, decoded, shifted

SAMPLE_RATE, LAYOUT = 48000, "stereo"

# Timestamps wobble, and each correction is a click. Nobody sees lips out of step by this much.
_TOLERANCE = 0.03 * SAMPLE_RATE

_Samples = NDArray[np.int16]
"""A row for each instant, a column for each channel."""


class Sound:
    """The output's sound, and a record of how it was made."""

    def __init__(self, track: Track, duration_s: Fraction) -> None:
        self._track, self._length = track, round(duration_s * SAMPLE_RATE)
        self.tally = Tally()
        self.forms: set[tuple[int, int]] = set()
        """The sample rates and numbers of channels that the recording had."""

    def frames(self) -> Iterator[av.AudioFrame]:
        """Yield the sound of the whole recording, without a gap."""
        position = 0
        for block in self._placed():
            if len(kept := block[: self._length - position]):
                frame = av.AudioFrame.from_ndarray(kept.reshape(1, -1), "s16", LAYOUT)
                frame.sample_rate, frame.time_base = SAMPLE_RATE, Fraction(1, SAMPLE_RATE)
                frame.pts, position = position, position + len(kept)
                yield frame

    def _placed(self) -> Iterator[_Samples]:
        tally, position = self.tally, 0
        for time_s, samples in self._resampled():
            late = (
                0 if time_s is None else min(round(time_s * SAMPLE_RATE), self._length) - position
            )
            if not position:
                tally.start_s = late / SAMPLE_RATE
            elif abs(late) <= _TOLERANCE:
                late = 0
            elif late > 0:
                tally.gaps += 1
                tally.filled_s += late / SAMPLE_RATE
            elif position < self._length:
                tally.dropped_s += min(-late, len(samples)) / SAMPLE_RATE
            yield from _silence(late)
            yield (kept := samples[max(0, -late) :])
            position += max(0, late) + len(kept)
        tally.end_s = position / SAMPLE_RATE
        yield from _silence(self._length - position)

    def _resampled(self) -> Iterator[tuple[float | None, _Samples]]:
        with self._track.file.open() as container:
            stream = container.streams[self._track.number]
            frames = decoded(stream, shifted(container, self._track), self.tally)
            for _, alike in groupby(
                frames, lambda f: (f.format.name, f.layout.name, f.sample_rate)
            ):
                # With whole numbers as its output, FFmpeg scales a downmix so that it cannot clip.
                resampler = av.AudioResampler("s16", LAYOUT, SAMPLE_RATE)
                for frame in alike:
                    self.forms.add((frame.sample_rate, frame.layout.nb_channels))
                    time_s = None if frame.pts is None else float(frame.pts * stream.time_base)
                    frame.pts = None
                    yield time_s, _joined(resampler.resample(frame))
                yield None, _joined(resampler.resample(None))


def _joined(frames: list[av.AudioFrame]) -> _Samples:
    blocks = [frame.to_ndarray().reshape(-1, 2) for frame in frames]
    return np.concatenate([np.zeros((0, 2), np.int16), *blocks], dtype=np.int16)


def _silence(samples: int) -> Iterator[_Samples]:
    for done in range(0, samples, SAMPLE_RATE):
        yield np.zeros((min(SAMPLE_RATE, samples - done), 2), np.int16)
