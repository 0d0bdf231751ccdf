"""HLS from FFmpeg and Shaka Packager in catalogs, plans, purges and logs, judged by the files."""

import json
import re
import shutil
import subprocess

import pytest

from emulation.media.content import Content, manifest_files
from emulation.system.tools import wait_for
from telcocdn import InputError, load_scenario
from telcocdn.formats.scenario.catalog import read_catalog
from tests.support.fake_server import fake_server
from tests.support.programs import AUTHORIZED, call, way

ENCODE = (
    "ffmpeg -v error -f lavfi -i testsrc2=s=128x72:r=10:d=3 -f lavfi -i sine=d=3 -map 0 -map 0 "
    "-map 1 -c:v libx264 -preset veryfast -pix_fmt yuv420p -g 10 -sc_threshold 0 -b:v:0 200k "
    "-b:v:1 80k -c:a aac -b:a 32k all.mp4"
)
COPY = "ffmpeg -v error -i ../all.mp4 -map 0 -c copy -b:v:0 200k -b:v:1 80k -b:a 32k"
HLS = "-f hls -hls_time 1 -hls_playlist_type vod -master_pl_name master.m3u8 -var_stream_map"
RENDITIONS = "v:0,agroup:a v:1,agroup:a a:0,agroup:a"
WORDS = "WEBVTT\n\n00:00:00.000 --> 00:00:03.000\nHello\n"


@pytest.fixture(scope="module")
def packed(ffmpeg, tools, tmp_path_factory):
    """One clip as CMAF with both manifests, as fMP4, as MPEG-TS, and as Shaka's byte ranges."""
    root = tmp_path_factory.mktemp("hls")
    subprocess.run(ENCODE.split(), cwd=root, check=True)
    (root / "words.vtt").write_text(WORDS)
    dash = ["-seg_duration", "1", "-hls_playlist", "1", "-adaptation_sets"]
    streams = [f"in=../all.mp4,stream={n},out={n}.mp4,playlist_name={n}.m3u8" for n in (0, 1, 2)]
    streams[0] += ",iframe_playlist_name=frames.m3u8"
    streams += ["in=../words.vtt,stream=text,out=w.vtt,playlist_name=w.m3u8,hls_only=1"]
    shaka = "--segment_duration 1 --mpd_output m.mpd --hls_master_playlist_output master.m3u8"
    commands = {
        "both": [*COPY.split(), *dash, "id=0,streams=v id=1,streams=a", "manifest.mpd"],
        "fmp4": [*f"{COPY} -hls_segment_type fmp4 {HLS}".split(), RENDITIONS, "r%v.m3u8"],
        "ts": [*f"{COPY} {HLS}".split(), RENDITIONS, "r%v/index.m3u8"],
        "ranges": [tools / "packager", *streams, *shaka.split()],
    }
    for name, command in commands.items():
        (root / name).mkdir()
        subprocess.run(command, cwd=root / name, check=True, capture_output=True)
    return root


@pytest.fixture
def root(packed, tmp_path):
    return shutil.copytree(packed, tmp_path / "origin")


def bytes_of(root, *patterns):
    return sum(path.stat().st_size for each in patterns for path in root.glob(each))


def catalog_of(telcocdn, *sources):
    done = telcocdn("catalog", *sources, "--json")
    assert done.status == 0, done.err
    return json.loads(done.out), " ".join(done.err.split())


def both(**plan):
    others = {"other_manifests": ["/both/master.m3u8"]}
    return {"manifest": "/both/manifest.mpd", "master": "0", **others, **plan}


def purge(cache, path):
    order = {"manifest": path}
    return call("POST", f"{cache.url}/_telcocdn/purge", json=order, headers=AUTHORIZED).json()


def test_a_catalog_has_one_video_for_the_same_segments(telcocdn, root):
    block, warnings = catalog_of(telcocdn, root)
    catalog = read_catalog(block)
    videos = {video.name: video for video in catalog.videos}
    assert {name: video.manifests for name, video in videos.items()} == {
        "both": ["/both/manifest.mpd", "/both/master.m3u8"],
        "ranges/m": ["/ranges/m.mpd", "/ranges/master.m3u8"],
        "fmp4": ["/fmp4/master.m3u8"],
        "ts": ["/ts/master.m3u8"],
    }
    files = {
        "both": [f"both/chunk-stream{n}-*" for n in range(3)],
        "fmp4": [f"fmp4/r{n}*.m4s" for n in range(3)],
        "ts": [f"ts/r{n}/*.ts" for n in range(3)],
        "ranges/m": [*(f"ranges/{n}.mp4" for n in range(3)), "ranges/w.vtt"],
    }
    for name, video in videos.items():
        kinds, reps = ["video", "video", "audio", "text"], video.representations
        expected = [(k, bytes_of(root, each)) for k, each in zip(kinds, files[name], strict=False)]
        assert sorted((rep.kind, rep.size_bytes) for rep in reps) == sorted(expected)
        assert video.duration_s == pytest.approx(3, abs=0.1)
    made = {f"{video.name}/{rep.name}" for video, rep in catalog.entries if rep.cpu_s}
    assert made == {"both/1", "fmp4/r1"}
    assert re.search(r"ts/master.m3u8: nothing is transcoded from 'r0': .*MPEG-TS", warnings)

    # The testbed takes the same folder, and misses a playlist that is not there.
    assert [*Content(catalog, root, lambda *_: None).catalog.size_bytes] == [*catalog.size_bytes]
    playlists = {f"/ts/{p.relative_to(root / 'ts')}" for p in root.glob("ts/**/*.m3u8")}
    assert {*manifest_files(root, videos["ts"])} == playlists
    (root / "both/media_1.m3u8").unlink()
    with pytest.raises(InputError, match=r"media_1\.m3u8: no such file"):
        Content(catalog, root, lambda *_: None)


def test_a_catalog_measures_the_bitrates_that_a_playlist_does_not_state(telcocdn, root, servers):
    url, master = servers.origin(root).url, root / "fmp4/master.m3u8"
    master.write_text(re.sub(r"#EXT-X-STREAM-INF:(?!.*RESOLUTION).*\n.*", "", master.read_text()))
    (video,) = read_catalog(catalog_of(telcocdn, f"{url}/fmp4/master.m3u8")[0]).videos
    expected = [8 * bytes_of(root, f"fmp4/r{number}*.m4s") / 3 for number in range(3)]
    rates = [rep.bitrate_bps for rep in video.representations]
    assert sorted(rates) == pytest.approx(sorted(expected), rel=0.03)
    assert "answered 404" in telcocdn("catalog", f"{url}/absent.m3u8").err


def test_a_plan_fills_one_copy_and_steers_both_manifests(root, servers):
    cache = servers.cache(origin := servers.origin(root))
    steering = {"url": "http://192.0.2.9", "caches": {"a": cache.url, "b": "http://192.0.2.2"}}
    videos = [
        both(stored=["0", "1", "2"]),
        {"manifest": "/ts/master.m3u8", "master": "r0", "stored": ["r1", "r2"], "cpu_s": {"r0": 1}},
        {"manifest": "/ranges/master.m3u8", "master": "0", "stored": ["1"]},
    ]
    status = cache.follow("a", videos=videos, steering=steering)
    stored = "both/chunk-*", "ts/r[12]/*.ts", "ranges/1.mp4"
    assert (status["state"], status["pinned_bytes"]) == ("ready", bytes_of(root, *stored))
    assert ["MPEG-TS" in each for each in status["problems"]] == [True]
    origin.stop()
    assert b"<ContentSteering" in cache.get("/both/manifest.mpd").content
    variants = re.findall(r"(?m)^http.*", cache.get("/both/master.m3u8").text)
    caches = steering["caches"].values()
    assert variants == [f"{url}/both/media_{n}.m3u8" for url in caches for n in (0, 1)]
    for path in "/both/media_1.m3u8", "/ts/r1/index.m3u8", "/ranges/frames.m3u8":
        assert cache.get(path).content == (root / path[1:]).read_bytes()
    assert cache.source("/both/chunk-stream1-00002.m4s") == "local"


def test_an_fmp4_rendition_is_transcoded_for_a_player_of_hls(root, servers):
    cache = servers.cache(servers.origin(root))
    video = {"manifest": "/fmp4/master.m3u8", "master": "r0", "stored": ["r0"]}
    video |= {"serve": {"r1": [way("a", transcode_at="a")]}, "cpu_s": {"r1": 0.01}}
    assert cache.follow("a", videos=[video])["problems"] == []
    count = "ffprobe -v error -count_frames -show_entries stream=nb_read_frames -of csv=p=0"
    played = subprocess.run([*count.split(), f"{cache.url}/fmp4/r1.m3u8"], capture_output=True)
    assert (played.stdout.split()[0], played.stderr) == (b"30", b"")
    assert cache.source("/fmp4/r11.m4s") == "transcoded"


def test_a_changed_playlist_reloads_its_video(root, servers):
    def answer(request):
        data = (root / request.path[1:]).read_bytes()
        lifetime = "no-cache" if request.path.endswith(".m3u8") else "max-age=600"
        request.begin(200, len(data), **{"Cache-Control": lifetime})
        request.wfile.write(data)

    with fake_server(answer) as origin:
        playlist, cache = root / "ts/r1/index.m3u8", servers.cache(origin)
        # This one names the origin, as some packagers do.
        playlist.write_text(playlist.read_text().replace("index", f"{origin.url}/ts/r1/index"))
        videos = [{"manifest": "/ts/master.m3u8", "master": "r0", "stored": ["r1"]}]
        assert cache.follow("a", videos=videos)["pinned_bytes"] == bytes_of(root, "ts/r1/*.ts")
        (root / "ts/r1/index2.ts").unlink()
        (root / "ts/r1/new.ts").write_bytes(b"x" * 188)
        playlist.write_text(playlist.read_text().replace("index2", "new"))
        assert "\n/ts/r1/new.ts" in cache.get("/ts/r1/index.m3u8").text
        now = bytes_of(root, "ts/r1/*.ts")
        wait_for("the fill", lambda: cache.status()["pinned_bytes"] == now)


@pytest.mark.parametrize("planned", [True, False])
@pytest.mark.parametrize("manifest", ["manifest.mpd", "master.m3u8"])
def test_either_manifest_purges_the_video_and_not_its_neighbour(root, servers, manifest, planned):
    shutil.copytree(root / "ts", root / "both/extras")
    cache = servers.cache(origin := servers.origin(root))
    if planned:
        cache.follow("a", videos=[both()], lru_bytes=10**6)
    own = ["manifest.mpd", "master.m3u8", "media_0.m3u8", "chunk-stream0-00001.m4s"]
    for name in *own, "extras/master.m3u8", "extras/r0/index0.ts":
        assert cache.get(f"/both/{name}").ok
    wait_for("the store", lambda: cache.status()["objects"] == (3 if planned else 6), 5)
    assert purge(cache, f"/both/{manifest}")["purged"] == (1 if planned else 4)
    origin.stop()
    assert cache.source("/both/extras/r0/index0.ts") == "local"
    assert not cache.get(f"/both/{own[-1]}").ok


def test_a_missing_playlist_holds_up_only_what_needs_it(root, servers):
    for path in "both/master.m3u8", "ts/r1/index.m3u8", "ranges/frames.m3u8":
        (root / path).unlink()
    videos = [
        both(stored=["1"]),
        {"manifest": "/ts/master.m3u8", "master": "r0", "stored": ["r1"]},
        {"manifest": "/ranges/master.m3u8", "master": "0", "stored": ["1"]},
    ]
    status = servers.cache(servers.origin(root)).follow("a", videos=videos)
    held = bytes_of(root, "both/chunk-stream1-*", "ranges/1.mp4")
    assert (status["state"], status["pinned_bytes"], len(status["problems"])) == ("ready", held, 3)


def test_a_log_of_hls_requests_is_mapped_to_segments(telcocdn, root, write):
    block = catalog_of(telcocdn, root)[0]
    urls = ["/ts/master.m3u8", "/ts/r1/index.m3u8", "/ts/r1/index2.ts?token=1", "/ranges/w.vtt"]
    urls += ["/both/master.m3u8", "/both/media_0.m3u8", "/both/chunk-stream0-00001.m4s"]
    rows = [f"{second},A,{url}" for second, url in enumerate(urls)]
    log = write("log.csv", "\n".join(["time,site,object", *rows]))
    ingress = [{"site": "A", "capacity": "1 Gbps", "delay": "9 ms"}]
    topology = {
        "sites": [{"name": "A", "storage": "1 MB", "cores": 1}],
        "links": [],
        "ingress": ingress,
    }
    demand = {"trace": log, "manifests": str(root)}
    document = {"version": 1, "topology": topology, "catalog": block, "demand": demand}
    scenario = load_scenario(write("scenario.json", document))
    watched = {scenario.catalog.keys[rep] for rep in scenario.demand_bps[0].nonzero()[0]}
    assert watched == {"ts/r1", "both/0", "ranges/m/w"}
