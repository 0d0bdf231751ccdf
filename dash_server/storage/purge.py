"""Telling which objects belong to a video."""

from collections.abc import Callable, Iterable
from contextlib import suppress

from telcocdn.errors import InputError
from telcocdn.formats.dash.mpd import read_manifest
from telcocdn.formats.dash.track_finder import Finder, origin_key


def video_matcher(
    key: str, manifests: Iterable[bytes], *, whole_folder: bool
) -> Callable[[str], bool]:
    """Match the manifest at a key and all that its versions name, with any query."""
    path, finder = key.partition("?")[0], Finder[None]()
    named, folder = {path}, path[: path.rindex("/") + 1]
    for manifest in manifests:
        tracks = []
        with suppress(InputError):
            tracks = read_manifest(manifest, key)
        for track in tracks:
            finder.add(track, None)
            others = (origin_key(part.url) for part in (track.init, track.index) if part)
            named |= {other.partition("?")[0] for other in others if other}

    def matches(other: str) -> bool:
        bare = other.partition("?")[0]
        if bare in named or (whole_folder and bare.startswith(folder)):
            return True
        # A player may have added parameters to the manifest's.
        spellings = {other, *(other[:at] for at, mark in enumerate(other) if mark in "?&")}
        return any(any(True for _ in finder.find(each)) for each in spellings)

    return matches
