"""The video library of the testbed's origin: a DASH presentation for each catalog video."""

from dataclasses import replace
from functools import cache
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

from dash_server.transcoding.mp4 import read_init
from emulation.media.clips import TIMESCALE, Clip, Picture, transcoding_cost_s
from telcocdn.errors import InputError
from telcocdn.model.catalog import Catalog, Representation, Video
from telcocdn.progress import Report

MPD_ATTRIBUTES = {
    "xmlns": "urn:mpeg:dash:schema:mpd:2011",
    "profiles": "urn:mpeg:dash:profile:isoff-live:2011",
    "minBufferTime": "PT2S",
}


def _clips(catalog: Catalog, picture: Picture | None) -> dict[float, Clip]:
    rates = catalog.bitrate_bps.tolist()
    return {rate: Clip(round(rate), catalog.segment_s, picture) for rate in rates}


def with_measured_costs(
    catalog: Catalog, report: Report, picture: Picture | None = None
) -> Catalog:
    """Encode the clips that are missing, and put measured costs in place of the stated ones."""
    clips = _clips(catalog, picture)
    for done, clip in enumerate(clips.values()):
        report("Preparing the video library", done / len(clips))
        clip.segment(0)
    cost_s = cache(transcoding_cost_s)

    def measured(video: Video, rep: Representation) -> Representation:
        if rep.cpu_s is None or rep is video.master:
            return replace(rep, cpu_s=None)
        return replace(rep, cpu_s=cost_s(clips[video.master.bitrate_bps], clips[rep.bitrate_bps]))

    videos = (
        replace(video, representations=tuple(measured(video, rep) for rep in video.representations))
        for video in catalog.videos
    )
    return replace(catalog, videos=tuple(videos))


def check_names(catalog: Catalog) -> None:
    """Refuse a video whose name cannot be its folder's, which is its path on the origin."""
    for video in catalog.videos:
        parts = video.name.replace("\\", "/").split("/")
        if any(
            not part or part[0] == "." or part in ("_telcocdn", "manifest.mpd") for part in parts
        ):
            raise InputError(f"catalog: the video {video.name!r} cannot be a URL's path; rename it")
        if any(len(part.encode()) > 255 for part in parts):
            raise InputError(f"catalog: the name {video.name!r} is too long for a URL; shorten it")


def write_library(catalog: Catalog, folder: Path, picture: Picture | None = None) -> Path:
    """Write each bitrate's segments once and link the videos to them. Return the origin's root."""
    clips, root = _clips(catalog, picture), folder / "videos"
    for rate, clip in clips.items():
        track = folder / "tracks" / str(clip.bitrate_bps)
        track.mkdir(parents=True, exist_ok=True)
        (track / "init.mp4").write_bytes(clip.init)
        for position in range(catalog.segments[catalog.bitrate_bps == rate].max()):
            (track / f"{position + 1}.m4s").write_bytes(clip.segment(position))
    for video in catalog.videos:
        (root / video.name).mkdir(parents=True, exist_ok=True)
        (root / video.name / "manifest.mpd").write_bytes(_manifest(video, clips))
        for number, rep in enumerate(video.representations):
            track = folder.absolute() / "tracks" / str(clips[rep.bitrate_bps].bitrate_bps)
            (root / video.name / f"track{number}").symlink_to(track)
    return root


def _manifest(video: Video, clips: dict[float, Clip]) -> bytes:
    length = f"PT{video.duration_s:.6f}S"
    root = Element("MPD", MPD_ATTRIBUTES, type="static", mediaPresentationDuration=length)
    period = SubElement(root, "Period")
    group = SubElement(period, "AdaptationSet", mimeType="video/mp4", segmentAlignment="true")
    for number, rep in enumerate(video.representations):
        clip = clips[rep.bitrate_bps]
        count = round(video.duration_s / clip.segment_s)
        add_representation(group, rep.name, clip, f"track{number}", 1, count)
    manifest: bytes = tostring(root, "utf-8", xml_declaration=True)
    return manifest


def codec_of(clip: Clip) -> str:
    return f"avc1.{read_init(clip.init).codec_config[1:4].hex()}"


def add_representation(
    group: Element, name: str, clip: Clip, folder: str, first: int, count: int
) -> None:
    """Describe so many segments of a clip, from the one with the number `first`."""
    width, height = map(str, clip.resolution)
    element = SubElement(
        group,
        "Representation",
        id=name,
        bandwidth=str(clip.bitrate_bps),
        codecs=codec_of(clip),
        width=width,
        height=height,
    )
    template = SubElement(
        element,
        "SegmentTemplate",
        timescale=str(TIMESCALE),
        startNumber=str(first),
        initialization=f"{folder}/init.mp4",
        media=f"{folder}/$Number$.m4s",
    )
    # Without a timeline, FFmpeg asks for one segment past the end.
    timeline, ticks = SubElement(template, "SegmentTimeline"), clip.segment_ticks
    SubElement(timeline, "S", t=str((first - 1) * ticks), d=str(ticks), r=str(count - 1))
