"""Rewritten manifests, read back with the standard library's XML and URL code."""

import re
from urllib.parse import urljoin
from xml.etree import ElementTree

import pytest

from telcocdn.formats.manifests.presentation import Document, playlist_urls, read_steering
from telcocdn.formats.manifests.rewriting import Rewriting, rewritten

ORIGIN = "http://origin.example"
PLAIN = Rewriting("/v/m", (ORIGIN,))
TENANT = PLAIN._replace(prefix="/t", query="a=1&b=2")
STEERED = TENANT._replace(
    pathways=(("west", "http://w.example"), ("east", "http://e.example")),
    steering_url="http://s.example",
)
MASTER = b"""#EXTM3U
#EXT-X-SESSION-KEY:METHOD=AES-128,URI="http://origin.example/key"
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="en, URI=x",URI="en/index.m3u8"
#EXT-X-MEDIA:TYPE=CLOSED-CAPTIONS,GROUP-ID="c",NAME="en",INSTREAM-ID="CC1"
#EXT-X-STREAM-INF:BANDWIDTH=9,AUDIO="a",CLOSED-CAPTIONS="c"
http://origin.example/v/hi.m3u8
#EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=1,URI="/v/frames.m3u8"
"""


def mpd(inside, attributes=""):
    return f"<MPD {attributes}>{inside}</MPD>".encode()


def period(inside, above=""):
    level = f"<AdaptationSet>{above}<Representation>{inside}</Representation></AdaptationSet>"
    return f"<Period>{level}</Period>"


def found(data, path, attribute=None):
    elements = ElementTree.fromstring(data).findall(f".//{{*}}{path}")
    return [each.get(attribute) if attribute else each.text for each in elements]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("s.ts", "s.ts?a=1&b=2"),
        ("../x/s.ts?k=v#t", "../x/s.ts?k=v&a=1&b=2#t"),
        ("s.ts?b=9", "s.ts?b=9&a=1"),
        ("/x/s.ts", "/t/x/s.ts?a=1&b=2"),
        ("../../../s.ts", "/t/s.ts?a=1&b=2"),
        ("HTTP://Origin.example:80/x/%2Fs.ts", "/t/x/%2Fs.ts?a=1&b=2"),
        ("//origin.example/s.ts", "/t/s.ts?a=1&b=2"),
        ("http://backup.example/base/s.ts", "/t/s.ts?a=1&b=2"),
        ("/base/s.ts", "/t/s.ts?a=1&b=2"),
        ("{$here}/s.ts", "/t/x/s.ts?a=1&b=2"),
        *[
            (url, url)
            for url in [
                "http://backup.example/basement/s.ts",
                "http://backup.example/base/../s.ts",
                "http://origin.example.net/s.ts",
                "http://origin.example:81/s.ts",
                "http://origin.example:x/s.ts",
                "https://origin.example/s.ts",
                "http://user@origin.example/s.ts",
                "http://origin.example//ads.example/s.ts",
                "http://origin.example/_telcocdn/status",
                "http://ads.example/s.ts?from=http://origin.example/",
                "http://ads.example",
                "//ads.example",
                "///ads.example/s.ts",
                "/\\ads.example/s.ts",
                "data:text/plain,x",
                "{$imported}/s.ts",
            ]
        ],
    ],
)
def test_only_urls_that_the_cache_serves_lead_to_it_with_the_token(given, expected):
    text = f'#EXTM3U\r\n#EXT-X-DEFINE:NAME="here",VALUE="{ORIGIN}/x"\r\n#EXTINF:2,\r\n%s\r\n'
    how = TENANT._replace(origins=(ORIGIN, "http://backup.example/base"))
    assert rewritten((text % given).encode(), how) == (text % expected).encode()


def test_a_media_playlist_keeps_its_services_and_stays_relative_when_steered():
    lines = [
        ('#EXT-X-MAP:URI="%s",BYTERANGE="9@0"', f"{ORIGIN}/i.mp4", "/t/i.mp4?a=1&b=2"),
        ('#EXT-X-PART:DURATION=1,URI="%s"', "p.mp4", "p.mp4?a=1&b=2"),
        ('#EXT-X-PRELOAD-HINT:TYPE=PART,URI="%s"', "/p.mp4", "/t/p.mp4?a=1&b=2"),
        ('#EXT-X-RENDITION-REPORT:URI="%s"', "../b.m3u8", "../b.m3u8?a=1&b=2"),
        ('#EXT-X-KEY:METHOD=AES-128,URI="%s"', "/key", "/t/key?a=1&b=2"),
        ('#EXT-X-KEY:METHOD=AES-128,URI="%s"', f"{ORIGIN}/key", f"{ORIGIN}/key"),
        ('#EXT-X-PRELOAD-HINT:TYPE=KEY,URI="%s"', f"{ORIGIN}/key", f"{ORIGIN}/key"),
        ("#EXTINF:2,%s", f"{ORIGIN}/title", f"{ORIGIN}/title"),
        ('# URI="%s"', f"{ORIGIN}/remark", f"{ORIGIN}/remark"),
    ]
    before, after = ("\n".join(["#EXTM3U", *(x[0] % x[at] for x in lines)]) for at in (1, 2))
    assert rewritten(before.encode(), STEERED).decode() == after


def test_each_pathway_has_its_variants_and_groups_with_the_same_stable_ids():
    pathway = """\
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a-{0}",NAME="en, URI=x",URI="{1}/t/v/en/index.m3u8?a=1&b=2",\
PATHWAY-ID="{0}",STABLE-RENDITION-ID="en"
#EXT-X-STREAM-INF:BANDWIDTH=9,AUDIO="a-{0}",CLOSED-CAPTIONS="c",PATHWAY-ID="{0}",\
STABLE-VARIANT-ID="hi"
{1}/t/v/hi.m3u8?a=1&b=2
#EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=1,URI="{1}/t/v/frames.m3u8?a=1&b=2",PATHWAY-ID="{0}",\
STABLE-VARIANT-ID="frames"
"""
    shared = """#EXTM3U
#EXT-X-SESSION-KEY:METHOD=AES-128,URI="http://origin.example/key"
#EXT-X-MEDIA:TYPE=CLOSED-CAPTIONS,GROUP-ID="c",NAME="en",INSTREAM-ID="CC1"
#EXT-X-CONTENT-STEERING:SERVER-URI="http://s.example/_telcocdn/steering",PATHWAY-ID="west"
"""
    steered = rewritten(MASTER, STEERED)
    assert steered.decode() == shared + "".join(pathway.format(*x) for x in STEERED.pathways)
    assert read_steering(steered, "http://w.example/t/v/m")[1:] == (
        ["west", "east"],
        "_HLS_pathway",
    )
    urls = playlist_urls(Document(steered, "http://w.example/t/v/m"), "east")
    assert [url[:20] for url in urls] == ["http://e.example/t/v"] * 3


def test_the_origins_own_steering_is_replaced_only_if_its_default_is_on_the_origin():
    text = '#EXTM3U\n#EXT-X-CONTENT-STEERING:SERVER-URI="http://theirs.example",PATHWAY-ID="%s"\n'
    text += '#EXT-X-STREAM-INF:BANDWIDTH=9,PATHWAY-ID="cdn"\nhttp://cdn.example/v.m3u8\n'
    text += '#EXT-X-STREAM-INF:BANDWIDTH=9,PATHWAY-ID="own"\nv.m3u8\n'
    assert b"http://s.example" not in rewritten((text % "cdn").encode(), STEERED)
    servers = re.findall(r"//(\w+)", rewritten((text % "own").encode(), STEERED).decode())
    assert servers == ["s", "w", "e"]


def test_an_mpds_services_and_what_lies_below_another_server_are_left_alone():
    data = mpd(
        f"<!-- <BaseURL>{ORIGIN}/</BaseURL> --><ProgramInformation><Title>{ORIGIN}/x</Title>"
        f'</ProgramInformation><Period xlink:href="{ORIGIN}/ad"/>'
        + period("", f"<ContentProtection><cps:Laurl>{ORIGIN}/l</cps:Laurl></ContentProtection>")
        + period(f"<BaseURL>{ORIGIN}/slate/</BaseURL>", "<BaseURL>https://ads.example/</BaseURL>")
        + period("<BaseURL>//ads.example/</BaseURL>", f'<SegmentTemplate media="{ORIGIN}/$Time$"/>')
        + f'<UTCTiming schemeIdUri="urn:mpeg:dash:utc:http-iso:2014" value="{ORIGIN}/time"/>'
        '<UTCTiming schemeIdUri="urn:mpeg:dash:utc:ntp:2014" value="time.example"/>'
    )
    assert rewritten(data, PLAIN) is data
    assert rewritten(data, TENANT) is data


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "iso-8859-1"])
def test_an_mpds_media_gets_the_prefix_and_the_token(encoding):
    listed = "<SegmentURL media='1.m4s?q=&#x31;'/><SegmentURL mediaRange='0-9' x='>'/>"
    text = mpd(
        f"<BaseURL><![CDATA[{ORIGIN}/é/]]></BaseURL><Location>{ORIGIN}/m</Location>"
        "<PatchLocation>p.mpp</PatchLocation><Period xmlns:x='x' x:href='/ad'/>"
        + period("", '<SegmentTemplate media="$Number%05d$.m4s" initialization="/i.mp4"/>')
        + period(f"<BaseURL>f.mp4</BaseURL><SegmentList>{listed}</SegmentList>")
    ).decode()
    data = rewritten(f'<?xml version="1.0" encoding="{encoding}"?>{text}'.encode(encoding), TENANT)
    assert found(data, "BaseURL") == ["/t/é/", "f.mp4?a=1&b=2"]
    assert found(data, "Location") + found(data, "PatchLocation") == ["/t/m?a=1&b=2"]
    assert found(data, "SegmentTemplate", "media") == ["$Number%05d$.m4s?a=1&b=2"]
    assert found(data, "SegmentTemplate", "initialization") == ["/t/i.mp4?a=1&b=2"]
    assert found(data, "SegmentURL", "media") == ["1.m4s?q=1&a=1&b=2", None]
    assert found(data, "Period", "{x}href")[0] == "/t/ad?a=1&b=2"


def test_a_token_does_not_reach_another_server_that_is_an_alternative_to_the_origin():
    bases = f"<BaseURL>{ORIGIN}/v/</BaseURL><BaseURL>http://cdn.example/v/</BaseURL>"
    data = mpd(bases + period(f'<SegmentTemplate media="$Time$" index="{ORIGIN}/i"/>'))
    assert found(rewritten(data, PLAIN), "BaseURL") == ["/v/", "http://cdn.example/v/"]
    assert found(rewritten(data, PLAIN), "SegmentTemplate", "index") == [f"{ORIGIN}/i"]
    assert found(rewritten(data, TENANT), "BaseURL") == ["/t/v/"]


def test_a_steered_live_mpd_can_be_reloaded_from_every_pathway():
    base = '<d:BaseURL availabilityTimeOffset="1.5" serviceLocation="x">../live/</d:BaseURL>'
    text = (
        f'<d:MPD xmlns:d="urn:mpeg:dash:schema:mpd:2011" type="dynamic">{base}<d:Period/></d:MPD>'
    )
    data = rewritten(text.encode(), STEERED)
    caches = ["http://w.example", "http://e.example"]
    assert found(data, "BaseURL") == [urljoin(f"{each}/t/v/m", "../live/") for each in caches]
    assert found(data, "BaseURL", "availabilityTimeOffset") == ["1.5", "1.5"]
    servers = ["http://s.example/_telcocdn/reload"] * 2 + caches
    assert found(data, "Location") == [f"{each}/t/v/m?a=1&b=2" for each in servers]
    assert found(data, "Location", "serviceLocation") == ["west", "east"] * 2
    assert read_steering(data, "/")[:2] == ("http://s.example/_telcocdn/steering", ["west", "east"])


@pytest.mark.parametrize(
    "data",
    [
        b"",
        b"\x00\x00\x00\x18ftypiso5",
        f"<html><BaseURL>{ORIGIN}/</BaseURL></html>".encode(),
        f"<MPD><BaseURL>{ORIGIN}/</BaseURL><Period>".encode(),
        b'<!DOCTYPE MPD [<!ENTITY a "b">]><MPD><Period/></MPD>',
        b'<?xml version="1.0" encoding="none"?><MPD><Period/></MPD>',
        b"<MPD/>",
        b"#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=9\n",
        b'#EXTM3U\n#EXT-X-DEFINE:NAME="a",VALUE="%b"\n' % (b"x" * 10**6) + b"/{$a}\n" * 100,
    ],
    ids=range(9),
)
def test_what_cannot_be_read_is_passed_on(data):
    assert rewritten(data, STEERED) is data
