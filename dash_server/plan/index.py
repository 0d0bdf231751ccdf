"""The index from a URL to what a site's plan says about it, built from the manifests."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from dash_server.storage.kinds import suffix_of
from dash_server.storage.objects import Content, key_of
from telcocdn.errors import at, unknown
from telcocdn.formats.http.cache_keys import split_tenant, tenant_key
from telcocdn.formats.manifests.presentation import MANIFEST_SUFFIXES
from telcocdn.formats.manifests.track_finder import Finder, key_prefix, origin_key
from telcocdn.formats.manifests.tracks import Track, transcoding_obstacle
from telcocdn.formats.site_plan import Server, SitePlan, SiteVideo, SiteWay
from telcocdn.model.delivery import home_score, name_seed

_MOST_OTHER_INITS = 10_000
_REMEMBERED = 1024
"""One miss looks its key up half a dozen times, and a video's segments share their homes."""


class LoadedTrack:
    """A track of a manifest that has been read. It outlives the plans, until that changes."""

    __slots__ = "filled_at", "init", "is_on_origin", "prefix", "track"

    def __init__(self, track: Track) -> None:
        self.track, self.prefix, self.init = track, key_prefix(track), init_key(track)
        self.is_on_origin = bool(origin_key(track.url(0)))
        self.filled_at: object = None
        """The state of the store in which a fill last found all of it there."""


class LoadedVideo(NamedTuple):
    """A video's manifests as they were read, and its tracks."""

    manifests: tuple[str, ...]
    """The keys of those that viewers start from."""
    documents: Mapping[str, Content]
    """By key, those and their media playlists."""
    tracks: Sequence[LoadedTrack]
    remarks: Sequence[str]
    """What could not be read."""


class PlannedTrack(NamedTuple):
    """One track of a manifest, with what the plan says this site does with it."""

    manifest: str
    """As the plan spells it, after its tenant if that has an origin of its own."""
    tenant: str | None
    track: Track
    loaded: LoadedTrack
    master: Track | None
    """Set if the track can be made from it."""
    stored: bool
    on_demand: bool
    fill_from: str | None
    ways: Sequence[SiteWay]
    cpu_s: float | None
    """Set if this site is to transcode the track."""
    optional_cpu_s: float | None
    """Set if a pool or a priced cache may choose to."""
    seed: int

    @property
    def any_cpu_s(self) -> float | None:
        return self.optional_cpu_s if self.cpu_s is None else self.cpu_s

    def master_key(self, position: int) -> str | None:
        """Return the key of the segment from which the site may choose to make this one."""
        if self.master is None or self.optional_cpu_s is None:
            return None
        return origin_key(self.master.url(position))


class PlanIndex:
    """One site plan joined with its videos' manifests."""

    def __init__(self, plan: SitePlan) -> None:
        self.plan = plan
        self.tracks: list[PlannedTrack] = []
        self.videos: dict[str, LoadedVideo] = {}
        """By the key of the first manifest."""
        self._video_of: dict[str, LoadedVideo] = {}
        weights = {server.name: server.weight for server in plan.servers}
        self.share = weights[plan.server] / sum(weights.values()) if plan.server else 1.0
        """This cache's part of its site's storage."""
        self._resident: dict[str, Content | None] = {}
        self._finder = Finder[PlannedTrack]()
        self._found: dict[str, tuple[PlannedTrack, int] | None] = {}
        homes = plan.pool.weights.items() if plan.pool else ()
        self._homes = [(site, name_seed(site), weight) for site, weight in homes]
        self._home_of: dict[tuple[int, int], str] = {}

    @property
    def resident(self) -> Mapping[str, Content | None]:
        """Manifests, playlists and init segments, which stay in memory once they are fetched."""
        return self._resident

    def parts(self) -> list[object]:
        """Return the objects that make up most of it."""
        return [*self.tracks, *self.plan.videos, *self.videos.values()]

    def documents(self) -> Iterable[str]:
        """Return the keys of the videos' manifests and media playlists."""
        return self._video_of.keys()

    def is_manifest(self, key: str) -> bool:
        """Say whether an object is a manifest or a media playlist of a planned video."""
        return key in self._video_of

    def is_steered(self, key: str) -> bool:
        """Say whether viewers get an object with content steering written into it."""
        video = self._video_of.get(key)
        return bool(self.plan.steering and video and key in video.manifests)

    def video_of(self, key: str) -> LoadedVideo | None:
        """Return the video of a manifest or a media playlist."""
        return self._video_of.get(key)

    def as_read(self, key: str) -> Content | None:
        """Return the version of a manifest or a media playlist from which the tracks were read."""
        return video.documents[key] if (video := self._video_of.get(key)) else None

    def set_resident(self, key: str, content: Content | None) -> None:
        self._resident[key] = content

    def add(
        self, video: SiteVideo, key: str, loaded: LoadedVideo, before: Sequence["PlanIndex"]
    ) -> list[str]:
        """Index a video's tracks, and return a message for each that cannot follow the plan.

        What is in memory of it is taken over from the earlier plans that had the same manifest.
        """
        if lacking := missing_representation(video, loaded):
            names = {each.track.name for each in loaded.tracks}
            with at(video.manifest):
                raise unknown("representation", lacking, sorted(names))
        alike = [index._resident for index in before if index.videos.get(key) is loaded]
        self.videos[key] = loaded
        for each_key, document in loaded.documents.items():
            self._video_of[each_key], latest = loaded, alike[0][each_key] if alike else document
            self._resident[each_key] = latest if document.metadata.may_be_stored else None
        tracks = (each.track for each in loaded.tracks)
        masters = {track.period: track for track in tracks if track.name == video.master}
        problems, known_as = {}, tenant_key(split_tenant(key)[0], video.manifest)
        for each in loaded.tracks:
            track, name, stored = each.track, each.track.name, each.track.name in video.stored
            if not each.is_on_origin:
                if stored:
                    problems[name] = "lies on another server than the origin, and is not stored"
                continue
            obstacle = transcoding_obstacle(track, masters.get(track.period))
            if obstacle and name in video.cpu_s:
                problems[name] = f"is not transcoded, as {obstacle}"
            planned = PlannedTrack(
                known_as,
                video.tenant,
                track,
                each,
                None if obstacle else masters[track.period],
                stored,
                name in video.on_demand,
                video.fill_from.get(name),
                () if stored else video.serve.get(name, ()),
                video.cpu_s.get(name),
                None if obstacle else video.may_transcode.get(name),
                video.seed,
            )
            self.tracks.append(planned)
            self._finder.add(track, planned)
            if each.init and not self._resident.get(each.init):
                held = (resident[each.init] for resident in alike if resident.get(each.init))
                self._resident[each.init] = next(held, None)
        causes = (f"{video.manifest}: {name!r} {cause}" for name, cause in problems.items())
        return [*loaded.remarks, *causes]

    def find(self, key: str) -> tuple[PlannedTrack, int] | None:
        """Return a track with a segment at this key, and its position. Videos may share one."""
        if key in self._found or not self.tracks:
            return self._found.get(key)
        best = None
        for found in self._finder.find(key):
            best = found if not best or (found[0].stored and not best[0].stored) else best
        if len(self._found) >= _REMEMBERED:
            self._found.clear()
        self._found[key] = best
        return best

    def find_all(self, key: str) -> Iterator[tuple[PlannedTrack, int]]:
        return self._finder.find(key)

    def is_stored(self, key: str) -> bool:
        """Say whether the plan has this cache store an object, and not another of its site."""
        found = self.find(key)
        if not (found and found[0].stored):
            return False
        return not self.plan.server or self.rank(self.plan.servers, key)[0].name == self.plan.server

    def owns(self, planned: PlannedTrack, position: int) -> bool:
        """Say whether a segment is in this cache's share of its site."""
        key = self.plan.server and origin_key(planned.track.url(position))
        return not key or self.rank(self.plan.servers, key)[0].name == self.plan.server

    def is_kept_everywhere(self, key: str) -> bool:
        """Say whether an object is a manifest or an init segment, which has no home."""
        return key in self._resident or f".{suffix_of(key)}" in MANIFEST_SUFFIXES

    def rank(self, servers: Sequence[Server], key: str) -> list[Server]:
        """Order a site's servers for an object, by rendezvous hashing.

        A moment of a video has the same order in all bitrates, so that one server can transcode it.
        """
        seed, position = name_seed(key), 0
        if (found := self.find(key)) and not found[0].track.in_files:
            seed, position = name_seed(found[0].manifest), found[1]

        def claim(server: Server) -> float:
            return home_score(name_seed(f"server {server.name}"), server.weight, seed, position)

        return sorted(servers, key=claim, reverse=True)

    def home_of(self, name: str) -> str:
        """Return the site that keeps a piece. Outside a pool, that is this one."""
        if not (pool := self.plan.pool):
            return self.plan.site
        if (found := self.find(key := key_of(name))) and not found[0].track.in_files:
            stripe = found[0].seed, found[1] // pool.stripe_segments
        elif self.is_kept_everywhere(key):
            return self.plan.site
        else:
            stripe = name_seed(key), int(name.partition("#")[2] or 0) if found else 0
        if not (home := self._home_of.get(stripe)):
            best = -math.inf
            for site, seed, weight in self._homes:
                if (score := home_score(seed, weight, *stripe)) > best:
                    home, best = site, score
            if len(self._home_of) >= _REMEMBERED:
                self._home_of.clear()
            home = self._home_of[stripe] = home or self.plan.site
        return home

    def other_inits(self) -> list[str]:
        """Return the init segments that are still to be fetched, if they are not too many.

        A viewer would wait a round trip to the origin for each, at its start and when it switches.
        """
        inits = [key for key, held in self._resident.items() if not (held or self.is_manifest(key))]
        return inits if len(inits) <= _MOST_OTHER_INITS else []

    def needed_inits(self) -> Iterator[str]:
        """Yield the init segments of what the site stores or transcodes, some more than once."""
        for each in self.tracks:
            is_made = each.master and each.cpu_s is not None
            if each.loaded.init and (each.stored or is_made):
                yield each.loaded.init
            if each.master and is_made and (key := init_key(each.master)):
                yield key


def missing_representation(video: SiteVideo, loaded: LoadedVideo) -> str | None:
    """Return a representation that a plan names and the manifest lacks."""
    names = {each.track.name for each in loaded.tracks}
    named = video.master, *video.stored, *video.on_demand, *video.serve, *video.cpu_s
    return next((name for name in named if name not in names), None)


def init_key(track: Track) -> str | None:
    """Return the key of a track's init segment, if that is a file of its own."""
    return origin_key(track.init.url) if track.init and not track.init.span else None
