"""A packaged video's manifests: FFmpeg's MPD, corrected, and HLS playlists of the same segments."""

import math
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, indent, tostring

from defusedxml.ElementTree import fromstring

MPD, MULTIVARIANT = "manifest.mpd", "master.m3u8"
INIT_NAME, SEGMENT_NAME = "{id}-init.mp4", "{id}-{number}.m4s"

_NAMESPACE = "urn:mpeg:dash:schema:mpd:2011"
_HEADER = "#EXTM3U", "#EXT-X-VERSION:6", "#EXT-X-INDEPENDENT-SEGMENTS"


class Segment(NamedTuple):
    """One media file."""

    name: str
    duration_s: Fraction
    size_bytes: int


class Rendition(NamedTuple):
    """One encoded stream: a representation in DASH, a media playlist in HLS."""

    attributes: Mapping[str, str]
    """Those of its `Representation` and `AdaptationSet`."""
    segments: Sequence[Segment]

    @property
    def is_video(self) -> bool:
        return self.attributes["contentType"] == "video"

    @property
    def init(self) -> str:
        return INIT_NAME.format(id=self.attributes["id"])

    @property
    def playlist(self) -> str:
        return f"{self.attributes['id']}.m3u8"

    @property
    def duration_s(self) -> Fraction:
        return _duration_s(self.segments)


def write_manifests(folder: Path, aspect: Fraction) -> list[Rendition]:
    """Correct the MPD that FFmpeg left in a folder, add the playlists, and return the streams."""
    root = fromstring((folder / MPD).read_bytes())
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    _join_rungs(root, aspect)
    renditions = [
        Rendition(group.attrib | each.attrib, [*_segments(each, folder)])
        for group in root.iter("AdaptationSet")
        for each in group.iter("Representation")
    ]
    longest_s = max(each.duration_s for rendition in renditions for each in rendition.segments)
    # FFmpeg cuts both of these down to a tenth of a second.
    root.set("maxSegmentDuration", f"PT{math.ceil(longest_s * 1000) / 1000}S")
    root.set("mediaPresentationDuration", f"PT{int(renditions[0].duration_s * 1000) / 1000}S")
    root.set("xmlns", _NAMESPACE)
    indent(root, "\t")
    (folder / MPD).write_bytes(tostring(root, "utf-8", xml_declaration=True) + b"\n")

    target_s = max(1, int(longest_s + Fraction(1, 2)))
    playlists = {each.playlist: _media_playlist(each, target_s) for each in renditions}
    playlists[MULTIVARIANT] = _multivariant_playlist(renditions, target_s)
    for name, lines in playlists.items():
        (folder / name).write_text("\n".join([*_HEADER, *lines, ""]), "utf-8")
    return renditions


def _join_rungs(root: Element, aspect: Fraction) -> None:
    """Put the rungs in one adaptation set, and state their shape, which PyAV cannot pass on."""
    (period,) = root.iter("Period")
    top, *lower = period.findall("AdaptationSet[@contentType='video']")
    for group in lower:
        top.extend(group.iter("Representation"))
        period.remove(group)
    top.set("par", f"{aspect.numerator}:{aspect.denominator}")
    for rung in top.iter("Representation"):
        rung.attrib.pop("scanType", None)  # FFmpeg says "unknown"; absent means progressive.
        pixel = aspect * Fraction(int(rung.attrib["height"]), int(rung.attrib["width"]))
        rung.set("sar", f"{pixel.numerator}:{pixel.denominator}")
    for number, group in enumerate(period.iter("AdaptationSet")):
        group.set("id", str(number))


def _segments(representation: Element, folder: Path) -> Iterator[Segment]:
    number = 0
    for template in representation.iter("SegmentTemplate"):
        for run in template.iter("S"):
            duration_s = Fraction(int(run.attrib["d"]), int(template.attrib["timescale"]))
            for _ in range(int(run.get("r", 0)) + 1):
                name = SEGMENT_NAME.format(
                    id=representation.get("id"), number=(number := number + 1)
                )
                yield Segment(name, duration_s, (folder / name).stat().st_size)


def _media_playlist(rendition: Rendition, target_s: int) -> Iterator[str]:
    yield f"#EXT-X-TARGETDURATION:{target_s}"
    yield "#EXT-X-MEDIA-SEQUENCE:1"
    yield "#EXT-X-PLAYLIST-TYPE:VOD"
    yield f'#EXT-X-MAP:URI="{rendition.init}"'
    for segment in rendition.segments:
        yield f"#EXTINF:{float(segment.duration_s):.6f},"
        yield segment.name
    yield "#EXT-X-ENDLIST"


def _multivariant_playlist(renditions: Sequence[Rendition], target_s: int) -> Iterator[str]:
    sounds = [each for each in renditions if not each.is_video]  # One at most.
    for sound in sounds:
        language = sound.attributes.get("lang")
        yield (
            '#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="audio",NAME="Main",'
            + (f'LANGUAGE="{language}",' if language else "")
            + f'DEFAULT=YES,AUTOSELECT=YES,CHANNELS="2",URI="{sound.playlist}"'
        )
    for video in (each for each in renditions if each.is_video):
        together = video, *sounds
        stated = video.attributes
        yield (
            f"#EXT-X-STREAM-INF:BANDWIDTH={sum(peak_bps(r.segments, target_s) for r in together)},"
            f"AVERAGE-BANDWIDTH={sum(_mean_bps(each.segments) for each in together)},"
            f'CODECS="{",".join(each.attributes["codecs"] for each in together)}",'
            f"RESOLUTION={stated['width']}x{stated['height']},"
            f"FRAME-RATE={float(Fraction(stated['frameRate'])):.3f}"
            + (',AUDIO="audio"' if sounds else "")
        )
        yield video.playlist


def peak_bps(segments: Sequence[Segment], target_s: int) -> int:
    """Return RFC 8216's peak bit rate: of any run that lasts 0.5 to 1.5 target durations."""
    peak = _mean_bps(segments)  # A short clip has no such run.
    for first in range(len(segments)):
        for end in range(first + 1, len(segments) + 1):
            if (duration_s := _duration_s(run := segments[first:end])) > 1.5 * target_s:
                break
            if duration_s >= 0.5 * target_s:
                peak = max(peak, _mean_bps(run))
    return peak


def _mean_bps(segments: Sequence[Segment]) -> int:
    return math.ceil(8 * sum(each.size_bytes for each in segments) / _duration_s(segments))


def _duration_s(segments: Sequence[Segment]) -> Fraction:
    return sum((each.duration_s for each in segments), Fraction())
