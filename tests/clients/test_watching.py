"""Viewers on real sockets."""

import asyncio
import json
import re
import time

import pytest

from clients.viewer import watch_all
from telcocdn.model.viewing import Visit
from tests.support.fake_server import fake_server

MANIFEST = b"""<MPD mediaPresentationDuration="PT1S"><Period>
  <AdaptationSet mimeType="video/mp4">
    <SegmentTemplate timescale="10" duration="1" initialization="$RepresentationID$-init"
      media="$RepresentationID$-$Number$"/>
    <Representation id="high" bandwidth="8000"/><Representation id="low" bandwidth="800"/>
  </AdaptationSet></Period></MPD>"""
TWO_PERIODS = b"""<MPD><Period duration="PT0.4S">
  <SegmentTemplate timescale="10" duration="1" media="$RepresentationID$-$Number$"/>
  <AdaptationSet mimeType="video/mp4"><Representation id="film" bandwidth="8000"/></AdaptationSet>
  <AdaptationSet mimeType="audio/mp4"><SegmentTemplate duration="3"/>
    <Representation id="sound" bandwidth="9000"/></AdaptationSet>
  <AdaptationSet mimeType="text/vtt"><Representation id="words" bandwidth="9"/></AdaptationSet>
  </Period><Period duration="PT0.2S"><AdaptationSet mimeType="video/mp4">
    <SegmentTemplate timescale="10" duration="1" media="$RepresentationID$-$Number$"/>
    <Representation id="ad" bandwidth="7000"/><Representation id="big" bandwidth="70000"/>
  </AdaptationSet></Period></MPD>"""


def answer(request):
    return MANIFEST if request.path == "/m.mpd" else bytes(100 if "high" in request.path else 10)


def watch(server, **visit):
    (seen,) = asyncio.run(watch_all([Visit(f"{server.url}/m.mpd", **visit)]))
    return seen, [path[1:] for path, _ in server.seen[1:]]


def test_a_fixed_viewer_watches_its_stretch():
    with fake_server(answer) as server:
        seen, paths = watch(server, representation="low", from_s=0.3, watch_s=0.3)
    assert paths == ["low-init", "low-4", "low-5", "low-6"]
    assert (seen.segments, seen.bytes_by_source["origin"], seen.switches) == (3, 30, 0)
    assert seen.bitrate_bps == pytest.approx(800)


def test_a_viewer_crosses_periods_keeps_the_sound_in_step_and_sends_cmcd():
    sent = []

    def noting(request):
        sent.append({name: text for name, text in request.headers.items() if "CMCD" in name})
        return TWO_PERIODS if request.path == "/m.mpd" else bytes(10)

    with fake_server(noting) as server:
        seen, paths = watch(server, from_s=0.1)
    assert paths == ["film-2", "sound-1", "film-3", "film-4", "sound-2", "ad-1", "ad-2"]
    assert (seen.segments, seen.bytes_by_source["origin"]) == (5, 70)
    assert [each["CMCD-Object"] for each in sent[:3]] == [
        "ot=m",
        "br=8,d=100,ot=v,tb=8",
        "br=9,d=300,ot=a,tb=9",
    ]
    assert sent[1]["CMCD-Request"] == "bl=0,su"
    (session,) = {each["CMCD-Session"] for each in sent}
    assert re.fullmatch('sf=d,sid="[-0-9a-f]{36}",st=v', session)


def test_a_throughput_viewer_climbs():
    with fake_server(lambda request: answer(request).ljust(100_000)) as server:
        seen, paths = watch(server, abr="throughput", watch_s=0.3)
    assert paths == ["low-init", "low-1", "high-init", "high-2", "high-3"]
    assert (seen.switches, seen.bitrate_bps) == (1, pytest.approx((800 + 2 * 8000) / 3))


def test_a_buffer_viewer_stays_low_while_its_buffer_is_nearly_empty():
    with fake_server(answer) as server:
        seen, paths = watch(server, abr="buffer", buffer_s=100)
    assert paths == ["low-init", *(f"low-{number}" for number in range(1, 11))]
    assert seen.switches == 0


def test_downloads_wait_for_room_in_the_buffer():
    with fake_server(answer) as server:
        started = time.monotonic()
        seen, _ = watch(server, buffer_s=0.3)
    assert time.monotonic() - started >= 0.7  # The tenth segment fits once seven have played.
    assert 0 < seen.buffer_segments <= 3


def test_a_slow_segment_stalls_and_a_missing_one_is_a_failure():
    def troubled(request):
        time.sleep(0.5 * (request.path == "/high-2"))
        return request.begin(404, 0) if request.path == "/high-3" else answer(request)

    with fake_server(troubled) as server:
        seen, _ = watch(server, watch_s=0.4)
    assert (seen.segments, seen.failures) == (3, [f"{server.url}/high-3: the server answered 404"])
    assert seen.stalls >= 1
    assert seen.stalled_s >= 0.4


def test_play_counts_what_the_origin_holds(telcocdn, servers, packaged):
    url = f"{servers.cache(servers.origin(packaged)).url}/film/manifest.mpd"
    size = sum(path.stat().st_size for path in packaged.glob("film/0/*.m4s"))
    first = json.loads(telcocdn("play", url, "--abr", "fixed", "--json").out)
    assert first["bytes_by_source"] == {"local": 0, "peer": 0, "transcoded": 0, "origin": size}
    many = json.loads(telcocdn("play", url, "--abr", "fixed", "--viewers", 50, "--json").out)
    assert many["bytes_by_source"]["local"] == many["delivered_bytes"] == 50 * size
    assert "Buffer occupancy" in telcocdn("play", url).out


def test_play_names_what_is_wrong(
    telcocdn,
):
    with fake_server(lambda r: answer(r) if "mpd" in r.path else r.begin(500, 0)) as server:
        url = f"{server.url}/m.mpd"
        for arguments, status, cause in [
            ([url], 1, "3 requests failed"),
            ([url, "--representation", "hihg"], 2, "did you mean 'high'"),
            ([url, "--abr", "bufer"], 2, "did you mean 'buffer'"),
            (["film.mpd"], 2, "not an HTTP URL"),
        ]:
            done = telcocdn("play", *arguments)
            assert (done.status, cause in done.err) == (status, True), done.err
