"""Viewers of live streams: FFmpeg's, and scripted ones that advance with each request."""

import asyncio
import json
import re
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from itertools import count

import pytest
import requests

from clients import live
from clients.viewer import watch_all
from emulation.system.tools import wait_for
from telcocdn.formats.manifests.rewriting import Rewriting, rewritten
from telcocdn.model.viewing import Visit
from tests.support.fake_server import fake_server

DASH = "-f dash -seg_duration 0.5 -window_size 6 -extra_window_size 999"
OUTPUTS = {
    "timeline/m.mpd": f"{DASH} -hls_playlist 1",
    "numbers/m.mpd": f"{DASH} -use_timeline 0 -streaming 1 -ldash 1",
    "ts/m.m3u8": "-f hls -hls_time 0.5 -hls_list_size 6 -start_number 1",
}
MASTER = b"""#EXTM3U
#EXT-X-STREAM-INF:BANDWIDTH=800
low.m3u8
#EXT-X-STREAM-INF:BANDWIDTH=8000
high.m3u8
"""


def test_viewers_follow_ffmpeg_to_the_end_of_its_stream(servers, ffmpeg, tmp_path):
    command = "ffmpeg -v error -re -f lavfi -i testsrc2=size=64x36:rate=10[out0];sine=r=8000[out1]"
    for name, options in OUTPUTS.items():
        (tmp_path / name).parent.mkdir()
        command += f" -c:v libx264 -tune zerolatency -g 5 -b:v 50k -b:a 16k {options} {name}"
    names, url = [*OUTPUTS, "timeline/master.m3u8"], servers.origin(tmp_path).url
    visits = [Visit(f"{url}/{name}") for name in names]

    def has_made(number):
        return (tmp_path / f"ts/m{number}.ts").exists() and (tmp_path / names[-1]).exists()

    def is_watched():
        return requests.get(f"{url}/_telcocdn/status").json()["responses"] > 60

    with (
        subprocess.Popen(command.split(), cwd=tmp_path, stdin=subprocess.PIPE) as encoder,
        ThreadPoolExecutor(1) as thread,
    ):
        try:
            wait_for("FFmpeg", lambda: has_made(6), 60)
            watching = thread.submit(asyncio.run, watch_all(visits))
            wait_for("the viewers", lambda: watching.done() or is_watched(), 60)
        finally:
            encoder.communicate(b"q")
    for name, seen in zip(names, watching.result(), strict=True):
        pattern = "m{}.ts" if "ts/" in name else "chunk-stream0-{:05}.m4s"
        folder, numbers = (tmp_path / name).parent, [each.position for each in seen.played]
        sizes = [(folder / pattern.format(number)).stat().st_size for number in numbers]
        assert (seen.failures, [each.size_bytes for each in seen.played]) == ([], sizes), name
        assert 1 < numbers[0] < numbers[-1], name
        assert numbers == sorted(set(numbers)), name
        assert seen.skipped_s or numbers == [*range(numbers[0], numbers[-1] + 1)], name
        # FFmpeg states the length to a tenth of a second, which may leave out a last short one.
        assert not (folder / pattern.format(numbers[-1] + 2)).exists(), name
        assert (seen.bytes_by_source["origin"] > sum(sizes)) == ("ts/" not in name), name
        assert 0.5 < seen.latency_s < 60, name


def channel(newest, *, last=None, segment=lambda request: bytes(100_000)):
    """Play an HLS origin whose playlists list ten segments, up to the next of `newest`."""

    def answer(request):
        name = request.path[1:].partition(".")[0]
        if request.path.endswith(".ts"):
            return segment(request)
        if name == "m":
            return MASTER
        if (edge := next(newest)) is None:
            return request.begin(503, 0)
        lines = ["#EXTM3U", f"#EXT-X-MEDIA-SEQUENCE:{edge - 9}"]
        lines += [f"#EXTINF:0.1,\n{name}{number}.ts" for number in range(edge - 9, edge + 1)]
        return "\n".join(lines + ["#EXT-X-ENDLIST"] * (edge == last)).encode()

    return answer


def watch(answer, **visit):
    with fake_server(answer) as server:
        (seen,) = asyncio.run(watch_all([Visit(f"{server.url}/m.m3u8", **visit)]))
    return seen, [f"{each.representation}{each.position}" for each in seen.played]


def paced(steps):
    """Return a channel that takes the next step only once the newest segment has been fetched."""
    steps, fetched = iter(steps), []

    def newest():
        edge = next(steps)
        while True:
            yield edge
            edge = next(steps) if edge is None or f"{edge}.ts" in fetched[-1:] else edge

    def segment(request):
        fetched.append(request.path.strip("/lowhig"))
        return bytes(100_000)

    return {"newest": newest(), "segment": segment}


def test_a_viewer_joins_three_segments_back_adapts_and_leaves_after_its_time():
    seen, played = watch(channel(**paced(count(20))), abr="throughput", watch_s=0.5)
    assert (seen.failures, played) == ([], ["low18", "high19", "high20", "high21", "high22"])
    assert seen.latency_s > 0.29


def test_a_viewer_outlasts_a_failed_reload_and_skips_ahead_only_when_far_behind():
    seen, played = watch(channel(**paced([20, None, 25, 33]), last=33))
    assert [int(each[4:]) for each in played] == [*range(18, 26), 31, 32, 33]
    assert (seen.failures, seen.retries, seen.skipped_s) == ([], 1, pytest.approx(0.5, abs=1e-4))


def test_a_playlist_that_freezes_ends_the_session(monkeypatch):
    monkeypatch.setattr(live, "_PATIENCE_S", 0.1)
    seen, played = watch(channel(**paced([20] * 999)))
    assert played == ["high18", "high19", "high20"]
    assert [each.rpartition("/")[2] for each in seen.failures] == [
        "high.m3u8: no new segment for 0.3 s"
    ]


def mpd(start_s):
    start = datetime.fromtimestamp(start_s, UTC).isoformat()
    return f"""<MPD type="dynamic" availabilityStartTime="{start}" minimumUpdatePeriod="PT0S">
      <Period><AdaptationSet mimeType="video/mp4"><Representation id="high" bandwidth="8000">
      <SegmentTemplate duration="10" media="high$Number$.ts"/>
      </Representation></AdaptationSet></Period></MPD>""".encode()


@pytest.mark.parametrize("name", ["/m.m3u8", "/m.mpd"])
def test_a_steered_viewer_takes_manifests_and_segments_from_the_next_cache(name):
    manifest = MASTER if name == "/m.m3u8" else mpd(time.time() - 100)
    hls, served = channel(**paced(count(20))), []

    def working(request):
        if request.path == name:
            caches = ("A", first.url), ("B", second.url)
            return rewritten(manifest, Rewriting(name, pathways=caches, steering_url=second.url))
        return b"{}" if "steering" in request.path else hls(request)

    def failing(request):
        if len(served) == 2:
            return request.begin(503, 0)
        served.extend(re.findall(r"\d+\.ts", request.path))
        return working(request)

    with fake_server(failing) as first, fake_server(working) as second:
        visit = Visit(first.url + name, buffer_s=99, watch_s=30 if "mpd" in name else 0.5)
        (seen,) = asyncio.run(watch_all([visit]))
    assert (seen.failures, seen.pathways) == ([], ["A", "B"])
    assert {name.replace("m.m3u8", "high.m3u8")} < {path for path, _ in second.seen}


def test_play_waits_for_a_segment_that_is_late_and_reports_the_latency(telcocdn):
    manifest, statuses = mpd(time.time() - 100), [404]

    def answer(request):
        if request.path == "/m.mpd":
            return manifest
        assert request.headers["CMCD-Session"].endswith("st=l")
        return request.begin(statuses.pop(), 0) if statuses else bytes(10)

    with fake_server(answer) as server:
        done = telcocdn("play", f"{server.url}/m.mpd", "--watch=0.1s", "--json")
        assert "Live latency" in telcocdn("play", f"{server.url}/m.mpd", "--watch=0.1s").out
    seen = json.loads(done.out)
    assert (done.status, seen["retries"], seen["segments"]) == (0, 1, 1)
    # It started three segments behind the clock, and then waited 0.25 s to ask again.
    assert 30.24 < seen["latency_s"]["max"] < 60
