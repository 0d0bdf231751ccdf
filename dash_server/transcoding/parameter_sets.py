"""A reader of H.264's sequence and picture parameter sets (ITU-T H.264, 7.3.2 and E.1)."""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from dash_server.transcoding.bitstream import PPS, SPS, BitReader, payload, unit_type
from dash_server.transcoding.mp4 import Colour, MediaError

Matrices = tuple[tuple[int, ...], ...]
"""Scaling lists: six for 4×4 blocks, then those for 8×8. An empty one is the standard's default."""

_PROFILES_WITH_CHROMA_FORMAT = 44, 83, 86, 100, 110, 118, 122, 128, 134, 135, 138, 139, 244
_PIXEL_ASPECTS = "1 1 12/11 10/11 16/11 40/33 24/11 20/11 32/11 80/33 18/11 15/11 64/33 160/99"
_PIXEL_ASPECT_BY_CODE = dict(enumerate(map(Fraction, f"{_PIXEL_ASPECTS} 4/3 3/2 2".split())))
_FLAT: Matrices = ((16,) * 16,) * 6 + ((16,) * 64,) * 6
_DEFAULT: Matrices = ((),) * 12


class Display(NamedTuple):
    """How a sequence's pictures are to be shown: its video usability information (VUI)."""

    pixel_aspect: Fraction = Fraction(1)
    colour: Colour = Colour()
    frame_rate: float = 0


class SequenceSet(NamedTuple):
    """A sequence parameter set (SPS)."""

    number: int
    profile: int
    level: int
    """Ten times the level, or 9 for level 1b."""
    is_8_bit_420: bool
    matrices: Matrices | None
    frame_number_bits: int
    order_type: int
    order_bits: int
    references: int
    macroblocks: tuple[int, int]
    interlaced: bool
    crop: tuple[int, ...]
    """Pixels at the left, the right, the top and the bottom."""
    display: Display

    @property
    def size(self) -> tuple[int, int]:
        across, down = self.macroblocks
        return 16 * across - sum(self.crop[:2]), 16 * down - sum(self.crop[2:])


class Tools(NamedTuple):
    """The fields of a picture parameter set on which the meaning of coded macroblocks depends."""

    cabac: bool
    transform_8x8: bool
    constrained_intra: bool
    chroma_qp_offsets: tuple[int, int]
    matrices: str
    """`flat`, `jvt` for the standard's defaults, or `custom`."""


class ParameterSets(NamedTuple):
    """A picture parameter set (PPS), with the sequence parameter set to which it refers."""

    sequence: SequenceSet
    number: int
    tools: Tools
    has_bottom_field_order: bool
    weighted: bool
    initial_qp: int
    has_deblocking_control: bool
    has_redundant_count: bool
    units: tuple[bytes, bytes]


def read_parameter_sets(units: Sequence[bytes]) -> ParameterSets | None:
    """Return the first PPS among the NAL units whose SPS is there too."""
    sequences = [(_sequence(unit), unit) for unit in units if unit_type(unit) == SPS]
    for unit in (unit for unit in units if unit_type(unit) == PPS):
        fields = BitReader(payload(unit))
        number, wanted = fields.unsigned(255), fields.unsigned(31)
        for sequence, sequence_unit in sequences:
            if sequence.number == wanted:
                return _picture(fields, number, sequence, (sequence_unit, unit))
    return None


def _sequence(unit: bytes) -> SequenceSet:
    fields = BitReader(payload(unit))
    profile, constraints, level = (fields.bits(8) for _ in range(3))
    number, chroma, extra_depth, matrices = fields.unsigned(31), 1, 0, None
    if profile in _PROFILES_WITH_CHROMA_FORMAT:
        if (chroma := fields.unsigned(3)) == 3:
            fields.flag()
        extra_depth = fields.unsigned() + fields.unsigned()
        fields.flag()
        if fields.flag():
            matrices = _matrices(fields, 12 if chroma == 3 else 8, _DEFAULT)
    frame_number_bits, order_type = fields.unsigned(12) + 4, fields.unsigned(2)
    order_bits = fields.unsigned(12) + 4 if order_type == 0 else 0
    if order_type == 1:
        fields.flag(), fields.signed(), fields.signed()
        for _ in range(fields.unsigned(255)):
            fields.signed()
    references, _ = fields.unsigned(16), fields.flag()
    across, down = fields.unsigned(1054) + 1, fields.unsigned(1054) + 1
    rows = 1 if fields.flag() else 2  # Interlaced pictures are measured in rows of two fields.
    fields.bits(rows)
    wide, tall = 1 + (chroma in (1, 2)), (1 + (chroma == 1)) * rows
    cropped = fields.flag()
    crop = tuple(step * fields.unsigned() if cropped else 0 for step in (wide, wide, tall, tall))
    sequence = SequenceSet(
        number=number,
        profile=profile,
        level=level_of(profile, constraints, level),
        is_8_bit_420=(chroma, extra_depth) == (1, 0),
        matrices=matrices,
        frame_number_bits=frame_number_bits,
        order_type=order_type,
        order_bits=order_bits,
        references=references,
        macroblocks=(across, down * rows),
        interlaced=rows == 2,
        crop=crop,
        display=_display(fields) if fields.flag() else Display(),
    )
    if min(sequence.size) <= 0:
        raise MediaError("the picture is cropped to nothing")
    return sequence


def level_of(profile: int, constraints: int, level: int) -> int:
    """Return ten times the level that the first three bytes of an SPS name, or 9 for 1b."""
    return 9 if level == 11 and constraints & 0x10 and profile in (66, 77, 88) else level


def _matrices(fields: BitReader, count: int, inherited: Matrices) -> Matrices:
    lists: list[tuple[int, ...]] = []
    for index in range(count):
        if not fields.flag():
            lists.append(inherited[index] if index in (0, 3, 6, 7) else lists[-1])
            continue
        scales, last, following = list[int](), 8, 8
        for _ in _FLAT[index]:
            following = following and (last + fields.signed()) % 256
            if not (following or scales):
                break
            scales.append(last := following or last)
        lists.append(tuple(scales))
    return tuple(lists)


def _display(fields: BitReader) -> Display:
    aspect, colour, rate = Fraction(1), Colour(), 0.0
    if fields.flag():
        if (code := fields.bits(8)) == 255:
            wide, tall = fields.bits(16), fields.bits(16)
            aspect = Fraction(wide, tall) if wide and tall else aspect
        else:
            aspect = _PIXEL_ASPECT_BY_CODE.get(code, aspect)
    if fields.flag():
        fields.flag()  # Overscan
    if fields.flag():
        colour = Colour(full_range=bool(fields.bits(4) & 1))
        if fields.flag():
            colour = Colour(fields.bits(8), fields.bits(8), fields.bits(8), colour.full_range)
    if fields.flag():
        fields.unsigned(), fields.unsigned()  # The chroma samples' places
    if fields.flag():
        tick, per_s = fields.bits(32), fields.bits(32)
        rate = per_s / (2 * tick) if tick else 0
    return Display(aspect, colour, rate)


def _picture(
    fields: BitReader, number: int, sequence: SequenceSet, units: tuple[bytes, bytes]
) -> ParameterSets:
    cabac, has_bottom_field_order = fields.flag(), fields.flag()
    if fields.unsigned():
        raise MediaError("the pictures have slice groups")
    fields.unsigned(), fields.unsigned()  # The usual numbers of references
    weighted, _ = fields.flag(), fields.bits(2)
    initial_qp, _, offset = 26 + fields.signed(), fields.signed(), fields.signed()
    has_deblocking_control, constrained_intra, has_redundant_count = (
        fields.flag() for _ in range(3)
    )
    transform_8x8, matrices, second_offset = False, sequence.matrices or _FLAT, offset
    if fields.rest()[1] and sequence.is_8_bit_420:
        transform_8x8 = fields.flag()
        if fields.flag():
            matrices = _matrices(fields, 6 + 2 * transform_8x8, sequence.matrices or _DEFAULT)
        second_offset = fields.signed()
    used = matrices[: 6 + 2 * transform_8x8]
    kind = "flat" if used == _FLAT[: len(used)] else "custom" if any(used) else "jvt"
    return ParameterSets(
        sequence=sequence,
        number=number,
        tools=Tools(cabac, transform_8x8, constrained_intra, (offset, second_offset), kind),
        has_bottom_field_order=has_bottom_field_order,
        weighted=weighted,
        initial_qp=initial_qp,
        has_deblocking_control=has_deblocking_control,
        has_redundant_count=has_redundant_count,
        units=units,
    )
