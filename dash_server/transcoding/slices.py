"""Slices that decode with another encoder's parameter sets (ITU-T H.264, 7.3.3).

A few fields of the parameter sets decide what coded macroblocks mean, and x264 is set to match
those. The others decide only how a slice's header is spelt, so the header is written anew.
"""

from dash_server.transcoding.bitstream import (
    IDR_SLICE,
    BitReader,
    BitWriter,
    nal_unit,
    payload,
    unit_type,
)
from dash_server.transcoding.mp4 import MediaError, UnfitRungError
from dash_server.transcoding.parameter_sets import ParameterSets

_P, _I = 0, 2
_USUAL_DEBLOCKING = 0b111
"""Three coded zeros: the filter is on, and neither of its thresholds is moved."""


def check_writable(sets: ParameterSets) -> None:
    """Raise UnfitRungError unless x264's slices can be made to decode with these sets."""
    sequence, tools = sets.sequence, sets.tools
    lacking = {
        "interlacing": sequence.interlaced,
        "custom quantisation matrices": tools.matrices == "custom",
        "a quantiser offset for each chroma plane": len({*tools.chroma_qp_offsets}) > 1,
        "picture order of type 1": sequence.order_type == 1,
        "more references than frame numbers": sequence.references >> sequence.frame_number_bits,
        "cropping beyond the padding": any(sequence.crop[::2]) or max(sequence.crop) > 15,
    }
    if feature := next((name for name, is_used in lacking.items() if is_used), None):
        raise UnfitRungError(f"its parameter sets call for {feature}, which the transcoder lacks")


def x264_settings(sets: ParameterSets) -> dict[str, object]:
    """Return the settings under which x264 makes slices that `respell` takes."""
    tools = sets.tools
    return {
        "level": sets.sequence.level,
        "cabac": int(tools.cabac),
        "8x8dct": int(tools.transform_8x8),
        "constrained-intra": int(tools.constrained_intra),
        "chroma-qp-offset": tools.chroma_qp_offsets[0],
        "cqm": tools.matrices,
        "keyint": "infinite" if sets.sequence.references else 1,
        "scenecut": 0,
        "bframes": 0,
        "ref": 1,
        "weightp": 0,
        "repeat-headers": 1,
    }


def check_alike(made: ParameterSets, wanted: ParameterSets) -> None:
    """Raise UnfitRungError unless macroblocks mean the same under both sets."""
    ours, theirs = ((s.tools, s.sequence.macroblocks, s.sequence.crop) for s in (made, wanted))
    if ours != theirs or made.weighted or made.sequence.order_type != 2:
        raise UnfitRungError("x264 cannot match its parameter sets")


def respell(unit: bytes, made: ParameterSets, wanted: ParameterSets, number: int) -> bytes:
    """Return a slice of x264's, which refers to `made`, as one that refers to `wanted`.

    `number` counts the pictures since the key frame. For a key frame it is the `idr_pic_id`, in
    which neighbouring key frames must differ.
    """
    body, is_key = payload(unit), unit_type(unit) == IDR_SLICE
    fields = BitReader(body)
    context_table, qp = _read_header(fields, made, is_key)
    header = BitWriter()
    _write_place(header, wanted, number, is_key)
    if not is_key:
        _write_reference(header, wanted)
    header.bits(0, 2 if is_key else 1)  # References leave by the sliding window.
    if wanted.tools.cabac and not is_key:
        header.unsigned(context_table)
    header.signed(qp - wanted.initial_qp)
    if wanted.has_deblocking_control:
        header.bits(_USUAL_DEBLOCKING, 3)
    if wanted.tools.cabac:
        return nal_unit(unit[0], header.padded(1) + body[(fields.position + 7) // 8 :])
    header.bits(*fields.rest())
    header.bits(1, 1)
    return nal_unit(unit[0], header.padded(0))


def _read_header(fields: BitReader, made: ParameterSets, is_key: bool) -> tuple[int, int]:
    """Return `cabac_init_idc` and the quantiser. All else must be as `x264_settings` implies."""
    first_macroblock, kind, _ = fields.unsigned(), fields.unsigned() % 5, fields.unsigned()
    fields.bits(made.sequence.frame_number_bits)
    unusual = [first_macroblock, kind != (_I if is_key else _P)]
    if is_key:
        fields.unsigned()
    elif fields.flag():
        unusual.append(fields.unsigned())  # Further references
    unusual.append(fields.bits(2))  # Reordered or long-term references
    context_table = fields.unsigned() if made.tools.cabac and not is_key else 0
    qp = made.initial_qp + fields.signed()
    if made.has_deblocking_control:
        unusual.append(fields.bits(3) != _USUAL_DEBLOCKING)
    if any(unusual):
        raise MediaError("x264 wrote a slice of an unexpected kind")
    return context_table, qp


def _write_place(header: BitWriter, sets: ParameterSets, number: int, is_key: bool) -> None:
    sequence, since_key = sets.sequence, 0 if is_key else number
    header.unsigned(0)
    header.unsigned(5 + (_I if is_key else _P))
    header.unsigned(sets.number)
    header.bits(since_key % 2**sequence.frame_number_bits, sequence.frame_number_bits)
    if is_key:
        header.unsigned(number)
    if sequence.order_type == 0:
        header.bits(2 * since_key % 2**sequence.order_bits, sequence.order_bits)
        if sets.has_bottom_field_order:
            header.signed(0)
    if sets.has_redundant_count:
        header.unsigned(0)


def _write_reference(header: BitWriter, sets: ParameterSets) -> None:
    """Say that the picture is predicted from the one before it alone, without weights."""
    header.bits(0b110, 3)  # The number of references is stated, is one, and keeps its order.
    if sets.weighted:
        header.bits(0b1100, 4)  # Two denominators of one, and no weight for luma or chroma.
