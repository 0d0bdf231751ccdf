"""The kinds of object that a cache tells apart: media segments, manifests, and all others."""

from enum import Enum, auto
from functools import lru_cache

_MANIFESTS = {"mpd": "application/dash+xml", "m3u8": "application/vnd.apple.mpegurl"}
_MEDIA = {
    "m4s": "video/iso.segment",
    **dict.fromkeys(["mp4", "m4v", "cmfv", "fmp4"], "video/mp4"),
    **dict.fromkeys(["m4a", "cmfa"], "audio/mp4"),
    "cmft": "application/mp4",
    "webm": "video/webm",
    "ts": "video/mp2t",
    "aac": "audio/aac",
    "ac3": "audio/ac3",
    "ec3": "audio/eac3",
    **dict.fromkeys(["vtt", "webvtt"], "text/vtt"),
    "ttml": "application/ttml+xml",
}
TYPES = {**_MANIFESTS, **_MEDIA, **dict.fromkeys(["jpg", "jpeg"], "image/jpeg"), "png": "image/png"}
STREAMED = frozenset([*_MANIFESTS, *_MEDIA])
"""The suffixes of what players fetch."""
UNKNOWN_TYPE = "application/octet-stream"

_VAGUE_TYPES = "", UNKNOWN_TYPE, "binary/octet-stream", "text/plain"
_ERROR_TYPES = "text/html", "application/json", "application/xml", "text/xml"


class Kind(Enum):
    """What an object is, as far as that decides how it is cached."""

    MEDIA = auto()
    MANIFEST = auto()
    OTHER = auto()


def is_text(content_type: str) -> bool:
    bare = content_type.partition(";")[0].strip().lower()
    return bare.startswith("text/") or bare.endswith(
        ("xml", "json", "javascript", "mpegurl", "mpd")
    )


def suffix_of(key: str) -> str:
    return key.partition("?")[0].rpartition(".")[2].lower()


@lru_cache(maxsize=256)
def classify(suffix: str, stated: str) -> tuple[Kind, str]:
    """Return an object's kind and content type, from its suffix and the type that was stated."""
    bare = stated.partition(";")[0].strip().lower()
    if bare == _MANIFESTS["mpd"] or bare.endswith(("mpegurl", ".mpd")):
        return Kind.MANIFEST, stated
    if suffix in _MANIFESTS and bare != "text/html":
        return Kind.MANIFEST, _MANIFESTS[suffix]
    is_media = bare.startswith(("video/", "audio/")) or bare in _MEDIA.values()
    # Some servers send their error pages with the status 200.
    is_media = is_media or (suffix in _MEDIA and bare not in _ERROR_TYPES)
    if bare in _VAGUE_TYPES:
        stated = TYPES.get(suffix) or stated or UNKNOWN_TYPE
    return Kind.MEDIA if is_media else Kind.OTHER, stated
