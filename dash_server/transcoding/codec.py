"""The transcoder itself: one segment of a lower representation from the master's, with PyAV."""

from collections import Counter
from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise

import av
import av.filter
from av.video.reformatter import ColorRange, VideoReformatter

from dash_server.transcoding import slices
from dash_server.transcoding.bitstream import IDR_SLICE, SLICE, annex_b_units, sample_of, unit_type
from dash_server.transcoding.captions import carried_messages, sei_units
from dash_server.transcoding.mp4 import (
    MediaError,
    Sample,
    event_boxes,
    read_init,
    read_segment,
    write_segment,
)
from dash_server.transcoding.parameter_sets import read_parameter_sets
from dash_server.transcoding.rung import Declared, Stream, read_streams
from dash_server.transcoding.timing import time_pictures

_NOTHING_DECLARED = Declared()
# Encoders count their key frames' ids from zero, or alternate 0 and 1.
_FIRST_KEY_FRAME_ID = 65532


def transcode(
    master_init: bytes,
    master: bytes,
    target_init: bytes,
    bitrate_bps: int,
    declared: Declared = _NOTHING_DECLARED,
) -> bytes:
    """Return a segment that takes the master's place in time and decodes after `target_init`."""
    source, target = read_init(master_init), read_init(target_init)
    sequence, samples = read_segment(master, source)
    top, rung = read_streams(source, target, declared, samples)
    timing = time_pictures(top, rung, samples, declared)
    rate = Fraction(len(timing.sources) * target.timescale, max(1, timing.length))
    try:
        frames = _decode(top, samples)
        if top.sets.sequence.interlaced:
            frames = _deinterlace(frames)
        frames = _scale(frames, Counter(timing.sources), top, rung)
        coded = _encode(frames, rung, rate, bitrate_bps)
    except av.FFmpegError as error:
        raise MediaError(f"FFmpeg failed: {error}") from None

    in_order = sorted(samples, key=lambda sample: sample.shown_time)
    messages = [carried_messages(sample.data, source.length_bytes) for sample in in_order]
    sei = [sei_units(messages[span]) for span in timing.spans]
    if target.in_band:
        # The origin's last segment may have put other sets in their place.
        sei[0][:0] = rung.sets.units
    data = (sample_of([*a, b]) for a, b in zip(sei, _respell(coded, rung, sequence), strict=True))
    pictures = zip(data, timing.composition_offsets, pairwise(timing.decode_times), strict=True)
    made = [
        Sample(picture, start, offset, max(0, end - start))
        for picture, offset, (start, end) in pictures
    ]
    return write_segment(target.track_id, sequence, made, event_boxes(master))


def _decode(master: Stream, samples: list[Sample]) -> Iterator[av.VideoFrame]:
    decoder = av.CodecContext.create("h264", "r")
    decoder.extradata = master.init.codec_config
    decoder.thread_count = 1
    decoder.options = {"err_detect": "explode"}
    count = 0
    for packet in [*(av.Packet(sample.data) for sample in samples), None]:
        frames = decoder.decode(packet)
        count += len(frames)
        yield from frames
    if count != len(samples):
        raise MediaError(f"{count} of the master's {len(samples)} frames decode on their own")


def _deinterlace(frames: Iterator[av.VideoFrame]) -> Iterator[av.VideoFrame]:
    graph = av.filter.Graph()
    graph.threads = 1

    def ready() -> Iterator[av.VideoFrame]:
        while True:
            try:
                yield graph.vpull()
            except (av.BlockingIOError, av.EOFError):
                return

    for number, frame in enumerate(frames):
        frame.pts, frame.time_base = number, Fraction(1)
        if number == 0:
            entry = graph.add_buffer(
                None, frame.width, frame.height, frame.format, None, Fraction(1)
            )
            yadif, sink = graph.add("yadif", "deint=interlaced"), graph.add("buffersink")
            graph.link_nodes(entry, yadif, sink).configure()
        graph.vpush(frame)
        yield from ready()
    graph.vpush(None)
    yield from ready()


def _scale(
    frames: Iterator[av.VideoFrame], uses: Counter[int], master: Stream, rung: Stream
) -> Iterator[av.VideoFrame]:
    """Yield each frame as often as it is used, at the rung's size and in its range of values."""
    scaler, (width, height) = VideoReformatter(), rung.sets.sequence.size
    given, wanted = (
        ColorRange.JPEG if each.colour.full_range else ColorRange.MPEG for each in (master, rung)
    )
    for number, frame in enumerate(frames):
        for _ in range(uses[number]):
            yield scaler.reformat(
                frame,
                width,
                height,
                "yuv420p",
                src_color_range=given,
                dst_color_range=wanted,
                threads=1,
            )


def _encode(
    frames: Iterator[av.VideoFrame], rung: Stream, rate: Fraction, bitrate_bps: int
) -> list[bytes]:
    """Return x264's NAL units."""
    encoder = av.CodecContext.create("libx264", "w")
    (encoder.width, encoder.height), encoder.pix_fmt = rung.sets.sequence.size, "yuv420p"
    rate = rate.limit_denominator(1001) or rate
    encoder.framerate, encoder.time_base = rate, 1 / rate
    kbps = min(max(1, bitrate_bps // 1000), rung.limit_kbps())
    encoder.bit_rate = 1000 * kbps
    encoder.thread_count = 1
    settings = slices.x264_settings(rung.sets) | {"vbv-maxrate": kbps, "vbv-bufsize": kbps}
    settings["cpu-independent"] = 1  # Or else the bytes vary with what the heap held before.
    encoder.options = {
        "preset": "veryfast",
        "a53cc": "0",
        "x264-params": ":".join(f"{name}={value}" for name, value in settings.items()),
    }
    packets = []
    for number, frame in enumerate(frames):
        frame.pts, frame.time_base = number, 1 / rate
        frame.pict_type = av.video.frame.PictureType.NONE
        packets += encoder.encode(frame)
    packets += encoder.encode(None)
    return [unit for packet in packets for unit in annex_b_units(bytes(packet))]


def _respell(units: list[bytes], rung: Stream, sequence: int) -> Iterator[bytes]:
    """Yield each picture's one slice, as it decodes with the rung's own parameter sets."""
    if not (made := read_parameter_sets(units)):
        raise MediaError("x264 wrote no parameter sets")
    slices.check_alike(made, rung.sets)
    for number, unit in enumerate(u for u in units if unit_type(u) in (SLICE, IDR_SLICE)):
        key_id = _FIRST_KEY_FRAME_ID + 2 * (sequence % 2) + number % 2
        is_key = unit_type(unit) == IDR_SLICE
        yield slices.respell(unit, made, rung.sets, key_id if is_key else number)
