"""Encoding a recording's frames as CMAF segments, with a first draft of their MPD."""

import heapq
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from pathlib import Path

import av
from av.container import OutputContainer
from av.video.frame import PictureType
from av.video.reformatter import VideoReformatter

from dash_server.media.packaging.ladder import Rung
from dash_server.media.packaging.manifests import INIT_NAME, MPD, SEGMENT_NAME
from dash_server.media.packaging.sound import LAYOUT, SAMPLE_RATE
from dash_server.media.packaging.source import Recording

_SOUND_BPS = 128_000


def encode(
    recording: Recording,
    streams: Iterable[Iterable[av.VideoFrame | av.AudioFrame]],
    rungs: Sequence[Rung],
    segment_s: float,
    folder: Path,
    report: Callable[[float], None],
) -> None:
    """Write each rung and the sound into a folder, and report the share that is done."""
    frames_each = max(1, round(segment_s * recording.frame_rate))
    options = {
        "use_timeline": "1",
        # FFmpeg cuts at the first key frame after this much.
        "seg_duration": f"{frames_each / recording.frame_rate - 1e-4:.6f}",
        "init_seg_name": INIT_NAME.format(id="$RepresentationID$"),
        "media_seg_name": SEGMENT_NAME.format(id="$RepresentationID$", number="$Number$"),
    }
    with av.open(str(folder.absolute() / MPD), "w", "dash", container_options=options) as output:
        videos = [_video_stream(output, recording, rung, frames_each) for rung in rungs]
        audios = [_audio_stream(output, recording)] if recording.sound else []
        scalers = [VideoReformatter() for _ in rungs]
        for frame in heapq.merge(*streams, key=lambda frame: frame.time or 0):
            if isinstance(frame, av.AudioFrame):
                output.mux(audios[0].encode(frame))
                continue
            # The recording's own key frames would otherwise start segments.
            frame.pict_type = PictureType.NONE
            for stream, scaler, rung in zip(videos, scalers, rungs, strict=True):
                scaled = scaler.reformat(frame, rung.width, rung.height, interpolation="BICUBIC")
                output.mux(stream.encode(scaled))
            if (frame.pts or 0) % frames_each == 0:
                report((frame.pts or 0) / recording.frames)
        for stream in videos:
            output.mux(stream.encode(None))
        for audio in audios:
            output.mux(audio.encode(None))


def _video_stream(
    output: OutputContainer, recording: Recording, rung: Rung, frames_each: int
) -> av.VideoStream:
    options = {
        "preset": "faster",
        "maxrate": str(rung.bitrate_bps),
        "bufsize": str(2 * rung.bitrate_bps),
        "g": str(frames_each),
        "sc_threshold": "0",
    }
    stream = output.add_stream("libx264", recording.frame_rate, options)
    codec, look = stream.codec_context, recording.look
    codec.width, codec.height, codec.pix_fmt = rung.width, rung.height, "yuv420p"
    codec.bit_rate, codec.time_base = rung.bitrate_bps, 1 / recording.frame_rate
    codec.thread_type = "FRAME"
    # Rungs round their sizes differently, but must be shown in the same shape.
    codec.sample_aspect_ratio = look.aspect * Fraction(rung.height, rung.width)
    codec.colorspace, codec.color_primaries, codec.color_trc = look.colour
    return stream


def _audio_stream(output: OutputContainer, recording: Recording) -> av.AudioStream:
    stream = output.add_stream("aac", SAMPLE_RATE, layout=LAYOUT)
    stream.bit_rate = _SOUND_BPS
    language = recording.language or ""
    if language.isascii() and language.isalpha() and language != "und":
        stream.metadata["language"] = language
    return stream
