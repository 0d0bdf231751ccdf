"""A recording to be packaged: which of its streams are used, and their common timeline."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import av
from av.container import InputContainer
from av.stream import Disposition, Stream

from dash_server.media.packaging.clock import Timing, join_splices
from dash_server.media.packaging.ffprobe import probe
from dash_server.media.packaging.reading import File, Track, scan
from dash_server.media.packaging.shapes import Look, survey
from telcocdn.errors import InputError, at

MIN_FRAME_RATE, MAX_FRAME_RATE = 5, 60
SLACK_S = 0.1
"""By how much sound may overhang the picture and be cut, as an audio encoder's padding does."""

_KINDS = {"video": "picture", "audio": "sound", "subtitle": "subtitle"}
_ENTRIES = "stream=codec_type,id,nb_read_packets:program=program_id:program_stream=id"
_SIDE_SOUND = Disposition.comment | Disposition.visual_impaired | Disposition.descriptions


class Recording(NamedTuple):
    """A video file to be packaged."""

    path: Path
    picture: Track
    sound: Track | None
    language: str | None
    look: Look
    frame_rate: Fraction
    """The output's."""
    frames: int
    """The output's."""
    notes: Sequence[str]
    """What is known before encoding to be left out or changed."""

    @property
    def duration_s(self) -> Fraction:
        return self.frames / self.frame_rate


def examine(path: Path) -> Recording:
    """Read a file's packets and a sample of its pictures, and decide what to make of them."""
    with at(path):
        if not path.is_file():
            raise InputError("no such file")
        try:
            return _examine(path)
        except av.FFmpegError as error:
            raise InputError(f"FFmpeg cannot read it: {error.strerror}") from None


def _examine(path: Path) -> Recording:
    listing = probe(path.parent, path.name, _ENTRIES)
    streams = listing.get("streams", ())
    present = Counter(s.get("codec_type") for s in streams if int(s.get("nb_read_packets", 0)))
    with File(path).open() as container:
        announced = Counter(stream.type for stream in container.streams)
    file = File(path, any(present[kind] > announced[kind] for kind in ("video", "audio")))
    with file.open() as container:
        timings = scan(container)
        video = _main_picture(container, timings)
        audio = _main_sound(container, timings, _programme_of(video, listing))
        picture = Track(file, video.index, timings[video.index])
        sound = Track(file, audio.index, timings[audio.index]) if audio else None
        language = audio.language if audio else None
        notes = [*_left_out(present, video, audio), *_cut_short(container, timings)]

    used = [track.timing for track in (picture, sound) if track]
    if splices := join_splices(used):
        notes.append(f"its clock jumps in {places(splices)}; the parts are joined end to end")
    start_s = min(each.start_s for each in used)
    if picture.timing.start_s - start_s < SLACK_S:
        start_s = picture.timing.start_s
    for each in used:
        each.shift(-start_s)
    if (end_s := max(each.end_s for each in used)) - picture.timing.end_s < SLACK_S:
        end_s = picture.timing.end_s

    rate = (look := survey(picture)).frame_rate
    while rate > MAX_FRAME_RATE:
        rate /= 2
    # Rarer frames could not start each segment, nor end with the sound.
    rate *= -(-MIN_FRAME_RATE // rate)
    rate = rate.limit_denominator(1001)
    frames = max(1, round(end_s * rate))
    return Recording(path, picture, sound, language, look, rate, frames, notes)


def places(count: int) -> str:
    return f"{count} place{'s' * (count != 1)}"


def _main_picture(container: InputContainer, timings: Mapping[int, Timing]) -> Stream:
    """Prefer a picture that lasts and moves to a poster, and the largest to a preview."""
    found = [
        stream
        for stream in container.streams.video
        if stream.index in timings and not stream.disposition & Disposition.attached_pic
    ]
    if not found:
        raise InputError("has no video")
    if not (found := [stream for stream in found if stream.codec_context]):
        raise InputError("FFmpeg has no decoder for its video")
    most = max(timings[stream.index].shown for stream in found)
    found = [stream for stream in found if timings[stream.index].shown > most // 10]
    longest_s = max(timings[stream.index].length_s for stream in found)
    return max(
        found,
        key=lambda stream: (
            timings[stream.index].shown > 1,
            timings[stream.index].length_s > longest_s / 2,
            stream.codec_context.width * stream.codec_context.height,
            bool(stream.disposition & Disposition.default),
        ),
    )


def _programme_of(picture: Stream, listing: Mapping[str, Any]) -> set[int]:
    """Return the ids of the streams that go with a picture, where a file has several channels."""
    programmes = [
        {int(stream.get("id", "-1"), 0) for stream in programme.get("streams", ())}
        for programme in listing.get("programs", ())
    ]
    return next((ids for ids in programmes if picture.id in ids and programmes[1:]), set())


def _main_sound(
    container: InputContainer, timings: Mapping[int, Timing], programme: set[int]
) -> Stream | None:
    found = [
        stream
        for stream in container.streams.audio
        if stream.index in timings
        and stream.codec_context
        and (stream.id in programme or not programme)
    ]
    return max(
        found,
        key=lambda stream: (
            not stream.disposition & _SIDE_SOUND,
            bool(stream.disposition & Disposition.default),
        ),
        default=None,
    )


def _left_out(present: Counter[str], video: Stream, audio: Stream | None) -> Iterator[str]:
    used: dict[str, Stream | None] = {"video": video, "audio": audio}
    for kind, word in _KINDS.items():
        if (others := present[kind] - bool(stream := used.get(kind))) > 0:
            left = f"{others} {word} stream{'s are' if others > 1 else ' is'} left out"
            yield f"{left}; stream {stream.index} is the {word}" if stream else left


def _cut_short(container: InputContainer, timings: Mapping[int, Timing]) -> Iterator[str]:
    if any(each.is_broadcast for each in timings.values()):
        return  # These formats state no length.
    stated_s = (container.duration or 0) / av.time_base
    # Some formats count the length from zero, and others from the first packet.
    end_s = max(each.end_s for each in timings.values())
    if stated_s - end_s > 0.5:
        yield f"it ends at {end_s:.1f} s but says that it lasts {stated_s:.1f} s; is it truncated?"
