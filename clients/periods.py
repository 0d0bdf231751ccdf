"""Track selection: the bitrate ladder and audio track that a viewer plays in each DASH period."""

from itertools import groupby
from typing import NamedTuple

from clients.downloads import Download
from telcocdn.errors import at, unknown
from telcocdn.formats.manifests.dash.mpd import read_manifest
from telcocdn.formats.manifests.tracks import Track
from telcocdn.model.delivery import KINDS
from telcocdn.model.viewing import Visit


class Period(NamedTuple):
    """One DASH period as a viewer plays it: its length, bitrate ladder and audio track."""

    length_s: float
    ladder: list[Track]
    """Lowest bitrate first."""
    audio: Track | None

    def rung_like(self, track: Track) -> int:
        """Return the rung of the same name, or else the one nearest in bitrate."""
        ladder = self.ladder
        gaps = [(t.name != track.name, abs(t.bitrate_bps - track.bitrate_bps)) for t in ladder]
        return gaps.index(min(gaps))


def read_periods(manifest: Download, visit: Visit, pathway: str | None = None) -> list[Period]:
    tracks, wanted = read_manifest(manifest.body, manifest.url, pathway), visit.representation
    if wanted is not None and wanted not in (names := {track.name: None for track in tracks}):
        with at(visit.url):
            raise unknown("representation", wanted, names)
    return [_period([*each], wanted) for _, each in groupby(tracks, lambda track: track.period)]


def _period(tracks: list[Track], wanted: str | None) -> Period:
    def family(track: Track) -> object:
        form = track.format
        # Packagers may give each video its own adaptation set, but languages are not rungs.
        return form.kind, form.codecs[:3], form.dependent, form.kind == "video" or track.group

    lead = min(tracks, key=lambda t: (t.name != wanted, KINDS.index(t.format.kind)))
    ladder = sorted((t for t in tracks if family(t) == family(lead)), key=lambda t: t.bitrate_bps)
    sounds = (track for track in tracks if track.format.kind == "audio")
    audio = next(sounds, None) if lead.format.kind == "video" else None
    return Period(lead.length_s, ladder, audio)


def first_track(periods: list[Period], visit: Visit) -> Track:
    named = (t for period in periods for t in period.ladder if t.name == visit.representation)
    return next(named, periods[0].ladder[-1 if visit.abr == "fixed" else 0])
