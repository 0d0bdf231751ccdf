import pytest

from telcocdn import InputError
from telcocdn.formats.mpd import MAX_MANIFEST_BYTES, read_manifest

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
    assert (track.name, track.bitrate_bps, track.is_video) == ("hd", 5000, True)
    assert track.init_url == "http://origin.test/films/b/hd.mp4"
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


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "not valid XML"),
        (b"<html/>", "not a DASH manifest"),
        (b"<MPD/>", "0 periods"),
        (b'<!DOCTYPE a [<!ENTITY b "c">]><MPD>&b;</MPD>', "entities"),
        (b" " * (MAX_MANIFEST_BYTES + 1), "limit of 16 MB"),
        (manifest(NUMBERED, 'type="dynamic"'), "live manifest"),
        (manifest(NUMBERED, ""), "has a duration"),
        (manifest(NUMBERED, 'mediaPresentationDuration="61"'), "not a duration"),
        (manifest(NUMBERED, 'mediaPresentationDuration="P9Y"'), "more segments than the limit"),
        (manifest(NUMBERED.replace('"20"', '"0"')), "duration='0'"),
        (manifest("<SegmentBase/>"), "representation 'hd': only a SegmentTemplate"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_manifest_and_the_cause(data, cause):
    with pytest.raises(InputError, match=f"^{URL}: .*{cause}"):
        read_manifest(data, URL)
