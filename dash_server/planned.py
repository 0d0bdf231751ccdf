"""A site's plan joined with the manifests: from a URL to what the plan says about it."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from urllib.parse import unquote

from dash_server.keys import cache_key
from dash_server.store import Content
from telcocdn.errors import at, unknown
from telcocdn.formats.mpd import Track, read_manifest
from telcocdn.formats.site_plan import SitePlan, SiteVideo, SiteWay
from telcocdn.formats.steering import pathway, steered_manifest


@dataclass(frozen=True)
class PlannedTrack:
    manifest: str
    track: Track
    master: Track
    stored: bool
    on_demand: bool
    fill_from: str | None
    ways: list[SiteWay]
    cpu_s: float | None
    """Set if this site is to transcode the track."""


class Planned:
    def __init__(self, plan: SitePlan) -> None:
        self.plan = plan
        self.tracks: list[PlannedTrack] = []
        self.manifests: dict[str, Content] = {}
        self.inits: dict[str, Content | None] = {}
        """Every init segment that the manifests name, with its content once that is fetched."""
        self._steered: dict[str, Content] = {}
        self._by_folder: defaultdict[str, list[PlannedTrack]] = defaultdict(list)

    def add(self, video: SiteVideo, manifest: Content) -> None:
        key = cache_key(video.manifest)
        tracks = {track.name: track for track in read_manifest(manifest.body, key)}
        with at(video.manifest):
            for name in (video.master, *video.stored, *video.on_demand, *video.serve, *video.cpu_s):
                if name not in tracks:
                    raise unknown("representation", name, tracks)
            # This refuses a manifest that points away from the origin.
            inits = [cache_key(track.init_url) for track in tracks.values() if track.init_url]
            for track in tracks.values():
                cache_key(track.url(0))
        self.manifests[key] = manifest
        self.inits |= dict.fromkeys(inits)
        for name, track in tracks.items():
            stored = name in video.stored
            planned = PlannedTrack(
                video.manifest,
                track,
                tracks[video.master],
                stored,
                name in video.on_demand,
                video.fill_from.get(name),
                [] if stored else video.serve.get(name, []),
                video.cpu_s.get(name),
            )
            self.tracks.append(planned)
            self._by_folder[track.prefix.rpartition("/")[0]].append(planned)

    def find(self, key: str) -> tuple[PlannedTrack, int] | None:
        """Return the track and the position of the segment with this key."""
        folder = unquote(key)
        while folder:
            folder = folder.rpartition("/")[0]
            for planned in self._by_folder.get(folder, ()):
                if (position := planned.track.position_of(key)) is not None:
                    return planned, position
        return None

    def steered(self, key: str) -> Content | None:
        """Return a manifest as viewers get it, if the plan steers them."""
        steering, manifest = self.plan.steering, self.manifests.get(key)
        if steering and manifest and key not in self._steered:
            urls = {pathway(site): url for site, url in steering.caches.items()}
            body = steered_manifest(manifest.body, key, urls, steering.url)
            self._steered[key] = manifest._replace(body=body)
        return self._steered.get(key)

    def is_stored(self, key: str) -> bool:
        found = self.find(key)
        return found is not None and found[0].stored

    def stored_keys(self) -> Iterator[tuple[str, PlannedTrack, int]]:
        for planned in (planned for planned in self.tracks if planned.stored):
            for position in range(len(planned.track)):
                yield cache_key(planned.track.url(position)), planned, position

    def needed_inits(self) -> list[str]:
        """Return the init segments of what the site stores or transcodes."""
        made = [planned for planned in self.tracks if planned.cpu_s is not None]
        tracks = [planned.track for planned in self.tracks if planned.stored]
        tracks += [track for planned in made for track in (planned.track, planned.master)]
        return list({cache_key(track.init_url): None for track in tracks if track.init_url})
