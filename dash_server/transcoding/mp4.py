"""The parts of fragmented MP4 that transcoding needs (ISO/IEC 14496-12)."""

import struct
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

UNSPECIFIED = 2

_VISUAL_ENTRY_BYTES = 78
_SYNC_SAMPLE, _DEPENDENT_SAMPLE = 0x02000000, 0x01010000
_DEFAULT_BASE_IS_MOOF = 0x020000


class MediaError(ValueError):
    """The error for media that cannot be transcoded."""


class UnfitRungError(MediaError):
    """The error for a rung of which no segment can be made as it is declared."""


class Colour(NamedTuple):
    """A colour description, in the codes of ITU-T H.273."""

    primaries: int = UNSPECIFIED
    transfer: int = UNSPECIFIED
    matrix: int = UNSPECIFIED
    full_range: bool = False


class Init(NamedTuple):
    """What an initialisation segment says of its video track."""

    track_id: int
    timescale: int
    edit_shift: int
    """Ticks by which the edit list moves presentation forward."""
    codec_config: bytes
    width: int
    height: int
    default_duration: int
    default_size: int
    in_band: bool
    """Whether the sample entry is `avc3`, under which segments may carry parameter sets."""
    pixel_aspect: Fraction | None
    colour: Colour | None
    orientation: tuple[int, ...]
    """The signs of the matrix by which the picture is turned or mirrored."""

    @property
    def length_bytes(self) -> int:
        """The size of the length ahead of each NAL unit."""
        return (self.codec_config[4] & 3) + 1

    @property
    def parameter_sets(self) -> list[bytes]:
        config, at, units = self.codec_config, 5, []
        for count_mask in 0x1F, 0xFF:
            count, at = int.from_bytes(config[at : at + 1]) & count_mask, at + 1
            for _ in range(count):
                start = at + 2
                at = start + int.from_bytes(config[at:start])
                units.append(config[start:at])
        return [unit for unit in units if unit]


class Sample(NamedTuple):
    """One coded picture with its timing, in ticks of the track's timescale."""

    data: bytes
    decode_time: int
    composition_offset: int
    duration: int

    @property
    def shown_time(self) -> int:
        return self.decode_time + self.composition_offset


class _Box(NamedTuple):
    kind: bytes
    offset: int
    body: bytes


class _Fields:
    """Reads the fields of a full box in order."""

    def __init__(self, body: bytes) -> None:
        self._body, self._offset = body, 0
        self.version, self.flags = divmod(self.take("I"), 1 << 24)

    def take(self, code: str) -> int:
        try:
            (value,) = struct.unpack_from(">" + code, self._body, self._offset)
        except struct.error:
            raise MediaError("a box is cut short") from None
        self._offset += struct.calcsize(">" + code)
        return int(value)

    def wide(self, code: str = "I") -> int:
        """Take a field that has 64 bits in version 1."""
        return self.take({"I": "Q", "i": "q"}[code] if self.version else code)

    def optional(self, flag: int, default: int = 0, code: str = "I") -> int:
        return self.take(code) if self.flags & flag else default


def _boxes(data: bytes) -> Iterator[_Box]:
    offset = 0
    while offset + 8 <= len(data):
        size, header = int.from_bytes(data[offset : offset + 4]), 8
        if size == 1:
            size, header = int.from_bytes(data[offset + 8 : offset + 16]), 16
        size = size or len(data) - offset
        if not header <= size <= len(data) - offset:
            raise MediaError("a box is cut short")
        yield _Box(data[offset + 4 : offset + 8], offset, data[offset + header : offset + size])
        offset += size


def is_cut_short(data: bytes) -> bool:
    """Say whether the data begins as MP4 and ends inside a box, or ahead of its media."""
    if data[4:8] not in (b"ftyp", b"styp", b"sidx", b"moof", b"emsg", b"prft"):
        return not data
    try:
        *_, last = _boxes(data)
    except MediaError:
        return True
    return not data.endswith(last.body) or last.kind in (
        b"ftyp",
        b"styp",
        b"moof",
        b"emsg",
        b"prft",
    )


def _find(data: bytes, path: str, *, required: bool = True) -> bytes:
    for kind in path.encode().split(b"/"):
        data = next((box.body for box in _boxes(data) if box.kind == kind), b"")
    if required and not data:
        raise MediaError(f"there is no {path} box")
    return data


def _after_dates(body: bytes) -> int:
    fields = _Fields(body)
    fields.wide(), fields.wide()
    return fields.take("I")


def split_init(data: bytes) -> bytes:
    """Return the initialisation segment at the start of a whole fragmented file."""
    return data[: next((box.offset for box in _boxes(data) if box.kind == b"moof"), len(data))]


def read_init(data: bytes) -> Init:
    if sum(box.kind == b"trak" for box in _boxes(_find(data, "moov"))) != 1:
        raise UnfitRungError("there must be exactly one track")
    track = _find(data, "moov/trak")
    entries = [*_boxes(_find(track, "mdia/minf/stbl/stsd")[8:])]
    if not entries or any(entry.kind not in (b"avc1", b"avc3") for entry in entries):
        raise UnfitRungError("the track is not unencrypted H.264")
    if len(entries) > 1:
        raise UnfitRungError("the track has several sample entries")
    entry = entries[0]
    described = entry.body[_VISUAL_ENTRY_BYTES:]
    if len(config := _find(described, "avcC")) < 6:
        raise MediaError("a box is cut short")
    timescale = _after_dates(_find(track, "mdia/mdhd"))
    if not timescale:
        raise MediaError("the timescale is zero")
    defaults = _Fields(_find(data, "moov/mvex/trex"))
    track_id, _, duration, size = (defaults.take("I") for _ in range(4))
    width, height = struct.unpack_from(">HH", entry.body, 24)
    shift = _edit_shift(_find(track, "edts/elst", required=False))
    return Init(
        track_id=track_id,
        timescale=timescale,
        edit_shift=shift,
        codec_config=config,
        width=width,
        height=height,
        default_duration=duration,
        default_size=size,
        in_band=entry.kind == b"avc3",
        pixel_aspect=_pixel_aspect(_find(described, "pasp", required=False)),
        colour=_colour(_find(described, "colr", required=False)),
        orientation=_orientation(_find(track, "tkhd")),
    )


def _pixel_aspect(body: bytes) -> Fraction | None:
    wide, tall = int.from_bytes(body[:4]), int.from_bytes(body[4:8])
    return Fraction(wide, tall) if wide and tall else None


def _colour(body: bytes) -> Colour | None:
    if body[:4] not in (b"nclx", b"nclc") or len(body) < 10:
        return None
    primaries, transfer, matrix = struct.unpack_from(">HHH", body, 4)
    return Colour(primaries, transfer, matrix, body[10:11] >= b"\x80")


def _orientation(track_header: bytes) -> tuple[int, ...]:
    matrix = track_header[-44:-8]
    turn = (int.from_bytes(matrix[at : at + 4], signed=True) for at in (0, 4, 12, 16))
    return tuple((value > 0) - (value < 0) for value in turn)


def _edit_shift(edit_list: bytes) -> int:
    if not edit_list:
        return 0
    fields = _Fields(edit_list)
    for _ in range(fields.take("I")):
        _, media_time, _ = fields.wide(), fields.wide("i"), fields.take("I")
        if media_time >= 0:
            return media_time
    return 0


def read_segment(data: bytes, init: Init) -> tuple[int, list[Sample]]:
    """Return a media segment's first sequence number and its samples, in decoding order."""
    fragments = [box for box in _boxes(data) if box.kind == b"moof"]
    samples = [sample for fragment in fragments for sample in _samples(data, fragment, init)]
    if not samples:
        raise MediaError("the segment has no samples")
    return _Fields(_find(fragments[0].body, "mfhd")).take("I"), samples


def _samples(data: bytes, fragment: _Box, init: Init) -> Iterator[Sample]:
    track = _find(fragment.body, "traf")
    header = _Fields(_find(track, "tfhd"))
    header.take("I")
    base = position = header.optional(0x1, fragment.offset, "Q")
    header.optional(0x2)
    usual_duration = header.optional(0x8, init.default_duration)
    usual_size = header.optional(0x10, init.default_size)
    time = _Fields(_find(track, "tfdt")).wide()
    for run in (_Fields(box.body) for box in _boxes(track) if box.kind == b"trun"):
        count = run.take("I")
        position = base + run.optional(0x1, position - base, "i")
        run.optional(0x4)
        for _ in range(count):
            duration, size = run.optional(0x100, usual_duration), run.optional(0x200, usual_size)
            run.optional(0x400)
            offset = run.optional(0x800, 0, "i")
            if not 0 <= position < position + size <= len(data):
                raise MediaError("a sample lies outside the segment")
            yield Sample(data[position : position + size], time, offset, duration)
            position, time = position + size, time + duration


def box(kind: bytes, *parts: bytes) -> bytes:
    body = b"".join(parts)
    return struct.pack(">I4s", len(body) + 8, kind) + body


def event_boxes(segment: bytes) -> bytes:
    """Return a segment's `emsg` boxes, whose times do not depend on the track's timescale."""
    return b"".join(box(b"emsg", each.body) for each in _boxes(segment) if each.kind == b"emsg")


def write_segment(
    track_id: int, sequence: int, samples: Sequence[Sample], events: bytes = b""
) -> bytes:
    """Return a media segment of one fragment, whose first sample is its only key frame."""
    timed = any(sample.composition_offset for sample in samples)
    signed = any(sample.composition_offset < 0 for sample in samples)
    table = b"".join(
        struct.pack(">IIi", s.duration, len(s.data), s.composition_offset)[: 12 if timed else 8]
        for s in samples
    )
    run_flags = signed << 24 | timed << 11 | 0x305

    def fragment(data_offset: int) -> bytes:
        header = struct.pack(">III", _DEFAULT_BASE_IS_MOOF | 0x20, track_id, _DEPENDENT_SAMPLE)
        run = struct.pack(">IIiI", run_flags, len(samples), data_offset, _SYNC_SAMPLE)
        time = box(b"tfdt", struct.pack(">IQ", 1 << 24, samples[0].decode_time))
        track = box(b"traf", box(b"tfhd", header), time, box(b"trun", run, table))
        return box(b"moof", box(b"mfhd", struct.pack(">II", 0, sequence)), track)

    head = box(b"styp", b"msdh", bytes(4), b"msdh") + events
    return head + fragment(len(fragment(0)) + 8) + box(b"mdat", *(s.data for s in samples))
