"""The one interface to a presentation's manifests, whether DASH or HLS.

HLS spreads a presentation over several playlists, and the library opens no sockets. So a caller
fetches what `playlist_urls` names, in any way it likes, and gives that to `read_tracks`. One that
may block can leave both steps to `load_tracks`.
"""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

from telcocdn.errors import InputError, at
from telcocdn.formats.manifests.dash.mpd import read_manifest
from telcocdn.formats.manifests.dash.mpd_steering import read_mpd_steering
from telcocdn.formats.manifests.hls.media_playlist import MediaPlaylist, read_media_playlist
from telcocdn.formats.manifests.hls.multivariant import read_multivariant
from telcocdn.formats.manifests.hls.playlist_tracks import playlist_tracks
from telcocdn.formats.manifests.hls.syntax import is_multivariant, is_playlist
from telcocdn.formats.manifests.limits import MAX_ENTRIES
from telcocdn.formats.manifests.steering import Steering
from telcocdn.formats.manifests.tracks import Track

MANIFEST_SUFFIXES = ".mpd", ".m3u8"

_DYNAMIC = re.compile(rb"""<(?:\w+:)?MPD\s(?:[^>]*\s)?type\s*=\s*["']dynamic["']""")
_FINAL = re.compile(rb"^#EXT-X-(?:ENDLIST|PLAYLIST-TYPE:VOD)", re.MULTILINE)


class Document(NamedTuple):
    """A manifest or a playlist, with the URL against which its references are resolved."""

    data: bytes
    url: str


def playlist_urls(manifest: Document, pathway: str | None = None, shown: str = "") -> list[str]:
    """Return the media playlists that a manifest names. Only a multivariant playlist has any."""
    if not (is_playlist(manifest.data) and is_multivariant(manifest.data)):
        return []
    with at(shown or manifest.url):
        return [each.url for each in read_multivariant(*manifest, pathway).streams]


def read_tracks(
    manifest: Document,
    playlists: Mapping[str, Document],
    pathway: str | None = None,
    shown: str = "",
) -> list[Track]:
    """Return the tracks of an on-demand presentation, period by period.

    `playlists` are by the URLs of `playlist_urls`. One that is left out yields no track.
    """
    if not _is_hls(manifest):
        return read_manifest(*manifest, pathway, shown)
    with at(shown or manifest.url):
        streams, _, variables = read_multivariant(*manifest, pathway)
        if not is_multivariant(manifest.data):
            return playlist_tracks(streams, {manifest.url: _complete(manifest, {})})
        if sum(each.data.count(b"#EXTINF") for each in playlists.values()) > MAX_ENTRIES:
            raise InputError(f"lists more segments than the limit of {MAX_ENTRIES:,}")
        read = {}
        for url in (each.url for each in streams if each.url in playlists):
            with at(url):
                read[url] = _complete(playlists[url], variables)
        return playlist_tracks(streams, read)


def load_tracks(
    manifest: Document, read: Callable[[str], bytes | None], shown: str = ""
) -> list[Track]:
    """Return a presentation's tracks. `read` gives a playlist by its URL, or None to skip it."""
    playlists = {}
    for url in playlist_urls(manifest, shown=shown):
        with at(shown or manifest.url):
            if (data := read(url)) is not None:
                playlists[url] = Document(data, url)
    return read_tracks(manifest, playlists, shown=shown)


def read_steering(data: bytes, url: str) -> Steering | None:
    """Return a manifest's steering server and pathways, the default first."""
    if not is_playlist(data):
        return read_mpd_steering(data, url)
    with at(url):
        return read_multivariant(data, url).steering


def is_live(data: bytes) -> bool:
    """Say, without parsing it, whether this is a dynamic MPD or a media playlist that may grow."""
    if not is_playlist(data):
        return _DYNAMIC.search(data) is not None
    return b"#EXT-X-TARGETDURATION" in data and not _FINAL.search(data)


def _is_hls(manifest: Document) -> bool:
    """The name only decides which reader says what is wrong with a file that is neither."""
    named = manifest.url.partition("?")[0].lower().endswith(".m3u8")
    return is_playlist(manifest.data) or (named and b"MPD" not in manifest.data[:10_000])


def _complete(document: Document, variables: Mapping[str, str]) -> MediaPlaylist:
    if not (playlist := read_media_playlist(*document, variables)).ended:
        raise InputError("a live playlist (no EXT-X-ENDLIST): its segments are not known ahead")
    return playlist
