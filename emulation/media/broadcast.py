"""The testbed's live source: test clips published on the clock, as DASH and HLS.

Nothing is encoded while it runs, so it leaves the cores to what is being measured.
"""

import math
import posixpath
import threading
import time
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import quote, unquote
from xml.etree.ElementTree import Element, SubElement, tostring

from emulation.media.clips import TIMESCALE, Clip
from emulation.media.content import file_of
from emulation.media.library import MPD_ATTRIBUTES, add_representation, codec_of
from telcocdn.errors import InputError
from telcocdn.model.catalog import Video
from telcocdn.model.channels import Channel
from telcocdn.model.scenario import Scenario
from telcocdn.progress import Report

_MAX_CLIPS = 64


def track_name(channel: Channel, rung: str) -> str:
    """Return a rung's name in the manifests, as HLS allows few characters in one."""
    return f"track{[rep.name for rep in channel.representations].index(rung)}"


def _clips(channel: Channel) -> dict[str, Clip]:
    return {
        track_name(channel, rep.name): Clip(round(rep.bitrate_bps), channel.segment_s)
        for rep in channel.ladder
    }


def check_folders(scenario: Scenario) -> None:
    """Refuse channels that one origin could not serve. Tenants may share paths elsewhere."""
    for channel in scenario.channels:
        for path in map(unquote, channel.manifests):
            steps = path.split("/")
            if "/." in path or steps[1] == "_telcocdn" or max(len(s.encode()) for s in steps) > 240:
                raise InputError(f"channels: the origin cannot serve {path!r:.80}; rename it")
    owners: list[Channel | Video] = [*scenario.channels, *scenario.catalog.videos]
    paths = [(unquote(path), owner) for owner in owners for path in owner.manifests]
    for channel in scenario.channels:
        folder = unquote(channel.folder)
        for path in (p for p, owner in paths if p.startswith(folder) and owner is not channel):
            raise InputError(
                f"channels: the testbed has one origin for all tenants, and the folder of "
                f"{channel.name!r} also holds {path!r:.80}; give it a folder of its own"
            )


def encode_clips(channels: Sequence[Channel], report: Report) -> None:
    clips = {clip for channel in channels for clip in _clips(channel).values()}
    if len(clips) > _MAX_CLIPS:
        raise InputError(
            f"channels: they have {len(clips)} different bitrates and segment lengths, past the "
            f"testbed's limit of {_MAX_CLIPS}; give them the same ladder"
        )
    for done, clip in enumerate(clips):
        report("Preparing the channels", done / len(clips))
        clip.segment(0)


def root_with_channels(videos: Path, channels: Sequence[Channel], root: Path) -> Path:
    """Return an origin's folder with links to the videos, and an empty folder for each channel."""

    def link(source: Path, target: Path) -> None:
        for entry in source.iterdir() if source.is_dir() else ():
            if not (inner := target / entry.name).exists():
                inner.symlink_to(entry.absolute())
            elif inner not in folders:
                link(entry, inner)

    folders = {file_of(root, channel.folder) for channel in channels}
    for folder in folders:
        folder.mkdir(parents=True)
    link(videos, root)
    return root


class Broadcast:
    """One channel in the origin's folder. It has been running for a whole window at `now_s`."""

    def __init__(self, channel: Channel, root: Path, now_s: float) -> None:
        self._channel, self._root, self._clips = channel, root, _clips(channel)
        self._folder = file_of(root, channel.folder)
        self._segment_s = round(channel.segment_s * TIMESCALE) / TIMESCALE
        self._listed = math.floor(channel.window_s / channel.segment_s + 1e-9)
        self._zero_s = round(now_s - self._listed * self._segment_s - 1e-3, 3)
        self._published = 0
        for name, clip in self._clips.items():
            _publish(self._folder / name / "init.mp4", clip.init)
        self.advance(now_s)
        for path in filter(_is_hls, channel.manifests):
            _publish(file_of(root, path), self._multivariant(path))

    @property
    def next_s(self) -> float:
        """When the next segment is complete."""
        return self._zero_s + (self._published + 1) * self._segment_s

    def advance(self, now_s: float) -> None:
        """Publish the segments that are complete by now, and then the manifests that name them."""
        if now_s < self.next_s:
            return
        while self.next_s <= now_s:
            self._published += 1
            for name, clip in self._clips.items():
                track, number = self._folder / name, self._published
                _publish(track / f"{number}.m4s", clip.segment(number - 1))
                # RFC 8216 keeps a segment for as long again after it has left the playlist.
                (track / f"{number - 2 * self._listed - 1}.m4s").unlink(missing_ok=True)
        first = self._published - self._listed + 1
        for name in self._clips if any(map(_is_hls, self._channel.manifests)) else ():
            _publish(self._folder / name / "index.m3u8", self._playlist(first))
        for path in (path for path in self._channel.manifests if not _is_hls(path)):
            _publish(file_of(self._root, path), self._mpd(path, first))

    def _reference(self, manifest: str, name: str) -> str:
        track = unquote(self._channel.folder) + name
        return quote(posixpath.relpath(track, posixpath.dirname(unquote(manifest))))

    def _date(self, segments: int) -> str:
        moment = datetime.fromtimestamp(self._zero_s + segments * self._segment_s, UTC)
        return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")

    def _mpd(self, path: str, first: int) -> bytes:
        root = Element(
            "MPD",
            MPD_ATTRIBUTES,
            type="dynamic",
            availabilityStartTime=self._date(0),
            publishTime=self._date(self._published),
            minimumUpdatePeriod=f"PT{self._segment_s:g}S",
            timeShiftBufferDepth=f"PT{self._listed * self._segment_s:g}S",
        )
        period = SubElement(root, "Period", id="0", start="PT0S")
        group = SubElement(period, "AdaptationSet", mimeType="video/mp4", segmentAlignment="true")
        for name, clip in self._clips.items():
            add_representation(group, name, clip, self._reference(path, name), first, self._listed)
        manifest: bytes = tostring(root, "utf-8", xml_declaration=True)
        return manifest

    def _multivariant(self, path: str) -> bytes:
        lines = ["#EXTM3U", "#EXT-X-INDEPENDENT-SEGMENTS"]
        for name, clip in self._clips.items():
            picture = 'RESOLUTION={}x{},CODECS="{}"'.format(*clip.resolution, codec_of(clip))
            variant = f'BANDWIDTH={clip.bitrate_bps},{picture},STABLE-VARIANT-ID="{name}"'
            lines += [f"#EXT-X-STREAM-INF:{variant}", f"{self._reference(path, name)}/index.m3u8"]
        return "\n".join([*lines, ""]).encode()

    def _playlist(self, first: int) -> bytes:
        lines = [
            "#EXTM3U",
            "#EXT-X-VERSION:6",
            f"#EXT-X-TARGETDURATION:{math.ceil(self._segment_s)}",
            f"#EXT-X-MEDIA-SEQUENCE:{first}",
            '#EXT-X-MAP:URI="init.mp4"',
            f"#EXT-X-PROGRAM-DATE-TIME:{self._date(first - 1)}",
        ]
        for number in range(first, self._published + 1):
            lines += [f"#EXTINF:{self._segment_s:g},", f"{number}.m4s"]
        return "\n".join([*lines, ""]).encode()


def start_broadcasts(channels: Sequence[Channel], root: Path) -> None:
    """Publish the channels from now on, in a thread that ends with the testbed."""
    broadcasts = [Broadcast(channel, root, time.time()) for channel in channels]

    def run() -> None:
        while True:
            due = min(broadcasts, key=lambda each: each.next_s)
            time.sleep(max(due.next_s - time.time(), 0))
            due.advance(time.time())

    threading.Thread(target=run, daemon=True).start()


def _is_hls(path: str) -> bool:
    return path.lower().endswith(".m3u8")


def _publish(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    (aside := path.with_name(f".{path.name}")).write_bytes(data)
    aside.replace(path)
