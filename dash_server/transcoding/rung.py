"""What a rung's segments must be, by its manifest and init segment, and whether they can be."""

import math
import re
from fractions import Fraction
from typing import NamedTuple, Self

from dash_server.transcoding.bitstream import sample_units
from dash_server.transcoding.mp4 import (
    UNSPECIFIED,
    Colour,
    Init,
    MediaError,
    Sample,
    UnfitRungError,
    read_init,
    read_segment,
)
from dash_server.transcoding.parameter_sets import ParameterSets, level_of, read_parameter_sets
from dash_server.transcoding.slices import check_writable
from telcocdn.formats.manifests.tracks import Track

# What the transcoder writes for one of these, a decoder of any later one can play.
_PROFILES = {66: "Baseline", 88: "Extended", 77: "Main", 100: "High"}
_CODECS = re.compile(r"avc[13]\.([0-9a-f]{6})")
# H.264's table A-1: macroblocks a second, macroblocks a picture, and kbit/s.
_LEVELS = {
    10: (1485, 99, 64),
    9: (1485, 99, 128),
    11: (3000, 396, 192),
    12: (6000, 396, 384),
    13: (11880, 396, 768),
    20: (11880, 396, 2000),
    21: (19800, 792, 4000),
    22: (20250, 1620, 4000),
    30: (40500, 1620, 10000),
    31: (108000, 3600, 14000),
    32: (216000, 5120, 20000),
    40: (245760, 8192, 20000),
    41: (245760, 8192, 50000),
    42: (522240, 8704, 50000),
    50: (589824, 22080, 135000),
    51: (983040, 36864, 240000),
    52: (2073600, 36864, 240000),
    60: (4177920, 139264, 240000),
    61: (8355840, 139264, 480000),
    62: (16711680, 139264, 800000),
}
# For primaries, transfer and matrix (ITU-T H.273): codes that mean the same, and the codes of
# HDR and wide gamut, which no player assumes of a track that states nothing.
_SYNONYMS = {7: 6}, {6: 1, 14: 1, 15: 1}, {6: 5}
_NEVER_ASSUMED = {9, 11, 12}, {16, 18}, {0, 9, 10}
_ROUNDED_SHAPE = 0.03
_ROUNDED_RATE = 0.005
_MOST_FRAMES_PER_S = 300


class ExampleNeededError(MediaError):
    """The error for a rung of which too little is stated, until one of its segments is read."""


class Example(NamedTuple):
    """What one of the origin's segments shows of its rung."""

    frame_rate: float
    """Zero if it has a picture for each of the master's."""
    sets: ParameterSets | None


class Declared(NamedTuple):
    """What is known of a segment beyond the init segments. What is not stated is zero or ''."""

    codecs: str = ""
    frame_rate: float = 0
    master_frame_rate: float = 0
    is_last: bool = False
    example: Example | None = None

    @classmethod
    def of(cls, track: Track, master: Track, position: int) -> Self:
        form, is_last = track.format, position == len(track) - 1
        return cls(form.codecs, form.frame_rate, master.format.frame_rate, is_last)


class Stream(NamedTuple):
    """A track's init segment, and the parameter sets of its pictures."""

    init: Init
    sets: ParameterSets

    @property
    def colour(self) -> Colour:
        coded = self.sets.sequence.display.colour
        return (self.init.colour or coded) if coded == Colour() else coded

    @property
    def shape(self) -> Fraction:
        """The picture's width over its height, as it is shown."""
        sequence = self.sets.sequence
        return Fraction(*sequence.size) * (self.init.pixel_aspect or sequence.display.pixel_aspect)

    @property
    def coded_rate(self) -> float:
        """The frame rate in the SPS, or zero. Some encoders put their clock's rate there."""
        rate = self.sets.sequence.display.frame_rate
        return rate if rate <= _MOST_FRAMES_PER_S else 0

    def limit_kbps(self) -> int:
        """Return the highest bitrate of the level, whose buffer holds a second of it or more."""
        sequence = self.sets.sequence
        return _LEVELS[sequence.level][2] * (5 if sequence.profile == 100 else 4) // 4


def is_same_rate(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=_ROUNDED_RATE)


def frame_rate_of(samples: list[Sample], init: Init) -> float:
    if (length := sum(sample.duration for sample in samples)) <= 0:
        raise MediaError("the segment has no duration")
    return len(samples) * init.timescale / length


def _sets_of(init: Init, samples: list[Sample]) -> ParameterSets | None:
    in_band = [*sample_units(samples[0].data, init.length_bytes)] if samples else []
    return read_parameter_sets([*in_band, *init.parameter_sets])


def read_example(master_init: bytes, master: bytes, target_init: bytes, own: bytes) -> Example:
    """Compare one of the origin's segments of a rung with the master's at the same place."""
    source, target = read_init(master_init), read_init(target_init)
    masters, samples = read_segment(master, source)[1], read_segment(own, target)[1]
    rate = frame_rate_of(samples, target)
    return Example(0 if len(samples) == len(masters) else rate, _sets_of(target, samples))


def read_streams(
    source: Init, target: Init, declared: Declared, masters: list[Sample]
) -> tuple[Stream, Stream]:
    """Return the master and the rung, or raise UnfitRungError if one cannot be made the other."""
    if not (master_sets := _sets_of(source, masters)):
        raise MediaError("the master has no parameter sets")
    sets = _sets_of(target, [])
    if not sets and target.in_band:
        if not declared.example:
            raise ExampleNeededError("its parameter sets are in its segments alone")
        sets = declared.example.sets
    if not sets:
        raise UnfitRungError("it has no parameter sets where its sample entry says")
    if sets.sequence.profile not in _PROFILES or not sets.sequence.is_8_bit_420:
        raise UnfitRungError("it is not 8-bit H.264 in 4:2:0")
    if target.length_bytes != 4:
        raise UnfitRungError("it does not use four-byte NAL lengths")
    master, rung = Stream(source, master_sets), Stream(target, sets)
    check_writable(sets)
    _check_profile_and_level(rung, declared)
    _check_same_picture(master, rung)
    return master, rung


def _level_name(level: int) -> str:
    return "1b" if level == 9 else f"{level / 10:g}"


def _check_profile_and_level(rung: Stream, declared: Declared) -> None:
    sequence, profiles, levels = rung.sets.sequence, [*_PROFILES], [*_LEVELS]
    name = _level_name(sequence.level)
    if sequence.level not in _LEVELS:
        raise UnfitRungError(f"its level, {name}, is not one of H.264's")
    if found := _CODECS.fullmatch(declared.codecs):
        profile, constraints, level = bytes.fromhex(found[1])
        if (
            profile in profiles[: profiles.index(sequence.profile)]
            or level_of(profile, constraints, level) in levels[: levels.index(sequence.level)]
        ):
            raise UnfitRungError(
                f"the manifest declares {declared.codecs}, but its parameter sets need the "
                f"{_PROFILES[sequence.profile]} profile at level {name}"
            )
    most_per_s, most, _ = _LEVELS[sequence.level]
    rate = min(filter(None, (declared.frame_rate, rung.coded_rate)), default=0)
    count = math.prod(sequence.macroblocks)
    if count > most or count * rate > most_per_s * (1 + _ROUNDED_RATE):
        raise UnfitRungError(f"its size and frame rate exceed its level, {name}")


def _check_same_picture(master: Stream, rung: Stream) -> None:
    """Refuse a rung that is more than the master scaled: cropped, turned or graded otherwise."""
    if master.init.orientation != rung.init.orientation:
        raise UnfitRungError("it is rotated otherwise than the master")
    if abs(rung.shape / master.shape - 1) > _ROUNDED_SHAPE:
        shapes = f"{float(rung.shape):.2f}:1, is not the master's {float(master.shape):.2f}:1"
        raise UnfitRungError(f"its aspect ratio, {shapes}")
    for part, (same, special) in enumerate(zip(_SYNONYMS, _NEVER_ASSUMED, strict=True)):
        codes = {same.get(each.colour[part], each.colour[part]) for each in (master, rung)}
        if len(codes) > 1 and (UNSPECIFIED not in codes or codes & special):
            raise UnfitRungError(f"it differs from the master in its colour {Colour._fields[part]}")
