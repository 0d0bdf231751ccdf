"""The builder of a scenario's catalog from DASH and HLS manifests."""

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from urllib.parse import quote, unquote, urlsplit

from dash_server.media.costs import Costs
from dash_server.media.sources import Folder, Server, Source, in_segments, read_presentation
from dash_server.transcoding.mp4 import MediaError
from telcocdn.errors import InputError, at
from telcocdn.formats.io.schema import normal_text
from telcocdn.formats.manifests.presentation import MANIFEST_SUFFIXES, Document, playlist_urls
from telcocdn.formats.manifests.references import without_server
from telcocdn.formats.manifests.sharing import (
    combined,
    file_at,
    is_same_video,
    lead_tracks,
    length_s,
    unused_name,
)
from telcocdn.formats.manifests.tracks import Location, Track, transcoding_obstacle
from telcocdn.formats.scenario.catalog import MAX_OTHER_MANIFESTS
from telcocdn.formats.site_plan import server_url
from telcocdn.model.catalog import Catalog, Representation, Video

_PLAIN_STEMS = "manifest", "stream", "index", "master", "playlist", "dash", "hls", "main"
_USUAL_SEGMENT_S, _USUAL_BPS = 2.0, 1000
_SAMPLES = 8


class Entry(NamedTuple):
    """A manifest that is to become a video."""

    source: Source
    url: str
    shown: str
    """How messages call it."""
    name: str
    on_origin: bool
    """Whether `url` is known to be its path on the origin."""

    @property
    def is_hls(self) -> bool:
        return self.url.partition("?")[0].lower().endswith(".m3u8")


class _Added(NamedTuple):
    entry: Entry
    tracks: list[Track]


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
            raise InputError(f"{path}: holds no .mpd or .m3u8 file")
        named = {url for each in found if each.is_hls for url in _playlists_of(each)}
        return [each for each in found if unquote(each.url) not in named]
    if not (path := path.absolute()).is_file():
        raise InputError(f"{argument}: no such file or folder")
    name = _name(f"{path.resolve().parent.name}/{path.name}").rpartition("/")[2]
    return [Entry(Folder(Path("/")), quote(os.fsencode(path)), argument, name, False)]


def _manifests_under(root: Path) -> Iterator[Path]:
    """Like the origin, this follows symbolic links and passes over dot files."""
    for folder, inner, names in os.walk(root, followlinks=True):
        # Only the folders that led here can close a loop. Those of `..` would include `.`.
        steps = Path(folder).relative_to(root)
        above = {(root / each).resolve() for each in (steps, *steps.parents)}
        above.update(root.resolve().parents)
        inner[:] = [n for n in inner if n[0] != "." and Path(folder, n).resolve() not in above]
        shown = (name for name in names if name[0] != ".")
        yield from (Path(folder, n) for n in shown if n.lower().endswith(MANIFEST_SUFFIXES))


def _playlists_of(entry: Entry) -> set[str]:
    """Return the decoded paths of the media playlists that a manifest names, other than itself."""
    with suppress(InputError):  # It is reported when it is added.
        urls = playlist_urls(Document(entry.source.read(Location(entry.url)), entry.url))
        return {unquote(without_server(url).partition("?")[0]) for url in urls} - {
            unquote(entry.url)
        }
    return set()


class CatalogBuilder:
    """A catalog in the making, to which manifests are added one by one."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self.costs = Costs()
        self._warn = warn
        self._videos: dict[str, Video] = {}
        """Their costs are for a second of video."""
        self._added: dict[str, _Added] = {}
        self._starting_with: defaultdict[tuple[object, str], list[str]] = defaultdict(list)
        """By a source's root and a track's first file, the names of the videos that have it."""
        self._segment_lengths = Counter[float]()

    def add(self, entry: Entry) -> None:
        """Add a video, or add an HLS manifest to the video whose segments it names."""
        tracks = read_presentation(entry.source, entry.url, entry.shown)
        if entry.is_hls and (name := self._video_with(tracks, entry)):
            self._extend(name, tracks, entry)
            return
        if entry.is_hls and not all(t.bitrate_bps for t in tracks if t.format.kind == "audio"):
            # A variant's bandwidth includes its sound, and nothing says how much that is.
            tracks = [_measured(track, entry.source) for track in tracks]
        self._describe(name := self._unused(entry.name), tracks, entry)
        for track in tracks:
            self._starting_with[entry.source.root, file_at(track)].append(name)
        lead = in_segments(max(lead_tracks(tracks), key=lambda t: t.bitrate_bps), entry.source)
        if len(lead) > 1:
            self._segment_lengths[round(lead.duration_s((len(lead) - 1) // 2), 3)] += 1

    def _video_with(self, tracks: list[Track], entry: Entry) -> str | None:
        firsts = ((entry.source.root, file_at(track)) for track in lead_tracks(tracks))
        names = dict.fromkeys(name for key in firsts for name in self._starting_with.get(key, ()))
        return next((n for n in names if is_same_video(tracks, self._added[n].tracks)), None)

    def _extend(self, name: str, tracks: list[Track], entry: Entry) -> None:
        (first, known), others = self._added[name], self._videos[name].other_manifests
        if len(others) == MAX_OTHER_MANIFESTS:
            raise InputError(
                f"{entry.shown}: {name!r} has more manifests than the limit of {len(others) + 1}"
            )
        if len(every := combined([known, tracks])) > len(known):
            self._describe(name, every, first)
        if entry.on_origin and entry.url not in (first.url, *others):
            others += (entry.url,)
        self._videos[name] = replace(self._videos[name], other_manifests=others)

    def _describe(self, name: str, tracks: list[Track], entry: Entry) -> None:
        by_name: defaultdict[str, list[Track]] = defaultdict(list)
        for track in tracks:
            by_name[track.name].append(track)
        with at(entry.shown):
            if (duration_s := round(length_s(tracks), 3)) <= 0:
                raise InputError("is shorter than a millisecond")
        ladder = tuple(_representation(own, entry.source) for own in by_name.values())
        path = entry.url if entry.on_origin else None
        video = Video(name, duration_s, ladder, path)
        masters = {track.period: track for track in by_name[video.master.name]}
        costed = (replace(r, cpu_s=self._cost(by_name[r.name], masters, entry)) for r in ladder)
        video = self._videos[video.name] = replace(video, representations=tuple(costed))
        self._added[name] = _Added(entry, tracks)
        self._explain_obstacles(video, by_name, masters, entry.shown)

    def catalog(self, segment_s: float | None = None) -> Catalog:
        """Return the catalog. Its segment duration defaults to the commonest one."""
        usual = [each_s for each_s, _ in self._segment_lengths.most_common() if each_s]
        chosen_s = segment_s or (usual[0] if usual else _USUAL_SEGMENT_S)

        def per_segment(rep: Representation) -> Representation:
            return replace(rep, cpu_s=rep.cpu_s and float(f"{rep.cpu_s * chosen_s:.3g}"))

        videos = self._videos.values()
        ladders = ((video, tuple(map(per_segment, video.representations))) for video in videos)
        return Catalog(chosen_s, tuple(replace(v, representations=reps) for v, reps in ladders))

    def _unused(self, name: str) -> str:
        plain = normal_text("".join(c if c.isprintable() else "_" for c in name[-190:])) or "video"
        return unused_name(plain, self._videos)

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


def _measured(track: Track, source: Source) -> Track:
    """Give a track the mean bitrate of its segments, or of a few if those must be fetched."""
    positions, sizes = range(len(track)), _sizes([track], source)
    if not sizes:
        positions = positions[:: -(-len(track) // _SAMPLES)]
        with suppress(InputError):
            sizes = [len(source.read(track.location(position))) for position in positions]
    sampled_s = sum(map(track.duration_s, positions))
    if not (sum(sizes) and sampled_s > 0) or track.in_files:
        return track
    return replace(track, bitrate_bps=round(8 * sum(sizes) / sampled_s))


def _representation(tracks: Sequence[Track], source: Source) -> Representation:
    """Return one representation, from its tracks in the periods that have it."""
    chosen_s, sizes = sum(track.period_s for track in tracks), _sizes(tracks, source)
    stated_bits = sum(track.bitrate_bps * track.period_s for track in tracks)
    size = sum(sizes) or stated_bits / 8 or _USUAL_BPS * chosen_s / 8
    bitrate = (stated_bits or size * 8) / chosen_s
    kind = tracks[0].format.kind
    return Representation(tracks[0].name, max(round(bitrate), 1), None, max(round(size), 1), kind)


def _sizes(tracks: Sequence[Track], source: Source) -> list[int]:
    """Return the sizes of all media files, or none if one is unknown."""
    sizes: dict[str, int] = {}
    for track in tracks:
        if source.size(track.url(0)) is None:
            in_segments(track, source)  # A server tells the size along with a range.
        for url in map(track.url, range(len(track))):
            if (size := sizes.get(url) or source.size(url)) is None:
                return []
            sizes[url] = size
    return [*sizes.values()]
