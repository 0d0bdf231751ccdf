"""The rewriting of a manifest on its way to a viewer: its URLs, their token, and steering."""

from typing import NamedTuple

from telcocdn.errors import InputError
from telcocdn.formats.manifests.dash.mpd_rewriting import rewritten_mpd
from telcocdn.formats.manifests.hls.playlist_rewriting import rewritten_playlist
from telcocdn.formats.manifests.hls.syntax import is_playlist
from telcocdn.formats.manifests.limits import check_size
from telcocdn.formats.manifests.relocation import Relocation


class Rewriting(NamedTuple):
    """Where a manifest comes from, and how viewers reach what it names."""

    path: str
    """The manifest's path on the origin, without its query."""
    origins: tuple[str, ...] = ()
    """The base URLs that the cache stands in for, without a final slash or credentials."""
    prefix: str = ""
    """Where the origin's root lies on this cache and on every other."""
    query: str = ""
    """A signed token, as `a=1&b=2`, for each URL that leads to a cache and lacks it."""
    pathways: tuple[tuple[str, str], ...] = ()
    """The id of each pathway and its cache's URL, the default first. Without any, no steering."""
    steering_url: str = ""
    """The steering server's base URL."""


def rewritten(data: bytes, how: Rewriting) -> bytes:
    """Return an MPD or a playlist as viewers get it: `data` itself if unchanged or unreadable."""
    if not (how.origins or how.prefix or how.query or how.pathways):
        return data
    rewrite = rewritten_playlist if is_playlist(data) else rewritten_mpd
    try:
        check_size(data)
        urls = Relocation(how.path, how.origins, how.prefix, how.query)
        result = rewrite(data, urls, dict(how.pathways), how.steering_url)
    except (InputError, ValueError):
        return data
    return data if result == data else result
