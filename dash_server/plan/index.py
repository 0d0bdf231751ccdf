"""The index from a URL to what a site's plan says about it, built from the manifests."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from dash_server.storage.objects import Content
from telcocdn.errors import at, unknown
from telcocdn.formats.dash.steering import pathway, steered_manifest
from telcocdn.formats.dash.track_finder import Finder, origin_key
from telcocdn.formats.dash.tracks import Track, transcoding_obstacle
from telcocdn.formats.http.cache_keys import cache_key
from telcocdn.formats.site_plan import SitePlan, SiteVideo, SiteWay

_MOST_OTHER_INITS = 10_000


@dataclass(frozen=True)
class PlannedTrack:
    """One track of a manifest, with what the plan says this site does with it."""

    manifest: str
    tenant: str | None
    track: Track
    master: Track | None
    """Set if the track can be made from it."""
    stored: bool
    on_demand: bool
    fill_from: str | None
    ways: list[SiteWay]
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
        self.manifests: set[str] = set()
        self._resident: dict[str, Content | None] = {}
        self._steered: dict[str, tuple[Content, Content]] = {}
        self._finder = Finder[PlannedTrack]()

    @property
    def resident(self) -> Mapping[str, Content | None]:
        """The manifests and their init segments, which stay in memory once they are fetched."""
        return self._resident

    def set_resident(self, key: str, content: Content | None) -> None:
        self._resident[key] = content

    def add(self, video: SiteVideo, manifest: Content, tracks: Sequence[Track]) -> list[str]:
        """Index a video's tracks, and return a message for each that cannot follow the plan."""
        names = {track.name for track in tracks}
        with at(video.manifest):
            for name in (video.master, *video.stored, *video.on_demand, *video.serve, *video.cpu_s):
                if name not in names:
                    raise unknown("representation", name, sorted(names))
        self.manifests.add(key := cache_key(video.manifest))
        self._resident[key] = manifest if manifest.metadata.may_be_stored else None
        masters = {track.period: track for track in tracks if track.name == video.master}
        problems = {}
        for track in tracks:
            name, stored = track.name, track.name in video.stored
            if not origin_key(track.url(0)):
                if stored:
                    problems[name] = "lies on another server than the origin, and is not stored"
                continue
            obstacle = transcoding_obstacle(track, masters.get(track.period))
            if obstacle and name in video.cpu_s:
                problems[name] = f"is not transcoded, as {obstacle}"
            planned = PlannedTrack(
                video.manifest,
                video.tenant,
                track,
                None if obstacle else masters[track.period],
                stored,
                name in video.on_demand,
                video.fill_from.get(name),
                [] if stored else video.serve.get(name, []),
                video.cpu_s.get(name),
                None if obstacle else video.may_transcode.get(name),
                video.seed,
            )
            self.tracks.append(planned)
            self._finder.add(track, planned)
            if init := init_key(track):
                self._resident.setdefault(init, None)
        return [f"{video.manifest}: {name!r} {cause}" for name, cause in problems.items()]

    def find(self, key: str) -> tuple[PlannedTrack, int] | None:
        """Return a track with a segment at this key, and its position. Videos may share one."""
        return max(self._finder.find(key), key=lambda found: found[0].stored, default=None)

    def find_all(self, key: str) -> Iterator[tuple[PlannedTrack, int]]:
        return self._finder.find(key)

    def is_stored(self, key: str) -> bool:
        found = self.find(key)
        return found is not None and found[0].stored

    def steered(self, key: str, content: Content) -> Content:
        """Return an object as viewers get it. The plan may steer them through its manifests."""
        if not (steering := self.plan.steering) or key not in self.manifests:
            return content
        if key not in self._steered or self._steered[key][0] is not content:
            urls = {pathway(site): url for site, url in steering.caches.items()}
            body = steered_manifest(content.body, key, urls, steering.url)
            # The origin's validators are for its own bytes.
            given = content.metadata.headers.items()
            headers = {name: text for name, text in given if name not in ("ETag", "Last-Modified")}
            metadata = content.metadata._replace(size=len(body), headers=headers)
            self._steered[key] = content, Content(body, metadata)
        return self._steered[key][1]

    def keep_inits(self, before: "PlanIndex") -> None:
        """Take over another plan's init segments, for the videos whose manifests are the same."""
        for each in self.tracks:
            key, init = cache_key(each.manifest), init_key(each.track)
            new, old = self._resident[key], before.resident.get(key)
            if init and new and old and new.body == old.body:
                self._resident[init] = before.resident.get(init)

    def other_inits(self) -> list[str]:
        """Return the init segments that are still to be fetched, if they are not too many.

        A viewer would wait a round trip to the origin for each, at its start and when it switches.
        """
        lacking = [key for key, held in self._resident.items() if not held]
        inits = [key for key in lacking if key not in self.manifests]
        return inits if len(inits) <= _MOST_OTHER_INITS else []

    def needed_inits(self) -> list[str]:
        """Return the init segments of what the site stores or transcodes."""
        tracks = [each.track for each in self.tracks if each.stored]
        for each in self.tracks:
            if each.master and each.cpu_s is not None:
                tracks += each.track, each.master
        return list({key: None for track in tracks if (key := init_key(track))})


def init_key(track: Track) -> str | None:
    """Return the key of a track's init segment, if that is a file of its own."""
    return origin_key(track.init.url) if track.init and not track.init.span else None
