"""Manifests that name the same segments, as DASH and HLS do for CMAF, and so are one video."""

from collections.abc import Container, Sequence
from dataclasses import replace

from telcocdn.formats.manifests.references import without_server
from telcocdn.formats.manifests.tracks import Track
from telcocdn.model.delivery import KINDS


def file_at(track: Track, position: int = 0) -> str:
    """Return a segment's path and query. One manifest may name the server, and another not."""
    return without_server(track.url(position))


def lead_tracks(tracks: Sequence[Track]) -> list[Track]:
    """Return the pictures, or else the sound, of the longest period. Titles may share the rest."""
    kind = min((each.format.kind for each in tracks), key=KINDS.index)
    leads = [each for each in tracks if each.format.kind == kind]
    longest = max(leads, key=lambda each: each.period_s).period
    return [each for each in leads if each.period == longest]


def length_s(tracks: Sequence[Track]) -> float:
    """Return the length of all periods, as the first track of each gives it."""
    return sum({each.period: each.period_s for each in reversed(tracks)}.values())


def is_same_video(tracks: Sequence[Track], others: Sequence[Track]) -> bool:
    """Say whether a presentation has a lead track of another's, and about its length."""
    if not (tracks and others):
        return False
    slack_s = max(length_s(tracks) / 20, tracks[0].duration_s(0))
    if abs(length_s(tracks) - length_s(others)) > slack_s:
        return False
    return any(_twins(lead_tracks(tracks), others))


def combined(presentations: Sequence[Sequence[Track]]) -> list[Track]:
    """Return a video's tracks: those of its first manifest, and what only the others have."""
    tracks = [*presentations[0]]
    for more in presentations[1:]:
        pairs = [*zip(more, _twins(more, tracks), strict=True)]
        groups = {each.group: twin.group for each, twin in pairs if twin}
        names = {each.name: twin.name for each, twin in pairs if twin}
        taken, unused_group = {each.name for each in tracks}, max(t.group for t in tracks) + 1
        for each in (each for each, twin in pairs if not twin):
            if each.name not in names:
                names[each.name] = name = unused_name(each.name, taken)
                taken.add(name)
            group = groups.get(each.group, unused_group + each.group)
            tracks.append(replace(each, name=names[each.name], group=group))
    return sorted(tracks, key=lambda each: each.period)


def unused_name(plain: str, taken: Container[str]) -> str:
    name, number = plain, 1
    while name in taken:
        name = f"{plain}-{(number := number + 1)}"
    return name


def _twins(tracks: Sequence[Track], others: Sequence[Track]) -> list[Track | None]:
    """Return for each track the other that has the same files, if there is one."""
    by_first = {file_at(other): other for other in reversed(others)}

    def twin(track: Track) -> Track | None:
        if not (other := by_first.get(file_at(track))):
            return None
        # Two titles may start with one advertisement.
        middle = min(len(track), len(other)) // 2
        return other if file_at(track, middle) == file_at(other, middle) else None

    return [*map(twin, tracks)]
