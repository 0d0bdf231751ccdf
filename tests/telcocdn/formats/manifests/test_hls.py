"""The HLS reader, on playlists small enough to work out by hand."""

import pytest

from telcocdn import InputError
from telcocdn.formats.manifests.hls.media_playlist import read_media_playlist
from telcocdn.formats.manifests.presentation import Document, load_tracks
from telcocdn.formats.manifests.sharing import combined, is_same_video
from telcocdn.formats.manifests.tracks import transcoding_obstacle

MASTER = """#EXTM3U
#EXT-X-DEFINE:NAME="folder",VALUE="/media"
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="de",URI="de/index.m3u8"
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="en, US",DEFAULT=YES,URI="en/index.m3u8"
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="unused",NAME="fr",URI="fr/index.m3u8"
#EXT-X-MEDIA:TYPE=SUBTITLES,GROUP-ID="s",NAME="en",URI="words.m3u8"
#EXT-X-STREAM-INF:BANDWIDTH=900000,CODECS="avc1.64001f, mp4a.40.2",AUDIO="a",SUBTITLES="s"
hi.m3u8
#EXT-X-STREAM-INF:BANDWIDTH=900000,CODECS="avc1.64001f, mp4a.40.2",AUDIO="a",SUBTITLES="s"
http://backup.example/hi.m3u8
#EXT-X-STREAM-INF:BANDWIDTH=600000,AVERAGE-BANDWIDTH=400000,RESOLUTION=640x360,AUDIO="a"
lo.m3u8
#EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=9000,URI="frames.m3u8"
"""


def playlist(*lines):
    return "\n".join(["#EXTM3U", *lines, "#EXT-X-ENDLIST"])


def segments(*names):
    return "\n".join(f"#EXTINF:4,\n{name}" for name in names)


def tracks_of(text, edit=str.encode, **playlists):
    texts = {f"/v/{name}.m3u8": edit(each) for name, each in playlists.items()}
    return load_tracks(Document(edit(text), "/v/master.m3u8"), texts.__getitem__)


def as_windows_saves(text):
    return text.replace("\n", " \r\n\r\n").encode("utf-8-sig")


@pytest.mark.parametrize("edit", [str.encode, as_windows_saves])
def test_variants_and_renditions_become_tracks(edit):
    ranges = "#EXT-X-BYTERANGE:30000@100", segments("a.mp4"), "#EXT-X-BYTERANGE:34000"
    sound = playlist('#EXT-X-MAP:URI="a.mp4",BYTERANGE="100@0"', *ranges, segments("a.mp4"))
    imported = '#EXT-X-DEFINE:IMPORT="folder"', '#EXT-X-MAP:URI="{$folder}/i.mp4"'
    playlists = {
        "hi": playlist(*imported, segments("{$folder}/9.m4s", "{$folder}/10.m4s")),
        "lo": playlist('#EXT-X-MAP:URI="lo.mp4"', segments("x.m4s", "y.m4s?z")),
        "frames": playlist("#EXT-X-BYTERANGE:5@0", segments("x.m4s")),
        "words": playlist("#EXTINF:8.5,Title, with a comma", "all.vtt"),
        **dict.fromkeys(["en/index", "de/index"], sound),
    }
    hi, lo, en, de, words = tracks = tracks_of(MASTER, edit, **playlists)
    # The sound has 64,000 bytes in 8 s, which the variants' bandwidths include.
    assert [(each.name, each.format.kind, each.bitrate_bps) for each in tracks] == [
        ("hi", "video", 836_000),
        ("lo", "video", 336_000),
        ("en", "audio", 64_000),
        ("de", "audio", 64_000),
        ("words", "text", 0),
    ]
    assert (hi.init.url, hi.url(1), lo.url(1)) == ("/media/i.mp4", "/media/10.m4s", "/v/y.m4s?z")
    assert (en.init.span, en.location(1)) == ((0, 99), ("/v/en/a.mp4", (30100, 64099)))
    assert (en.group != de.group, words.period_s, lo.format.height) == (True, 8, 360)
    assert transcoding_obstacle(lo, hi) == ""


def test_a_new_init_segment_starts_a_period_and_a_gap_only_passes_time():
    film = '#EXT-X-MAP:URI="f"', segments("1"), "#EXT-X-GAP", segments("2"), '#EXT-X-MAP:URI="f"'
    text = playlist('#EXT-X-MAP:URI="a"', segments("ad"), *film, segments("3"))
    ad, rest = tracks_of(text)
    assert [(each.period, each.period_s, len(each)) for each in (ad, rest)] == [
        (0, 4, 1),
        (1, 12, 2),
    ]
    assert (rest.url(1), rest.time_s(1), rest.init.url) == ("/v/3", 8, "/v/f")


@pytest.mark.parametrize(
    ("variant", "tag", "obstacle"),
    [
        ("", "", "MPEG-TS"),
        ("", '#EXT-X-MAP:URI="i"\n#EXT-X-KEY:METHOD=SAMPLE-AES,URI="k"', "encrypted"),
        (',CODECS="avc1.64001f,mp4a.40.2"', '#EXT-X-MAP:URI="i"', "not one plain video"),
        (',CODECS="hvc1.1.6.L93"', '#EXT-X-MAP:URI="i"', "not 8-bit H.264"),
    ],
)
def test_what_cannot_be_transcoded_says_why(variant, tag, obstacle):
    master = f"#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1{variant}\nv.m3u8"
    assert obstacle in tracks_of(master, v=playlist(tag, segments("1", "2")))[0].format.obstacle


def test_a_live_playlist_numbers_its_segments():
    text = f"#EXTM3U\n#EXT-X-TARGETDURATION:4\n#EXT-X-MEDIA-SEQUENCE:70\n{segments('a', 'b')}"
    live = read_media_playlist(text.encode(), "/v/m.m3u8")
    assert (live.ended, live.target_duration_s) == (False, 4)
    assert [(x.sequence, x.location.url) for x in live.segments()] == [(70, "/v/a"), (71, "/v/b")]


def test_titles_that_start_with_one_advertisement_are_not_one_video():
    film, same, other = (tracks_of(playlist(segments("ad", *x))) for x in ("abc", "abc", "xyz"))
    assert (is_same_video(film, same), is_same_video(film, other)) == (True, False)
    assert not is_same_video(film, tracks_of(playlist(segments("ad", *"abcdef"))))
    assert [each.name for each in combined([film, same, other])] == ["master", "master-2"]


VARIANTS = (f"#EXT-X-STREAM-INF:BANDWIDTH={n}\n{n}.m3u8" for n in range(501))
BAD = {
    "does not start with #EXTM3U": "<html>Not found</html>",
    "a live playlist": f"#EXTM3U\n{segments('a')}",
    "has no segments": playlist(),
    "line 2: 'a.ts' has no #EXTINF": playlist("a.ts"),
    "line 2: EXTINF 'nan' is not a number": playlist("#EXTINF:nan,", "a.ts"),
    "'0@5' is not a byte range": playlist("#EXT-X-BYTERANGE:0@5"),
    "BANDWIDTH is missing": "#EXTM3U\n#EXT-X-STREAM-INF:RESOLUTION=1x1\nv.m3u8",
    "cut short": "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1",
    "v.m3u8: line 2: a media playlist cannot": "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nv.m3u8",
    "more playlists than the limit of 500": "\n".join(["#EXTM3U", *VARIANTS]),
    "more segments than the limit": playlist("#EXTINF:1\na\n" * 1_000_001),
    "variables make it longer": playlist(
        f'#EXT-X-DEFINE:NAME="a",VALUE={"x" * 9**6}', "{$a}" * 999
    ),
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_input_is_refused_with_its_cause(cause):
    with pytest.raises(InputError, match=f"^/v/master.m3u8.*{cause}"):
        tracks_of(BAD[cause], v=BAD[cause])
