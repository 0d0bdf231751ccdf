"""The comparison of a packaged video with its recording: what is wrong, and what was changed."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from dash_server.media.packaging.ffprobe import probe
from dash_server.media.packaging.ladder import Rung
from dash_server.media.packaging.manifests import MULTIVARIANT, Rendition
from dash_server.media.packaging.picture import Picture
from dash_server.media.packaging.reading import Tally, Track
from dash_server.media.packaging.sound import SAMPLE_RATE, Sound
from dash_server.media.packaging.source import SLACK_S, Recording, places
from telcocdn.errors import InputError

_AAC_FRAME_S = 1024 / SAMPLE_RATE


def check_decoded(what: str, track: Track, tally: Tally) -> None:
    """Refuse a stream that was mostly filled in, rather than decoded."""
    # A frame may take two packets, one for each field.
    packets = track.timing.shown
    if tally.frames < 0.4 * packets or tally.lost > max(10, 0.25 * packets):
        raise InputError(
            f"only {tally.frames} of the {packets} frames of its {what} can be decoded; "
            "it is damaged or encrypted, or changes its codec"
        )
    if tally.dropped_s > max(1, 0.25 * track.timing.length_s):
        raise InputError(
            f"{tally.dropped_s:.1f} s of its {what} overlap the rest, as its timestamps are wrong"
        )


def faults(
    recording: Recording, rungs: Sequence[Rung], renditions: Sequence[Rendition], folder: Path
) -> Iterator[str]:
    """Yield each way in which the manifests, or the media as ffprobe reads it, are wrong."""
    tracks = [track for track in (recording.picture, recording.sound) if track]
    source_s = max(track.timing.end_s for track in tracks)
    frame_s = float(1 / recording.frame_rate)
    slack_s = SLACK_S + max(frame_s, 3 * _AAC_FRAME_S)
    try:
        listing = probe(folder, MULTIVARIANT, "stream=codec_type,width,height,nb_read_packets")
    except InputError as error:
        yield str(error)
        return
    lengths_s = {f"representation {r.attributes['id']}": float(r.duration_s) for r in renditions}
    counts = {(s.get("width"), s.get("height")): s for s in listing["streams"]}
    for rung in rungs:
        read = counts.get((rung.width, rung.height), {}).get("nb_read_packets", 0)
        lengths_s[f"the {rung.width}x{rung.height} picture"] = int(read) * frame_s
    if recording.sound:
        read = counts.get((None, None), {}).get("nb_read_packets", 0)
        lengths_s["the sound"] = int(read) * _AAC_FRAME_S
    for what, length_s in lengths_s.items():
        if abs(length_s - source_s) > slack_s:
            yield f"{what} lasts {length_s:.2f} s, but the source lasts {source_s:.2f} s"
    if len({tuple(s.duration_s for s in r.segments) for r in renditions if r.is_video}) > 1:
        yield "the rungs' segments are not aligned"


def changes(recording: Recording, picture: Picture, sound: Sound | None) -> Iterator[str]:
    """Yield what a viewer could notice to differ from the recording, apart from its size."""
    look, rate = recording.look, f"{float(recording.frame_rate):.5g} frames a second"
    yield from recording.notes
    held = "the nearest picture is held"
    yield from _timing_changes("picture", held, picture.tally, recording)
    if look.is_telecined:
        yield f"the picture is telecined; the pulldown is removed, which leaves {rate}"
    elif look.is_combed or picture.has_fields:
        yield "the picture is interlaced; it is deinterlaced"
    if look.rate_varies:
        yield f"the frame rate varies; it is made a constant {rate}"
    elif recording.frame_rate != look.frame_rate:
        yield f"the frame rate of {float(look.frame_rate):.5g} is changed to {rate}"
    if len({(each.width, each.height, each.aspect) for each in picture.shapes}) > 1:
        yield "the picture's size or shape changes; it is fitted into one, with bars where needed"
    if any(each.colour.is_hdr for each in picture.shapes):
        yield "the picture is HDR; it is tone-mapped to SDR"
    elif any(each.bits > 8 for each in picture.shapes):
        yield "the picture has more than 8 bits a sample; it is reduced to 8"
    if sound:
        yield from _timing_changes("sound", "silence fills that time", sound.tally, recording)
        if len(sound.forms) > 1:
            yield "the sound's sample rate or channels change; all of it is made stereo at 48 kHz"
        if (channels := max(channels for _, channels in sound.forms)) > 2:
            yield f"the sound has {channels} channels; they are mixed down to stereo"


def _timing_changes(what: str, cure: str, tally: Tally, recording: Recording) -> Iterator[str]:
    if damaged := tally.damaged + tally.lost:
        yield f"the {what} is damaged in {places(damaged)}; what can be decoded is kept"
    if tally.start_s > SLACK_S:
        yield f"the {what} starts {tally.start_s:.2f} s late; {cure}"
    if tally.gaps:
        yield f"the {what} has gaps of {tally.filled_s:.2f} s in {places(tally.gaps)}; {cure}"
    if tally.dropped_s > SLACK_S:
        yield f"{tally.dropped_s:.2f} s of the {what} overlap the rest, and are dropped"
    if (early_s := recording.duration_s - tally.end_s) > SLACK_S:
        yield f"the {what} ends {early_s:.2f} s early; {cure}"
