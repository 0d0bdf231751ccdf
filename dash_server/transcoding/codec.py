"""The transcoder itself: one segment of a lower representation from the master's, with PyAV."""

import re
from collections.abc import Iterator
from fractions import Fraction

import av
from av.video.reformatter import VideoReformatter

from dash_server.transcoding.mp4 import (
    Init,
    MediaError,
    Sample,
    read_init,
    read_segment,
    write_segment,
)

# The player keeps the origin's parameter sets from the init segment, and needs them again for the
# next stored segment. Ours travel in the segment under another number, so they replace nothing.
_PARAMETER_SET_ID = 17
_PROFILES = {66: "baseline", 77: "main", 88: "baseline", 100: "high"}
_START_CODE = re.compile(b"\x00?\x00\x00\x01")
_SEI = 6


def transcode(master_init: bytes, master: bytes, target_init: bytes, bitrate_bps: int) -> bytes:
    """Return a segment that takes the master's place in time and decodes after `target_init`."""
    source, target = read_init(master_init), read_init(target_init)
    if len(target.codec_config) < 5 or target.codec_config[4] & 3 != 3:
        raise MediaError("the target does not use four-byte NAL lengths")
    if target.codec_config[1] not in _PROFILES:
        raise MediaError("the target is not 8-bit H.264")
    sequence, samples = read_segment(master, source)
    shown = sorted(sample.decode_time + sample.composition_offset for sample in samples)
    length = sum(sample.duration for sample in samples)
    if length <= 0:
        raise MediaError("the segment has no duration")
    rate = Fraction(len(samples) * source.timescale, length).limit_denominator(1001)
    try:
        pictures = _encode(_decode(source, samples), target, rate, bitrate_bps)
    except av.FFmpegError as error:
        raise MediaError(f"FFmpeg failed: {error}") from None
    if len(pictures) != len(samples):
        raise MediaError(f"only {len(pictures)} of {len(samples)} frames decoded")

    # Decoding times run on from the neighbouring segments'. The pictures are not reordered, so one
    # offset puts them all where the master's are shown, after each track's own edit list.
    scale = Fraction(target.timescale, source.timescale)
    delay = shown[0] - samples[0].decode_time
    times = [round((time - delay) * scale) for time in (*shown, shown[0] + length)]
    offset = round((delay - source.edit_shift) * scale) + target.edit_shift
    made = [
        Sample(picture, times[number], offset, max(0, times[number + 1] - times[number]))
        for number, picture in enumerate(pictures)
    ]
    return write_segment(target.track_id, sequence, made)


def _decode(source: Init, samples: list[Sample]) -> Iterator[tuple[av.VideoFrame, Fraction]]:
    """Yield each picture with the ratio of its width to its height, as it is shown."""
    decoder = av.CodecContext.create("h264", "r")
    decoder.extradata = source.codec_config
    decoder.thread_count = 1
    decoder.options = {"err_detect": "explode"}
    for packet in [*(av.Packet(sample.data) for sample in samples), None]:
        for frame in decoder.decode(packet):
            yield frame, Fraction(frame.width, frame.height) * (decoder.sample_aspect_ratio or 1)


def _encode(
    frames: Iterator[tuple[av.VideoFrame, Fraction]], target: Init, rate: Fraction, bitrate_bps: int
) -> list[bytes]:
    encoder = av.CodecContext.create("libx264", "w")
    encoder.width, encoder.height, encoder.pix_fmt = target.width, target.height, "yuv420p"
    encoder.framerate, encoder.time_base = rate, 1 / rate
    encoder.bit_rate = bitrate_bps
    encoder.thread_count = 1
    kbps = max(1, bitrate_bps // 1000)
    encoder.options = {
        "preset": "veryfast",
        "profile": _PROFILES[target.codec_config[1]],
        "x264-params": f"bframes=0:keyint=infinite:scenecut=0:repeat-headers=1:"
        f"sps-id={_PARAMETER_SET_ID}:vbv-maxrate={kbps}:vbv-bufsize={kbps}",
    }
    scaler, packets = VideoReformatter(), []
    for number, (frame, aspect) in enumerate(frames):
        if number == 0:
            encoder.sample_aspect_ratio = aspect * target.height / target.width
            encoder.colorspace, encoder.color_range = frame.colorspace, frame.color_range
            encoder.color_primaries, encoder.color_trc = frame.color_primaries, frame.color_trc
        small = scaler.reformat(frame, target.width, target.height, "yuv420p", threads=1)
        small.pts, small.time_base = number, 1 / rate
        small.pict_type = av.video.frame.PictureType.NONE
        packets += encoder.encode(small)
    packets += encoder.encode(None)
    return [_length_prefixed(bytes(packet)) for packet in packets]


def _length_prefixed(annex_b: bytes) -> bytes:
    # x264's only SEI message lists its settings, in some 700 bytes.
    units = [unit for unit in _START_CODE.split(annex_b) if unit and unit[0] & 0x1F != _SEI]
    return b"".join(len(unit).to_bytes(4) + unit for unit in units)
