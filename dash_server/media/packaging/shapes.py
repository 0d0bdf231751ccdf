"""What a recording's pictures look like, frame by frame and as a sample of the whole shows."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from fractions import Fraction
from itertools import chain, groupby, islice
from typing import NamedTuple

import av
import numpy as np
from numpy.typing import NDArray

from dash_server.media.packaging.clock import frame_rate
from dash_server.media.packaging.colour import BT709, Colour
from dash_server.media.packaging.reading import Filters, Tally, Track, decoded, shifted
from telcocdn.errors import InputError

TIME_BASE = Fraction(1, 1_000_000)

_SAMPLES, _SAMPLE_FRAMES = 12, 30
# The signs of a display matrix's a, b, c and d, and the filters that apply it.
_TURNS = {
    (-1, 0, 0, -1): ("hflip", "vflip"),
    (-1, 0, 0, 1): ("hflip",),
    (1, 0, 0, -1): ("vflip",),
    (0, 1, -1, 0): ("transpose=clock",),
    (0, -1, 1, 0): ("transpose=cclock",),
    (0, 1, 1, 0): ("transpose=cclock_flip",),
    (0, -1, -1, 0): ("transpose=clock_flip",),
}


class Shape(NamedTuple):
    """All about a frame that decides how it is converted."""

    width: int
    height: int
    pixel_aspect: Fraction
    turn: tuple[str, ...]
    """The filters that set it upright."""
    pixel_format: str
    colour_range: int
    colour: Colour

    @property
    def bits(self) -> int:
        return max(each.bits for each in av.VideoFormat(self.pixel_format).components)

    @property
    def is_sideways(self) -> bool:
        return any(each.startswith("transpose") for each in self.turn)

    @property
    def aspect(self) -> Fraction:
        """The ratio of width to height, as it is shown."""
        stored = self.pixel_aspect * self.width / self.height
        return 1 / stored if self.is_sideways else stored

    @property
    def lines(self) -> int:
        """The number of pixels along the side that is shown shorter."""
        return self.height if self.pixel_aspect * self.width >= self.height else self.width


class Look(NamedTuple):
    """What most of a recording looks like, and so what all of the output will."""

    aspect: Fraction
    lines: int
    colour: Colour
    frame_rate: Fraction
    """That of the whole pictures, after any pulldown is removed."""
    rate_varies: bool
    is_combed: bool
    """Whether frames are interlaced although they do not say so."""
    is_telecined: bool


class ShapeReader:
    """The timing and shape of each frame that one stream's decoder returns."""

    def __init__(self, stream: av.VideoStream) -> None:
        self._decoder, self._tick_s = stream.codec_context, stream.time_base or TIME_BASE
        self._usual_s = 1 / (stream.guessed_rate or Fraction(25))
        # A container that contradicts the codec does so to correct it.
        stated = stream.sample_aspect_ratio
        self._override = stated if stated != self._decoder.sample_aspect_ratio else None
        self._pixel_aspect = stated or Fraction(1)
        self._turn: tuple[str, ...] = ()
        self.next_s = Fraction()
        """When the last frame ends."""

    def read(self, frame: av.VideoFrame) -> Shape:
        """Give the frame a time in `TIME_BASE`, and return its shape."""
        ticks = frame.best_effort_timestamp
        time_s = self.next_s if ticks is None else ticks * self._tick_s
        self.next_s = time_s + (frame.duration * self._tick_s or self._usual_s)
        frame.pts, frame.time_base = round(time_s / TIME_BASE), TIME_BASE
        if frame.key_frame:  # In between, the decoder may be ahead of the frame.
            self._pixel_aspect = self._override or self._decoder.sample_aspect_ratio or Fraction(1)
            self._turn = _turn(frame)
        matrix = BT709 if frame.format.is_rgb or frame.format.has_palette else int(frame.colorspace)
        colour = Colour(matrix, int(frame.color_primaries), int(frame.color_trc))
        size = frame.width, frame.height, self._pixel_aspect
        return Shape(*size, self._turn, frame.format.name, int(frame.color_range), colour)


def _turn(frame: av.VideoFrame) -> tuple[str, ...]:
    if (data := frame.side_data.get("DISPLAYMATRIX")) is None:
        return ()
    matrix = np.frombuffer(bytes(data), np.int32)[[0, 1, 3, 4]].astype(float)
    a, b, c, d = map(int, np.sign(matrix) * (np.abs(matrix) > np.abs(matrix).max() / 100))
    if a and b:
        return (f"rotate={np.arctan2(matrix[1], matrix[0])}",)
    return _TURNS.get((a, b, c, d), ())


class _Sample(NamedTuple):
    shape: Shape
    times_s: list[float]
    flagged: int
    """How many of its frames say that they are interlaced."""
    combed: int
    """How many look it."""
    repeats: list[str]
    """For each frame, the field that repeats the previous frame's."""


def survey(track: Track) -> Look:
    """Decode a second or so at several places in a picture stream, and return what prevails."""
    with track.file.open() as container:
        stream = container.streams[track.number]
        assert isinstance(stream, av.VideoStream)
        stated = stream.base_rate
        samples = [*_samples(stream, shifted(container, track), track.timing.length_s / _SAMPLES)]
    if not samples:
        raise InputError("none of its pictures can be decoded")
    starts_s = [each.times_s[0] for each in samples]
    lengths_s = np.diff([*starts_s, track.timing.end_s]).clip(1e-3)
    shares = lengths_s / lengths_s.sum()
    by_aspect = defaultdict[Fraction, float](float)
    for sample, share in zip(samples, shares, strict=True):
        by_aspect[sample.shape.aspect] += share
    aspect = max(by_aspect, key=lambda each: round(by_aspect[each], 2))
    # The sharpest part that is more than a trailer or an advertisement.
    order = sorted(range(len(samples)), key=lambda number: -samples[number].shape.lines)
    sharpest = samples[order[int(np.searchsorted(shares[order].cumsum(), 0.2))]].shape

    rate, varies = frame_rate(track.timing.times_s, stated)
    frames = sum(len(each.times_s) for each in samples)
    if rate > 40 and sum(each.flagged for each in samples) > frames / 2:
        # Each field may have a packet of its own.
        rate, varies = frame_rate([t for each in samples for t in each.times_s], rate / 2)
    is_telecined = abs(rate - 30) < 0.1 and _pulldown_frames(samples) > 0.25 * frames
    is_combed = any(
        not each.flagged and each.combed > max(3, len(each.times_s) / 3) for each in samples
    )
    rate *= Fraction(4, 5) if is_telecined else 1
    colour = sharpest.colour.for_players()
    return Look(aspect, sharpest.lines, colour, rate, varies, is_combed, is_telecined)


def _samples(
    stream: av.VideoStream, packets: Iterator["av.Packet[av.VideoStream]"], every_s: float
) -> Iterator[_Sample]:
    reader, due_s = ShapeReader(stream), -np.inf
    for packet in packets:
        time_s = float((packet.pts or packet.dts or 0) * packet.time_base)
        if (is_first := due_s == -np.inf) or (packet.is_keyframe and time_s >= due_s):
            # A recording may begin long before its first key frame, or have none.
            source = chain([packet], islice(packets, None if is_first else _SAMPLE_FRAMES - 1))
            frames = islice(decoded(stream, source, Tally()), _SAMPLE_FRAMES)
            yield from _measured((reader.read(frame), frame) for frame in frames)
            stream.codec_context.flush_buffers()
            due_s = time_s + every_s


def _measured(frames: Iterable[tuple[Shape, av.VideoFrame]]) -> Iterator[_Sample]:
    for shape, group in groupby(frames, key=lambda each: each[0]):
        times_s, flagged, combed, repeats, detector, before = [], 0, 0, [], None, None
        for _, frame in group:
            times_s.append(frame.time or 0.0)
            flagged += frame.interlaced_frame
            detector = detector or Filters(frame, ["idet", "format=gray"])
            for seen in detector.feed(frame):
                repeats.append(seen.metadata.get("lavfi.idet.repeated.current_frame", ""))
                luma = seen.to_ndarray()[:, :: 1 + seen.width // 400].astype(np.int16)
                combed += before is not None and _has_combs(luma, before)
                before = luma
        yield _Sample(shape, times_s, flagged, combed, repeats)


def _has_combs(luma: NDArray[np.int16], before: NDArray[np.int16]) -> bool:
    """Return whether, where the picture moves, a line is less like the next than the one after.

    FFmpeg's own detector also finds combs in sharp graphics, which deinterlacing would blur.
    """
    moved = np.abs(luma - before) > 12
    moves = moved[:-2] | moved[1:-1] | moved[2:]
    to_next, to_second = np.abs(luma[:-2] - luma[1:-1]), np.abs(luma[:-2] - luma[2:])
    return bool(moves.mean() > 0.002 and to_next[moves].sum() > 1.15 * to_second[moves].sum())


def _pulldown_frames(samples: Iterable[_Sample]) -> int:
    """Count the frames that repeat a field as the fifth before did: two in five, under 3:2."""
    return sum(
        now == earlier and now in ("top", "bottom")
        for each in samples
        if {"top", "bottom"} <= {*each.repeats}
        for now, earlier in zip(each.repeats[5:], each.repeats, strict=False)
    )
