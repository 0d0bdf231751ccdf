"""The tracks of an HLS presentation, made from its parsed playlists."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby, pairwise
from pathlib import PurePosixPath

from telcocdn.errors import InputError
from telcocdn.formats.http.cache_keys import is_plain
from telcocdn.formats.manifests.codecs import codec_obstacle
from telcocdn.formats.manifests.hls.media_playlist import MediaPlaylist
from telcocdn.formats.manifests.hls.multivariant import Stream
from telcocdn.formats.manifests.limits import MAX_TRACKS
from telcocdn.formats.manifests.segment_urls import Listed, Template
from telcocdn.formats.manifests.timeline import Timeline
from telcocdn.formats.manifests.tracks import Format, Track

_TICKS_IN_A_SECOND = 10**6
_USUAL_AUDIO_BPS = 128_000
_KIND_OF_SUFFIX = {
    **dict.fromkeys([".aac", ".ac3", ".ec3", ".mp3", ".m4a", ".cmfa"], "audio"),
    **dict.fromkeys([".vtt", ".webvtt", ".cmft"], "text"),
}


def playlist_tracks(
    streams: Sequence[Stream], playlists: Mapping[str, MediaPlaylist]
) -> list[Track]:
    """Return the tracks of the streams that have a playlist, period by period.

    A new period starts where the init segment changes. I-frame playlists that only point into
    other tracks' files are left out.
    """
    read = [(each, playlists[each.url]) for each in streams if each.url in playlists]
    if not read:
        raise InputError("has none of its media playlists on the same server")
    if sum(len(playlist.inits) or 1 for _, playlist in read) > MAX_TRACKS:
        raise InputError(f"has more init segments than the limit of {MAX_TRACKS:,}")
    firsts = {url for each, playlist in read if each.kind != "image" for url in playlist.urls[:1]}
    known_bps = {each.url: each.bitrate_bps or _measured_bps(playlist) for each, playlist in read}
    # A variant's bandwidth includes its audio, whose own is seldom stated.
    lowest_bps = min((each.bitrate_bps for each, _ in read if each.audio), default=0)
    usual_bps = min(_USUAL_AUDIO_BPS, lowest_bps // 3)
    tracks: list[Track] = []
    for each, playlist in read:
        if each.kind == "image" and firsts.intersection(playlist.urls[:1]):
            continue
        audio_bps = max((known_bps.get(url) or usual_bps for url in each.audio), default=0)
        bitrate_bps = known_bps[each.url]
        bitrate_bps -= audio_bps if audio_bps < bitrate_bps else 0
        tracks.extend(_periods(each, playlist, bitrate_bps))
    if not tracks:
        raise InputError("has no segments")
    tracks.sort(key=lambda track: track.period)
    # Sound and subtitles end a little before or after the picture, which sets a period's length.
    leads = sorted(tracks, key=lambda track: track.format.kind != "video")
    lengths_s = {track.period: track.period_s for track in reversed(leads)}
    return [replace(track, period_s=lengths_s[track.period]) for track in tracks]


def stream_format(stream: Stream, playlist: MediaPlaylist) -> Format:
    suffix = PurePosixPath("".join(playlist.urls[:1]).partition("?")[0]).suffix.lower()
    kind = stream.kind or _KIND_OF_SUFFIX.get(suffix, "video")
    if playlist.encrypted:
        obstacle = "it is encrypted"
    elif kind == "video" and (suffix == ".ts" or not playlist.inits):
        obstacle = "its segments are MPEG-TS, not MP4"
    else:
        obstacle = codec_obstacle(kind, stream.codecs, in_mp4=True)
    picture = stream.width, stream.height, stream.frame_rate
    return Format(kind, stream.codecs, *picture, False, obstacle)


def _measured_bps(playlist: MediaPlaylist) -> int:
    """Return the mean bitrate if the playlist gives its segments' sizes, and else zero."""
    size_bytes = sum(last + 1 - first for first, last in playlist.spans.values())
    return round(8 * size_bytes / max(sum(playlist.durations_s), 1e-3))


def _periods(stream: Stream, playlist: MediaPlaylist, bitrate_bps: int) -> Iterator[Track]:
    form, count = stream_format(stream, playlist), len(playlist.urls)
    for period, (first, end) in enumerate(pairwise(sorted({0, *playlist.inits, count}))):
        if not (present := [at for at in range(first, end) if at not in playlist.gaps]):
            continue
        timeline = _timeline(playlist, first, end)
        place = period, stream.group, timeline.ticks / timeline.timescale
        init, media = playlist.inits.get(first), _media(playlist, present)
        yield Track(stream.name, bitrate_bps, form, *place, init, None, timeline, media)


def _timeline(playlist: MediaPlaylist, first: int, end: int) -> Timeline:
    lengths_s = playlist.durations_s[first:end]
    for gap in playlist.gaps.intersection(range(first, end)) if playlist.gaps else ():
        lengths_s[gap - first] = -lengths_s[gap - first] - 1e-9
    firsts, starts, durations, now = [0], [], [], 0
    for length_s, run in groupby(lengths_s):
        count, ticks = len([*run]), max(round(abs(length_s) * _TICKS_IN_A_SECOND), 1)
        if length_s >= 0:  # Gaps only pass the time.
            firsts.append(firsts[-1] + count)
            starts.append(now)
            durations.append(ticks)
        now += count * ticks
    return Timeline.of(_TICKS_IN_A_SECOND, firsts, starts, durations)


def _media(playlist: MediaPlaylist, positions: list[int]) -> Template | Listed:
    spans = [*map(playlist.spans.get, positions)] if playlist.spans else []
    media = Listed.of([playlist.urls[at] for at in positions], spans)
    # A cache finds a template's segments without an entry for each.
    return (is_plain(media.url(0)) and media.as_template()) or media
