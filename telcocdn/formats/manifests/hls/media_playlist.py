"""A parser for HLS media playlists, live or complete."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from telcocdn.errors import InputError
from telcocdn.formats.manifests.hls.syntax import attributes, number, read_lines
from telcocdn.formats.manifests.limits import MAX_ENTRIES
from telcocdn.formats.manifests.references import join, join_all
from telcocdn.formats.manifests.segment_urls import Location, Span

_BYTE_RANGE = re.compile(r"\s*([0-9]{1,18})(?:\s*@\s*([0-9]{1,18}))?")
_LONGEST_SEGMENT_S = 10**6


class Segment(NamedTuple):
    """One segment of a media playlist."""

    sequence: int
    duration_s: float
    location: Location
    init: Location | None


@dataclass
class MediaPlaylist:
    """One version of a media playlist. Its segments are in columns, as there may be thousands."""

    media_sequence: int = 0
    """The number of the first segment."""
    target_duration_s: float = 0
    ended: bool = False
    """Whether no segment will be added: it has EXT-X-ENDLIST, or is of type VOD."""
    encrypted: bool = False
    urls: list[str] = field(default_factory=list)
    durations_s: list[float] = field(default_factory=list)
    spans: dict[int, Span] = field(default_factory=dict)
    """By position, like the rest."""
    inits: dict[int, Location] = field(default_factory=dict)
    """Each holds from its position up to the next."""
    gaps: set[int] = field(default_factory=set)
    """The segments that the server does not have."""
    dates: dict[int, str] = field(default_factory=dict)
    """When segments start, as EXT-X-PROGRAM-DATE-TIME writes it."""

    def segments(self) -> list[Segment]:
        """Return the segments that can be fetched."""
        found, init = [], None
        for at, (url, duration_s) in enumerate(zip(self.urls, self.durations_s, strict=True)):
            init, place = self.inits.get(at, init), Location(url, self.spans.get(at))
            if at not in self.gaps:
                found.append(Segment(self.media_sequence + at, duration_s, place, init))
        return found


def read_media_playlist(
    data: bytes, url: str, variables: Mapping[str, str] | None = None
) -> MediaPlaylist:
    """Read a playlist, with URLs resolved against its own. It may import the `variables`."""
    if data.count(b"#EXTINF") > MAX_ENTRIES:
        raise InputError(f"lists more segments than the limit of {MAX_ENTRIES:,}")
    playlist, known = MediaPlaylist(), dict[str, float]()
    references, durations_s = playlist.urls, playlist.durations_s
    duration_s = None
    for count, line in enumerate(read_lines(data, url, variables or {})[0], 1):
        try:
            if line in known:
                duration_s = known[line]
            elif not line:
                continue
            elif line[0] != "#":
                if duration_s is None:
                    raise InputError(f"{line!r:.60} has no #EXTINF before it")
                references.append(line)
                durations_s.append(duration_s)
                duration_s = None
            elif line.startswith("#EXTINF:"):
                duration_s = known[line] = _duration_s(line[8:].partition(",")[0])
            else:
                _apply(playlist, line, url)
        except InputError as error:
            raise InputError(f"line {count}: {error}") from None
    playlist.urls = join_all(url, references)
    return playlist


def _duration_s(text: str) -> float:
    if (duration_s := number(text.strip(), "EXTINF")) > _LONGEST_SEGMENT_S:
        raise InputError(f"EXTINF {text!r:.40} is over the limit of {_LONGEST_SEGMENT_S:,} s")
    return duration_s


def _apply(playlist: MediaPlaylist, line: str, url: str) -> None:
    (tag, _, value), position = line.partition(":"), len(playlist.urls)
    match tag:
        case "#EXT-X-BYTERANGE":
            before = playlist.spans.get(position - 1)
            playlist.spans[position] = _span(value, before[1] + 1 if before else 0)
        case "#EXT-X-MAP":
            if not (given := attributes(value)).get("URI"):
                raise InputError("EXT-X-MAP has no URI")
            span = _span(given["BYTERANGE"], 0) if "BYTERANGE" in given else None
            init = Location(join(url, given["URI"]), span)
            if init != next(reversed(playlist.inits.values()), None):
                playlist.inits[position] = init
        case "#EXT-X-KEY":
            playlist.encrypted |= attributes(value).get("METHOD") != "NONE"
        case "#EXT-X-PROGRAM-DATE-TIME":
            playlist.dates[position] = value
        case "#EXT-X-GAP":
            playlist.gaps.add(position)
        case "#EXT-X-MEDIA-SEQUENCE":
            playlist.media_sequence = int(number(value.strip(), tag[1:]))
        case "#EXT-X-TARGETDURATION":
            playlist.target_duration_s = number(value.strip(), tag[1:])
        case "#EXT-X-PLAYLIST-TYPE":
            playlist.ended |= value.strip().upper() == "VOD"
        case "#EXT-X-ENDLIST":
            playlist.ended = True
        case "#EXT-X-STREAM-INF":
            raise InputError("a media playlist cannot list variants")


def _span(text: str, following: int) -> Span:
    if not (found := _BYTE_RANGE.fullmatch(text)) or not int(found[1]):
        raise InputError(f"{text!r:.40} is not a byte range like '863@0'")
    first = int(found[2] or following)
    return first, first + int(found[1]) - 1
