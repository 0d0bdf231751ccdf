"""What a `codecs` string (RFC 6381) says about a track."""

_KIND_OF_CODEC = {
    **dict.fromkeys(["mp4a", "ac-3", "ec-3", "ac-4", "opus", "vorb", "flac"], "audio"),
    **dict.fromkeys(["stpp", "wvtt", "ttml"], "text"),
}
_EIGHT_BIT_PROFILES = "42", "4d", "58", "64"


def kind_of_codec(codec: str) -> str | None:
    """Return `audio` or `text` for a codec known to be one of them."""
    return _KIND_OF_CODEC.get(codec[:4])


def codec_obstacle(kind: str, codecs: str, *, in_mp4: bool, dependent: bool = False) -> str:
    """Say why such a track can neither be transcoded nor serve as a master, or return ''."""
    if kind != "video":
        return f"it is {kind}"
    if "," in codecs or dependent:
        return "it is not one plain video stream"
    entry, _, profile = codecs.partition(".")  # FFmpeg writes `avc3` without a profile.
    plain = entry in ("avc1", "avc3") and (not profile or profile.startswith(_EIGHT_BIT_PROFILES))
    return "" if in_mp4 and (plain or not codecs) else "it is not 8-bit H.264 in MP4"
