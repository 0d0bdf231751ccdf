import pytest

from telcocdn import InputError
from telcocdn.formats.manifests.dash.mpd import read_manifest
from telcocdn.formats.manifests.limits import MAX_MANIFEST_BYTES
from telcocdn.formats.manifests.tracks import transcoding_obstacle

URL = "http://origin.test/films/a/manifest.mpd"


def manifest(template, root='mediaPresentationDuration="PT1M1S"', inner=""):
    return f"""<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" {root}><Period>
        <AdaptationSet mimeType="video/mp4">{template}
        <Representation id="hd" bandwidth="5000">{inner}</Representation>
        </AdaptationSet></Period></MPD>""".encode()


NUMBERED = (
    '<SegmentTemplate timescale="10" duration="20" startNumber="5" '
    'initialization="$RepresentationID$.mp4" media="$Bandwidth$/s$$$Number%03d$.m4s"/>'
)
TIMED = """<SegmentTemplate timescale="100" media="$Time$.m4s"><SegmentTimeline>
    <S t="50" d="200" r="1"/><S d="100"/><S t="600" d="300" r="-1"/>
    </SegmentTimeline></SegmentTemplate>"""


def test_numbered_segments():
    (track,) = read_manifest(manifest(NUMBERED, inner="<BaseURL>../b/</BaseURL>"), URL)
    assert (track.name, track.bitrate_bps, track.format.kind) == ("hd", 5000, "video")
    assert track.init.url == "http://origin.test/films/b/hd.mp4"
    assert len(track) == 31  # 61 s in segments of 2 s
    assert track.url(2) == "http://origin.test/films/b/5000/s$007.m4s"
    assert (track.time_s(2), track.duration_s(2), track.position_at(5.9)) == (4, 2, 2)


def test_a_timeline():
    (track,) = read_manifest(manifest(TIMED, 'mediaPresentationDuration="PT12S"'), "/m.mpd")
    urls = ["/50.m4s", "/250.m4s", "/450.m4s", "/600.m4s", "/900.m4s"]
    assert [track.url(position) for position in range(len(track))] == urls
    assert [track.position_of(url) for url in urls] == [0, 1, 2, 3, 4]
    assert [track.position_of(f"/{time}.m4s") for time in (0, 51, 1200)] == [None] * 3


def test_a_representation_overrides_part_of_the_template():
    (track,) = read_manifest(manifest(NUMBERED, inner='<SegmentTemplate startNumber="0"/>'), URL)
    assert track.url(0).endswith("/5000/s$000.m4s")


@pytest.mark.parametrize("name", ["s$004.m4s", "s$036.m4s", "s$7.m4s", "s$007.mp4", "s$.m4s"])
def test_other_urls_have_no_position(name):
    (track,) = read_manifest(manifest(NUMBERED), "/m.mpd")
    assert track.position_of("/5000/s%24007.m4s") == 2
    assert track.position_of(f"/5000/{name}") is None


def test_a_list_of_byte_ranges():
    listed = """<BaseURL>all.mp4</BaseURL><SegmentList duration="30.5"><Initialization range="0-9"/>
        <SegmentURL mediaRange="10-99"/>
        <SegmentURL media="b.mp4" mediaRange="0-49"/></SegmentList>"""
    (track,) = read_manifest(manifest("", inner=listed), "/f/m.mpd")
    places = [track.init, *map(track.location, range(len(track)))]
    assert places == [("/f/all.mp4", (0, 9)), ("/f/all.mp4", (10, 99)), ("/f/b.mp4", (0, 49))]
    assert (track.time_s(1), track.length_s) == (30.5, 61)


def test_periods_inherit_and_end_where_the_next_begins():
    data = b"""\n<?xml version="1.0"?><MPD mediaPresentationDuration="PT10S" x:y="1">
      <Period><SegmentTemplate duration="2.0" media="$RepresentationID$$Number$.m4s?a=1&b=2"/>
        <AdaptationSet mimeType="audio/mp4"><Representation id="a" bandwidth="6.4e4"/>
        </AdaptationSet>
        <BaseURL>one/</BaseURL></Period>
      <Period start="PT3S"><AdaptationSet mimeType="text/vtt">
        <Representation id="a"><BaseURL>en.vtt</BaseURL></Representation></AdaptationSet></Period>
      <BaseURL>/top/</BaseURL></MPD>"""
    sound, text = read_manifest(data, "/m.mpd")
    assert (sound.bitrate_bps, len(sound), sound.length_s) == (64000, 2, 3)
    assert sound.url(1) == "/top/one/a2.m4s?a=1&b=2"
    assert (text.name, text.format.kind, text.period, text.length_s) == ("a-2", "text", 1, 7)
    assert text.url(0) == "/top/en.vtt"


@pytest.mark.parametrize(
    ("attributes", "inner", "cause"),
    [
        ('codecs="avc1.64001f"', "", ""),
        ('codecs="hvc1.1.6.L93.90"', "", "it is not 8-bit H.264 in MP4"),
        ('codecs="avc1.6e001f"', "", "it is not 8-bit H.264 in MP4"),
        ('codecs="avc1.64001f,mp4a.40.2"', "", "it is not one plain video stream"),
        ('mimeType="audio/mp4"', "", "it is audio"),
        ("", "<ContentProtection/>", "it is encrypted"),
        ("", '<SegmentTemplate duration="30"/>', "its segments are not aligned with the master's"),
    ],
)
def test_what_cannot_be_transcoded(attributes, inner, cause):
    low = f'{NUMBERED}<Representation id="sd" bandwidth="9" {attributes}>{inner}</Representation>'
    assert transcoding_obstacle(*read_manifest(manifest(low), URL)) == cause


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "not valid XML"),
        (b"<html/>", "not a DASH manifest"),
        (b"<MPD/>", "no representations"),
        (b'<!DOCTYPE a [<!ENTITY b "c">]><MPD>&b;</MPD>', "entities"),
        (b" " * (MAX_MANIFEST_BYTES + 1), "limit of 16 MB"),
        (manifest(NUMBERED, 'type="dynamic"'), "live manifest"),
        (manifest(NUMBERED, ""), "has a duration"),
        (manifest(NUMBERED, 'mediaPresentationDuration="61"'), "not a duration"),
        (manifest(NUMBERED, 'mediaPresentationDuration="P9Y"'), "more segments than the limit"),
        (manifest(NUMBERED.replace('"20"', '"0"')), "duration='0'"),
        (manifest('<SegmentBase indexRange="9-1"/>'), "representation 'hd': .*not a byte range"),
        (b"<MPD>" + b"<a/>" * 600_000 + b"</MPD>", "more elements than the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_manifest_and_the_cause(data, cause):
    with pytest.raises(InputError, match=f"^{URL}: .*{cause}"):
        read_manifest(data, URL)


def test_an_empty_period_has_no_tracks():
    inner = f"<AdaptationSet>{NUMBERED}<Representation/></AdaptationSet>"
    periods = "".join(f'<Period start="PT{at}S">{inner}</Period>' for at in (0, 4, 4, 10))
    tracks = read_manifest(f'<MPD mediaPresentationDuration="PT10S">{periods}</MPD>'.encode(), URL)
    assert [track.period_s for track in tracks] == [4, 6]


@pytest.mark.parametrize("start", [b"\xef\xbb\xbf\n", b"<!-- made by a script -->\n"])
def test_clutter_around_a_manifest_is_overlooked(start):
    cluttered = start + b'<?xml version="1.0"?><!DOCTYPE MPD>' + manifest(NUMBERED) + b"\0"
    assert read_manifest(cluttered, URL) == read_manifest(manifest(NUMBERED), URL)
