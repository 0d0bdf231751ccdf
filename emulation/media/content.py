"""The user's own packaged video: where its files are, whether they are complete, and their costs.

The files are only ever read. The testbed's origin serves the folder as it is.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote, urlsplit

from dash_server.media.costs import Costs
from dash_server.media.sources import Folder
from dash_server.transcoding.mp4 import MediaError
from telcocdn.errors import InputError, at, caution
from telcocdn.formats.io.documents import read_document
from telcocdn.formats.manifests.presentation import Document, load_tracks, playlist_urls
from telcocdn.formats.manifests.sharing import combined, length_s
from telcocdn.formats.manifests.tracks import Location, Track, transcoding_obstacle
from telcocdn.formats.scenario.lookup import locate
from telcocdn.formats.scenario.overrides import apply_override, override_path
from telcocdn.model.catalog import Catalog, Representation, Video
from telcocdn.progress import Report

_MISSING = "no such file; restore it, or give --content the origin's folder"
_OUTDATED = "make the catalog again with `telcocdn catalog`"


def manifest_path(video: Video) -> str:
    """Return the path of a video's first manifest on the origin."""
    return video.manifests[0]


def file_of(root: Path, url: str) -> Path:
    return root / unquote(urlsplit(url).path, errors="surrogateescape").lstrip("/")


def manifest_files(root: Path, video: Video) -> Iterator[str]:
    """Yield the URLs of a video's manifests and of their media playlists."""
    for url in video.manifests:
        yield url
        yield from playlist_urls(Document(file_of(root, url).read_bytes(), url))


def content_beside(catalog: Catalog, source: str, overrides: Iterable[str]) -> Path | None:
    """Return the folder of the file that lists a catalog, if any of its manifests is there.

    `source` and `overrides` are those from which the catalog's scenario was loaded.
    """
    if not (manifests := [video.manifest for video in catalog.videos if video.manifest]):
        return None
    path = locate(source, Path())
    block, folder = read_document(path).get("catalog"), path.parent
    for override in overrides:
        if override_path(override) in (["catalog"], ["catalog", "from"]):
            block, folder = apply_override({"catalog": {}}, override)["catalog"], Path()
    while reference := block.get("from") if isinstance(block, dict) else block:
        path = locate(str(reference), folder)
        document = read_document(path)
        block, folder = document.get("catalog", document), path.parent
    found = any(_size(folder, url) for url in manifests)
    return folder.absolute() if found else None


class Content:
    """A catalog's videos in a folder. Making one checks every file that the manifests name."""

    def __init__(self, catalog: Catalog, root: Path, report: Report) -> None:
        if not root.is_dir():
            raise InputError(f"--content {root}: no such folder; give the origin's folder")
        self.root, self._source = root.absolute(), Folder(root)
        self._tracks: dict[str, dict[str, list[Track]]] = {}
        videos = []
        for done, video in enumerate(catalog.videos):
            report("Checking the video files", done / len(catalog.videos))
            with at(f"catalog.videos.{video.name}"):
                videos.append(self._checked(video, catalog.segment_s))
        self.catalog = replace(catalog, videos=tuple(videos))
        """With the sizes of the files, in place of the stated ones."""

    def _checked(self, video: Video, segment_s: float) -> Video:
        shown = file_of(self.root, manifest_path(video))
        by_name = self._tracks[video.name] = defaultdict(list)
        for track in combined([self._presentation(url, video) for url in video.manifests]):
            by_name[track.name].append(track)
        if difference := next(_differences(video, by_name, segment_s), None):
            raise InputError(f"{shown} {difference}; {_OUTDATED}")
        sized = (replace(r, size_bytes=self._bytes(by_name[r.name])) for r in video.representations)
        return replace(video, representations=tuple(sized))

    def _presentation(self, url: str, video: Video) -> list[Track]:
        def read(url: str) -> bytes:
            self._served_bytes(Location(url))
            return self._source.read(Location(url))

        tracks = load_tracks(Document(read(url), url), read, str(file_of(self.root, url)))
        names = {rep.name for rep in video.representations}
        for track in (each for each in tracks if each.name in names):
            # With a wrong URL, it would pass for a further rung beside the other manifest's.
            self._served_bytes(track.location(0))
        return tracks

    def _bytes(self, tracks: Sequence[Track]) -> int:
        sizes = {}
        for track in tracks:
            for place in filter(None, (track.init, track.index)):
                self._served_bytes(place)
            for place in map(track.location, range(len(track))):
                sizes[place.url] = self._served_bytes(place)
        return sum(sizes.values())

    def _served_bytes(self, place: Location) -> int:
        """Return the size of a file, or raise InputError if the origin could not serve it."""
        if not place.url.startswith("/") or place.url.startswith("//"):
            raise InputError(
                f"{place.url}: the testbed reaches no other server; make the URL relative"
            )
        path = file_of(self.root, place.url)
        if "/." in unquote(place.url.partition("?")[0]):
            raise InputError(f"{path}: the origin hides names that start with a dot; rename it")
        if (size := _size(self.root, place.url)) is None:
            raise InputError(f"{path}: {_MISSING}")
        if size <= (place.span[1] if place.span else 0):
            raise InputError(f"{path}: the file is cut short, at {size:,} bytes; restore it")
        return size

    def with_measured_costs(self, report: Report) -> Catalog:
        """Return the catalog with this machine's transcoding costs in place of the stated ones."""
        costs, videos = Costs(), []
        for done, video in enumerate(self.catalog.videos):
            report("Measuring transcoding costs", done / len(self.catalog.videos))
            reps = (replace(r, cpu_s=self._cost_s(costs, video, r)) for r in video.representations)
            videos.append(replace(video, representations=tuple(reps)))
        return replace(self.catalog, videos=tuple(videos))

    def _cost_s(self, costs: Costs, video: Video, rep: Representation) -> float | None:
        if rep.cpu_s is None or rep is video.master:
            return None
        tracks = self._tracks[video.name]
        masters = {track.period: track for track in tracks[video.master.name]}
        obstacles = (transcoding_obstacle(t, masters.get(t.period)) for t in tracks[rep.name])
        if not (cause := next(filter(None, obstacles), "")):
            track = max(tracks[rep.name], key=lambda each: each.period_s)
            try:
                per_s = costs.of(track, masters[track.period], self._source)
                return float(f"{per_s * self.catalog.segment_s:.3g}")
            except MediaError as error:
                cause = str(error)
        caution(f"{video.name}/{rep.name} is not transcoded, although it has a `cpu`: {cause}")
        return None


def _size(root: Path, url: str) -> int | None:
    try:
        return Folder(root).size(url)
    except ValueError:  # It is no URL.
        return None


def _differences(video: Video, tracks: dict[str, list[Track]], segment_s: float) -> Iterator[str]:
    """Yield what would make viewers fetch something other than what the planners were told of."""
    for rep in video.representations:
        if not (own := tracks.get(rep.name)):
            yield f"has no representation {rep.name!r}"
            continue
        if own[0].format.kind != rep.kind:
            yield f"has {rep.name!r} as {own[0].format.kind}, and not {rep.kind}"
        bps = sum(t.bitrate_bps * t.period_s for t in own) / sum(t.period_s for t in own)
        if bps and not math.isclose(bps, rep.bitrate_bps, rel_tol=0.01):
            yield f"has {rep.name!r} at {bps:,.0f} bps, and not {rep.bitrate_bps:,.0f}"
    listed = {rep.name for rep in video.representations}
    for name, own in tracks.items():
        if name not in listed and own[0].format.kind in ("video", "audio"):
            yield f"has the representation {name!r}, which the catalog lacks"
    whole_s = length_s([track for own in tracks.values() for track in own])
    if whole_s < video.duration_s - segment_s / 2:
        yield f"lasts {whole_s:g} s, and not {video.duration_s:g}"
