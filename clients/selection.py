"""Track selection: the bitrate ladder and the audio track that a viewer plays."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from telcocdn.errors import at, unknown
from telcocdn.formats.manifests.hls.multivariant import Stream
from telcocdn.formats.manifests.live import Rendition
from telcocdn.formats.manifests.tracks import Track
from telcocdn.model.delivery import KINDS
from telcocdn.model.viewing import Visit

T = TypeVar("T", Track, Rendition)


@dataclass(frozen=True)
class Selection(Generic[T]):
    """What a viewer plays of one period."""

    lead: T
    """The track that the viewer asked for, or else the first."""
    ladder: list[T]
    """Lowest bitrate first."""
    audio: T | None

    def rung_like(self, track: T) -> int:
        """Return the rung of the same name, or else the one nearest in bitrate."""
        ladder = self.ladder
        gaps = [(t.name != track.name, abs(t.bitrate_bps - track.bitrate_bps)) for t in ladder]
        return gaps.index(min(gaps))


def check_wanted(visit: Visit, names: Iterable[str]) -> None:
    known = dict.fromkeys(names)
    if visit.representation is not None and visit.representation not in known:
        with at(visit.url):
            raise unknown("representation", visit.representation, known)


def select(tracks: Sequence[T], wanted: str | None) -> Selection[T]:
    def family(track: T) -> object:
        form = track.format
        # Packagers may give each video its own adaptation set, but languages are not rungs.
        return form.kind, form.codecs[:3], form.dependent, form.kind == "video" or track.group

    lead = min(tracks, key=lambda t: (t.name != wanted, KINDS.index(t.format.kind)))
    ladder = sorted((t for t in tracks if family(t) == family(lead)), key=lambda t: t.bitrate_bps)
    sounds = (track for track in tracks if track.format.kind == "audio")
    return Selection(lead, ladder, next(sounds, None) if lead.format.kind == "video" else None)


def first_track(periods: Sequence[Selection[T]], visit: Visit) -> T:
    named = (t for period in periods for t in period.ladder if t.name == visit.representation)
    return next(named, periods[0].ladder[-1 if visit.abr == "fixed" else 0])


def playable_streams(streams: Sequence[Stream], visit: Visit) -> list[Stream]:
    """Return the HLS playlists that a viewer may need, the one that it starts with first.

    Variants with the sound in their own segments need no other, even if one is on offer.
    """
    check_wanted(visit, (each.name for each in streams))
    wanted, sign = visit.representation, -1 if visit.abr == "fixed" else 1
    lead = min(
        streams,
        key=lambda s: (s.name != wanted, KINDS.index(s.kind or "video"), sign * s.bitrate_bps),
    )
    others = (s for s in streams if s.group == lead.group or s.url in lead.audio[:1])
    return [lead, *(each for each in others if each is not lead)]
