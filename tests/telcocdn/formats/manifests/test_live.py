"""Live manifests, with answers worked out on paper. The streams start at Unix time 1000."""

import pytest

from telcocdn.errors import InputError
from telcocdn.formats.manifests.dash.live_mpd import LiveMpd
from telcocdn.formats.manifests.hls.live_playlists import LivePlaylists
from telcocdn.formats.manifests.hls.multivariant import read_multivariant

LIVE = 'type="dynamic" availabilityStartTime="1970-01-01T00:16:40Z" minimumUpdatePeriod="PT9S"'
NUMBERS = '<SegmentTemplate duration="2" startNumber="5" media="$RepresentationID$$Number$"/>'
MASTER = b"""#EXTM3U
#EXT-X-STREAM-INF:BANDWIDTH=1
a.m3u8
#EXT-X-STREAM-INF:BANDWIDTH=2
b.m3u8
"""


def period(addressing, name="v", attributes=""):
    representation = f'<Representation id="{name}" bandwidth="1" mimeType="video/mp4"/>'
    group = f"<AdaptationSet>{addressing}{representation}</AdaptationSet>"
    return f"<Period {attributes}>{group}</Period>"


def mpd(inside, attributes=LIVE):
    return f"<MPD {attributes}>{inside}</MPD>".encode()


def timeline(entries):
    return (
        '<SegmentTemplate timescale="10" presentationTimeOffset="500" media="$Time$">'
        f"<SegmentTimeline>{entries}</SegmentTimeline></SegmentTemplate>"
    )


def window_of(data, now_s):
    manifest = LiveMpd(data, "http://o/m.mpd", now_s)
    return manifest.window(manifest.renditions()[0], None, now_s)


def listed(window):
    return [(each.location.url[9:], each.start_s, each.duration_s) for each in window.segments]


def test_numbers_follow_the_clock_within_the_time_shift_buffer():
    data = mpd(period(NUMBERS, "v", 'start="PT10S"'), f'{LIVE} timeShiftBufferDepth="PT4S"')
    window = window_of(data, 1019)
    assert listed(window) == [("v7", 1014, 2), ("v8", 1016, 2)]
    assert (window.next_s, window.refresh_s, window.ended) == (1020, 9, False)
    assert (window_of(data, 900).segments, window_of(data, 900).next_s) == ([], 1012)
    assert listed(window_of(data, 2_000_001_011))[-1] == ("v1000000004", 2_000_001_008, 2)


def test_a_timeline_offers_what_it_lists_unless_it_repeats_without_end():
    window = window_of(mpd(period(timeline('<S t="600" d="20" r="1"/><S d="15"/>'))), 1000)
    assert listed(window) == [("600", 1010, 2), ("620", 1012, 2), ("640", 1014, 1.5)]
    assert (window.next_s, window.refresh_s) == (None, 1.5)
    window = window_of(mpd(period(timeline('<S t="600" d="20" r="-1"/>'))), 1015)
    assert (listed(window), window.next_s) == ([("600", 1010, 2), ("620", 1012, 2)], 1016)


def test_a_window_runs_across_periods():
    data = mpd(period(NUMBERS, "film", 'duration="PT3S"') + period(NUMBERS, "ad"))
    assert listed(window_of(data, 1006)) == [
        ("film5", 1000, 2),
        ("film6", 1002, 1),
        ("ad5", 1003, 2),
    ]


@pytest.mark.parametrize("kind", ['type="static"', LIVE.partition(" minimum")[0]])
def test_a_last_version_ends_the_stream(kind):
    manifest = LiveMpd(mpd(period(NUMBERS)), "http://o/m.mpd", 1001)
    (rendition,) = manifest.renditions()
    last = mpd(period(NUMBERS), f'{kind} mediaPresentationDuration="PT3S"')
    manifest.update(rendition, None, last, "http://o/m.mpd", 1050)
    window = manifest.window(rendition, None, 1050)
    assert (listed(window), window.ended) == ([("v5", 1000, 2), ("v6", 1002, 1)], True)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (mpd(period(NUMBERS), 'type="dynamic"'), "needs an availabilityStartTime"),
        (mpd(period(NUMBERS), 'availabilityStartTime="noon"'), "'noon' is not a time"),
        (mpd(period('<SegmentTemplate media="$Number$"/>')), "needs a segment duration"),
    ],
)
def test_a_manifest_that_does_not_say_when_is_refused(data, cause):
    with pytest.raises(InputError, match=cause):
        window_of(data, 1010)


def follow(*versions):
    """Each version is (rung, media sequence, date of its first segment, now)."""
    streams = read_multivariant(MASTER, "http://o/m.m3u8").streams
    playlists = LivePlaylists(MASTER, "http://o/m.m3u8", streams)
    for rung, first, date, now_s in versions:
        lines = ["#EXTM3U", f"#EXT-X-MEDIA-SEQUENCE:{first}"]
        lines += [f"#EXT-X-PROGRAM-DATE-TIME:1970-01-01T{date}+0000"] * bool(date)
        lines += [f"#EXTINF:2,\n{number}" for number in (first, first + 1)]
        rendition = playlists.renditions()[rung]
        playlists.update(rendition, None, "\n".join(lines).encode(), "http://o/a.m3u8", now_s)
    return [(s.number, s.start_s, s.made_s) for s in playlists.window(rendition, None, 0).segments]


def test_playlists_without_dates_end_now_and_then_keep_in_step_by_their_numbers():
    assert follow((0, 7, "", 1004)) == [(7, 1000, 1000), (8, 1002, 1002)]
    assert follow((0, 7, "", 1004), (1, 8, "", 1007)) == [(8, 1002, 1002), (9, 1004, 1004)]


def test_dates_align_variants_and_a_jump_in_them_skips_nothing():
    first, jumped = (0, 7, "00:16:40", 5000), (0, 8, "00:00:02", 5002)
    assert follow(first, (1, 8, "00:16:40", 5000)) == [(8, 1000, 1000), (9, 1002, 1002)]
    assert follow(first, jumped) == [(8, 1002, 2), (9, 1004, 4)]
    assert follow(first, jumped, (1, 50, "00:00:04", 5003)) == [(50, 1004, 4), (51, 1006, 6)]
