"""The builder of a scenario's catalog from DASH manifests."""

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from urllib.parse import quote, unquote, urlsplit

from dash_server.media.costs import Costs
from dash_server.media.sources import Folder, Server, Source
from dash_server.transcoding.mp4 import MediaError
from telcocdn.errors import InputError, at
from telcocdn.formats.io.schema import normal_text
from telcocdn.formats.manifests.dash.mpd import read_manifest
from telcocdn.formats.manifests.dash.sidx import index_location, with_index
from telcocdn.formats.manifests.tracks import Location, Track, transcoding_obstacle
from telcocdn.formats.site_plan import server_url
from telcocdn.model.catalog import Catalog, Representation, Video

_PLAIN_STEMS = "manifest", "stream", "index", "master", "playlist", "dash"
_USUAL_SEGMENT_S, _USUAL_BPS = 2.0, 1000


class Entry(NamedTuple):
    """A manifest that is to become a video."""

    source: Source
    url: str
    shown: str
    """How messages call it."""
    name: str
    on_origin: bool
    """Whether `url` is known to be its path on the origin."""


def _name(path: str) -> str:
    bare = PurePosixPath(path.lstrip("/") or "video").with_suffix("")
    return str(bare.parent if bare.name.lower() in _PLAIN_STEMS and bare.parent.name else bare)


def in_folder(root: Path, manifest: Path) -> Entry:
    path = manifest.relative_to(root).as_posix()
    return Entry(Folder(root), "/" + quote(os.fsencode(path)), str(manifest), _name(path), True)


def entries(argument: str) -> list[Entry]:
    """Return the manifests that a URL, a file or a folder stands for."""
    if argument.lower().startswith(("http://", "https://")):
        parts = urlsplit(
            server_url(argument.partition("?")[0].partition("#")[0].replace(" ", "%20"))
        )
        query = urlsplit(argument).query
        url = (parts.path or "/") + "?" * bool(query) + query
        return [Entry(Server(argument), url, argument, _name(unquote(parts.path)), True)]
    if (path := Path(argument)).is_dir():
        if not (found := [in_folder(path, each) for each in sorted(_manifests_under(path))]):
            raise InputError(f"{path}: holds no .mpd file")
        return found
    if not (path := path.absolute()).is_file():
        raise InputError(f"{argument}: no such file or folder")
    name = _name(f"{path.resolve().parent.name}/{path.name}").rpartition("/")[2]
    return [Entry(Folder(Path("/")), quote(os.fsencode(path)), argument, name, False)]


def _manifests_under(root: Path) -> Iterator[Path]:
    """Like the origin, this follows symbolic links and passes over dot files."""
    for folder, inner, names in os.walk(root, followlinks=True):
        above = {each.resolve() for each in (Path(folder), *Path(folder).parents)}
        inner[:] = [n for n in inner if n[0] != "." and Path(folder, n).resolve() not in above]
        yield from (Path(folder, n) for n in names if n[0] != "." and n.lower().endswith(".mpd"))


class CatalogBuilder:
    """A catalog in the making, to which manifests are added one by one."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self.costs = Costs()
        self._warn = warn
        self._videos: dict[str, Video] = {}
        """Their costs are for a second of video."""
        self._segment_lengths = Counter[float]()

    def add(self, entry: Entry) -> None:
        data = entry.source.read(Location(entry.url))
        by_name: defaultdict[str, list[Track]] = defaultdict(list)
        for track in read_manifest(data, entry.url, shown=entry.shown):
            by_name[track.name].append(track)
        lengths = {t.period: t.period_s for tracks in by_name.values() for t in tracks}
        with at(entry.shown):
            if (duration_s := round(sum(lengths.values()), 3)) <= 0:
                raise InputError("is shorter than a millisecond")
        ladder = tuple(_representation(tracks, entry.source) for tracks in by_name.values())
        path = entry.url if entry.on_origin else None
        video = Video(self._unused(entry.name), duration_s, ladder, path)
        masters = {track.period: track for track in by_name[video.master.name]}
        costed = (replace(r, cpu_s=self._cost(by_name[r.name], masters, entry)) for r in ladder)
        video = self._videos[video.name] = replace(video, representations=tuple(costed))
        self._explain_obstacles(video, by_name, masters, entry.shown)
        lead = _in_segments(max(masters.values(), key=lambda track: track.period_s), entry.source)
        if len(lead) > 1:
            self._segment_lengths[round(lead.duration_s((len(lead) - 1) // 2), 3)] += 1

    def catalog(self, segment_s: float | None = None) -> Catalog:
        """Return the catalog. Its segment duration defaults to the commonest one."""
        usual = [length_s for length_s, _ in self._segment_lengths.most_common() if length_s]
        length_s = segment_s or (usual[0] if usual else _USUAL_SEGMENT_S)

        def per_segment(rep: Representation) -> Representation:
            return replace(rep, cpu_s=rep.cpu_s and float(f"{rep.cpu_s * length_s:.3g}"))

        videos = self._videos.values()
        ladders = ((video, tuple(map(per_segment, video.representations))) for video in videos)
        return Catalog(length_s, tuple(replace(v, representations=reps) for v, reps in ladders))

    def _unused(self, name: str) -> str:
        plain = normal_text("".join(c if c.isprintable() else "_" for c in name[-190:])) or "video"
        name, number = plain, 1
        while name in self._videos:
            name = f"{plain}-{(number := number + 1)}"
        return name

    def _explain_obstacles(
        self, video: Video, by_name: dict[str, list[Track]], masters: dict[int, Track], shown: str
    ) -> None:
        """Warn once of each cause for which the manifest rules out transcoding a rung."""
        rungs = [rep.name for rep in video.ladder if rep is not video.master]
        by_cause: defaultdict[str, list[str]] = defaultdict(list)
        for name in rungs:
            causes = (transcoding_obstacle(t, masters.get(t.period)) for t in by_name[name])
            if cause := next(filter(None, causes), ""):
                by_cause[cause].append(name)
        for cause, names in by_cause.items():
            if names == rungs:
                self._warn(f"{shown}: nothing is transcoded from {video.master.name!r}: {cause}")
            else:
                self._warn(f"{shown}: {', '.join(map(repr, names))} cannot be transcoded: {cause}")

    def _cost(self, tracks: list[Track], masters: dict[int, Track], entry: Entry) -> float | None:
        track = max(tracks, key=lambda each: each.period_s)
        if masters.get(track.period) is track or not track.bitrate_bps:
            return None
        if any(transcoding_obstacle(each, masters.get(each.period)) for each in tracks):
            return None
        try:
            return self.costs.of(track, masters[track.period], entry.source)
        except MediaError as error:
            self._warn(f"{entry.shown}: {track.name!r} cannot be transcoded: {error}")
            return None


def _in_segments(track: Track, source: Source) -> Track:
    with suppress(InputError):
        if place := index_location(track):
            return with_index(track, source.read(place)) or track
    return track


def _representation(tracks: Sequence[Track], source: Source) -> Representation:
    """Return one representation, from its tracks in the periods that have it."""
    length_s, sizes = sum(track.period_s for track in tracks), _sizes(tracks, source)
    stated_bits = sum(track.bitrate_bps * track.period_s for track in tracks)
    size = sum(sizes) or stated_bits / 8 or _USUAL_BPS * length_s / 8
    bitrate = (stated_bits or size * 8) / length_s
    kind = tracks[0].format.kind
    return Representation(tracks[0].name, max(round(bitrate), 1), None, max(round(size), 1), kind)


def _sizes(tracks: Sequence[Track], source: Source) -> list[int]:
    """Return the sizes of all media files, or none if one is unknown."""
    sizes: dict[str, int] = {}
    for track in tracks:
        if source.size(track.url(0)) is None:
            _in_segments(track, source)  # A server tells the size along with a range.
        for url in map(track.url, range(len(track))):
            if (size := sizes.get(url) or source.size(url)) is None:
                return []
            sizes[url] = size
    return [*sizes.values()]
