"""Viewers of HLS on demand, as FFmpeg writes it, and of steered HLS."""

import asyncio
import json
import re
import subprocess

import pytest

from clients.viewer import watch_all
from telcocdn.formats.manifests.rewriting import Rewriting, rewritten
from telcocdn.model.viewing import Visit
from tests.support.fake_server import fake_server

APART = "v:0,agroup:sound v:1,agroup:sound a:0,agroup:sound,default:yes"
KINDS = {
    "fmp4": ("-map 1", APART, "-hls_segment_type fmp4"),
    "ranges": ("-map 1", APART, "-hls_flags single_file"),
    "muxed": ("-map 1 -map 1 -map 1", "v:0,a:0 v:1,a:1 a:2", ""),
}
MASTER = b"""#EXTM3U
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="fr",URI="fr.m3u8"
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="en",DEFAULT=YES,URI="en.m3u8"
#EXT-X-STREAM-INF:BANDWIDTH=800,CODECS="avc1.42c00a,mp4a.40.2",AUDIO="a"
low.m3u8
#EXT-X-STREAM-INF:BANDWIDTH=8000,CODECS="avc1.42c00a,mp4a.40.2",AUDIO="a"
high.m3u8
"""


@pytest.mark.parametrize("kind", KINDS)
def test_play_fetches_the_top_variant_and_its_sound(telcocdn, servers, ffmpeg, tmp_path, kind):
    sounds, variants, options = KINDS[kind]
    command = (
        "ffmpeg -v error -f lavfi -i testsrc2=size=64x36:rate=10:d=3 -f lavfi -i sine=r=8000:d=2.8 "
        f"-map 0 -map 0 {sounds} -c:v libx264 -g 10 -b:v:0 40k -b:v:1 90k -b:a 16k -hls_time 1 "
        f"-hls_playlist_type vod -master_pl_name master.m3u8 {options} -var_stream_map"
    )
    subprocess.run([*command.split(), variants, tmp_path / "s%v_.m3u8"], check=True)
    url = f"{servers.origin(tmp_path).url}/master.m3u8"
    done = telcocdn("play", url, "--abr=fixed", "--json")
    files = [*tmp_path.glob("s1_*[ts4]s" if kind == "muxed" else "s[12]_*[ts4]s")]
    assert (done.status, len(files) > 1) == (0, True), done.err
    seen = json.loads(done.out)
    assert (seen["segments"], seen["delivered_bytes"]) == (3, sum(f.stat().st_size for f in files))
    assert "latency_s" not in seen


def answer(request):
    name = request.path[1:].partition(".")[0]
    if not request.path.endswith(".m3u8"):
        return bytes(100_000)
    entries = "".join(f"#EXTINF:0.1,\n{name}{number}.ts\n" for number in range(3))
    return MASTER if name == "m" else f"#EXTM3U\n{entries}#EXT-X-ENDLIST\n".encode()


def segments(server):
    return [path[1:-3] for path, _ in server.seen if path.endswith(".ts")]


def test_a_viewer_adapts_with_the_default_sound_and_says_that_it_plays_hls():
    sessions = set()

    def noting(request):
        sessions.add(re.sub('sid="[^"]*",', "", request.headers["CMCD-Session"]))
        return answer(request)

    with fake_server(noting) as server:
        asyncio.run(watch_all([Visit(f"{server.url}/m.m3u8", abr="throughput")]))
    assert segments(server) == ["low0", "en0", "high1", "en1", "high2", "en2"]
    assert sessions == {"sf=h,st=v"}


def test_a_steered_viewer_carries_on_at_the_next_cache():
    def failing(request):
        if request.path == "/m.m3u8":
            caches = ("A", first.url), ("B", second.url)
            return rewritten(MASTER, Rewriting("/m.m3u8", pathways=caches, steering_url=second.url))
        return request.begin(503, 0) if request.path == "/high1.ts" else answer(request)

    with fake_server(failing) as first, fake_server(answer) as second:
        (seen,) = asyncio.run(watch_all([Visit(f"{first.url}/m.m3u8")]))
    assert (seen.failures, seen.retries, seen.pathways) == ([], 1, ["A", "B"])
    assert segments(first) == ["high0", "en0", "high1"]
    assert segments(second) == ["high1", "en1", "high2", "en2"]
    assert "/_telcocdn/steering?_HLS_pathway=A" in [path for path, _ in second.seen]


@pytest.mark.parametrize(
    ("playlist", "option", "cause"),
    [
        (b"#EXTM3U\n#EXTINF:x,\n1.ts", "--abr=fixed", "high.m3u8: line 2: EXTINF 'x' is not"),
        (b"<html>", "--abr=fixed", "high.m3u8: not an HLS playlist"),
        (b"", "--representation=hihg", "did you mean 'high'"),
    ],
)
def test_play_names_what_is_wrong_with_a_playlist(telcocdn, playlist, option, cause):
    with fake_server(lambda request: MASTER if request.path == "/m.m3u8" else playlist) as server:
        done = telcocdn("play", f"{server.url}/m.m3u8", option)
    assert (done.status, cause in done.err) == (2, True), done.err
