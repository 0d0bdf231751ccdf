"""The pictures of a transcoded segment: which of the master's each one shows, and when."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

from dash_server.transcoding.mp4 import Sample, UnfitRungError
from dash_server.transcoding.rung import (
    Declared,
    ExampleNeededError,
    Stream,
    frame_rate_of,
    is_same_rate,
)

_ROUNDED_COUNT = 0.2


class Timing(NamedTuple):
    """A segment's pictures, in ticks of the rung's timescale."""

    sources: list[int]
    """For each, the place of the master's picture in the order of showing."""
    spans: list[slice]
    """For each, the master's pictures that are shown while it is."""
    decode_times: list[int]
    """One for each, and then the segment's end."""
    composition_offsets: list[int]

    @property
    def length(self) -> int:
        return self.decode_times[-1] - self.decode_times[0]


def time_pictures(
    master: Stream, rung: Stream, samples: list[Sample], declared: Declared
) -> Timing:
    """Return the timing of the rung's segment that covers the master's samples."""
    source, target = master.init, rung.init
    shown = sorted(sample.shown_time for sample in samples)
    start, length = samples[0].decode_time, sum(sample.duration for sample in samples)
    times: Sequence[Fraction | int] = shown
    decoded: Sequence[Fraction | int] = [sample.decode_time for sample in samples]
    sources = firsts = [*range(len(shown))]
    if rate := _own_rate(master, rung, frame_rate_of(samples, source), declared):
        count, step = _spacing(length, source.timescale, rate, declared)
        times, decoded = ([first + n * step for n in range(count)] for first in (shown[0], start))
        slack = Fraction(length, 20 * len(shown))  # A coarse timescale rounds the master's times.
        firsts = [bisect_left(shown, time - slack) for time in times]
        # The last picture whose time rounds to this one, which FFmpeg's `fps` filter takes too.
        sources = [max(0, bisect_left(shown, time + step / 2 - slack) - 1) for time in times]
    spans = [slice(*ends) for ends in pairwise([*firsts, len(shown)])]

    # Decoding times run on from the neighbouring segments'. The offsets put the pictures where the
    # master's are shown, after each track's own edit list.
    scale = Fraction(target.timescale, source.timescale)
    decode_times = [round(time * scale) for time in (*decoded, start + length)]
    offsets = [
        round((time - source.edit_shift) * scale) + target.edit_shift - decode_time
        for time, decode_time in zip(times, decode_times, strict=False)
    ]
    return Timing(sources, spans, decode_times, offsets)


def _own_rate(master: Stream, rung: Stream, measured: float, declared: Declared) -> float:
    """Return the rung's frame rate, or zero if it has each of the master's pictures."""
    # Where the rate varies, both tracks state the same one and no segment need have it.
    if declared.frame_rate:
        rate, masters = declared.frame_rate, declared.master_frame_rate or master.coded_rate
    else:
        rate, masters = rung.coded_rate, master.coded_rate or declared.master_frame_rate
    if declared.example:
        rate, masters = declared.example.frame_rate, 0
    elif not rate:
        raise ExampleNeededError("its frame rate is not stated")
    elif not is_same_rate(rate, rung.coded_rate or rate):
        raise ExampleNeededError("its manifest and its init segment state different frame rates")
    if not rate or is_same_rate(rate, measured) or is_same_rate(rate, masters):
        return 0
    if rate > (most := max(measured, masters)):
        raise UnfitRungError(f"its frame rate, {rate:.5g}, is above the master's {most:.5g}")
    return rate


def _spacing(length: int, timescale: int, rate: float, declared: Declared) -> tuple[int, Fraction]:
    """Return the number of pictures, and the ticks from one to the next."""
    exact = length * rate / timescale
    count = max(1, math.floor(exact + 0.5))
    if abs(exact - count) <= _ROUNDED_COUNT and is_same_rate(exact, count):
        step = Fraction(length, count)  # Stated rates are rounded, as 14.985 is.
    elif declared.is_last:
        step = timescale / Fraction(rate)
    else:
        raise UnfitRungError(
            f"at {rate:.5g} frames a second, its pictures do not fill the master's segments"
        )
    return count, step
