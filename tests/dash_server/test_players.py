"""dash.js in Chromium, and FFmpeg, play through a cache what packagers put on nginx."""

import subprocess
from collections import defaultdict
from types import SimpleNamespace

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from telcocdn.formats.http.cache_status import read_served
from telcocdn.formats.manifests.dash.mpd import read_manifest
from tests.support.fake_server import fake_server
from tests.support.marks import thorough
from tests.support.programs import telcocdn, way

pytestmark = pytest.mark.long

SECONDS, RATE, WIDTH, HEIGHT = 12, 25, 320, 180
# Each differs from our transcoder's settings, and from the others.
ENCODINGS = {
    "high": "-b:v 900k -profile:v high -bf 5 -b-pyramid normal -refs 5",
    "mid": "-b:v 500k -s 256x144 -profile:v main -bf 2 -coder cavlc -video_track_timescale 90000",
    "low": "-b:v 300k -s 160x90 -profile:v baseline -video_track_timescale 600",
}
PAGE = b"""<!doctype html><link rel="icon" href="data:,"><meta charset="utf-8">
<video muted></video><script src="dash.js"></script><script>
const video = document.querySelector("video"), errors = [], heights = [];
const until = async holds => { while (!holds()) await new Promise(go => setTimeout(go, 20)); };
const nextFrame = () => new Promise(go => video.requestVideoFrameCallback((_, frame) => go(frame)));
video.addEventListener("error", () => errors.push(video.error.message));
video.addEventListener("resize", () => heights.push(video.videoHeight));
const stuck = () => ({heights, time: video.currentTime, paused: video.paused, step});
let step = "playing";

async function watch(url, mode, [high, mid, low]) {
  const player = dashjs.MediaPlayer().create(), ahead = 2;
  const choose = (id, atOnce) => player.setRepresentationForTypeById("video", id, atOnce);
  for (const kind of ["error", "playbackError"]) player.on(kind, e => errors.push(e.error));
  player.updateSettings({streaming: {
    abr: {autoSwitchBitrate: {video: false}, initialBitrate: {video: 1e6}},
    cmcd: {enabled: true, mode},
    buffer: {bufferTimeDefault: ahead, bufferTimeAtTopQuality: ahead, fastSwitchEnabled: false},
  }});
  player.initialize(video, url, true);
  for (const [time, id] of [[0.1, mid], [4, low], [7, high]]) {
    await until(() => video.currentTime > time);
    choose(id, false);
    video.playbackRate = 2;
  }
  // dash.js has its own timer for the end. When that is first, it pauses and steps back.
  await new Promise(go => player.on("playbackEnded", go));
  await new Promise(go => setTimeout(go, 500));
  const played = [video.played.length, video.played.start(0), video.played.end(0)];

  video.playbackRate = 1;
  step = "seeking";
  choose(low, true);
  player.seek(2.5);
  player.play();
  while ((await nextFrame()).height != 90);
  const frame = new VideoFrame(video), canvas = new OffscreenCanvas(160, 90).getContext("2d");
  canvas.drawImage(frame, 0, 0);
  const picture = [...canvas.getImageData(0, 0, 160, 90).data], time = frame.timestamp / 1e6;
  frame.close();
  return {errors, heights, played, picture, time};
}
</script>"""


def run_ffmpeg(options, *more):
    command = ["ffmpeg", "-v", "warning", "-xerror", *options.split(), *map(str, more)]
    done = subprocess.run(command, capture_output=True, timeout=120)
    assert (done.returncode, done.stderr.decode()) == (0, ""), done.stderr.decode()[:1000]
    return done.stdout


def pictures(*source):
    """Decode to small RGB pictures."""
    raw = "-s", "160x90", "-fps_mode", "passthrough", "-pix_fmt", "rgb24", "-f", "rawvideo", "-"
    data = run_ffmpeg("-err_detect explode", *source, *raw)
    return np.frombuffer(data, np.uint8).reshape(-1, 90, 160, 3).astype(np.float32)


def psnr_db(these, those):
    return 10 * np.log10(255**2 / np.maximum(((these - those) ** 2).mean((-3, -2, -1)), 1e-9))


@pytest.fixture(scope="module")
def footage(ffmpeg, tmp_path_factory):
    path = tmp_path_factory.mktemp("footage") / "film.mkv"
    picture = f"testsrc2=size={WIDTH}x{HEIGHT}:rate={RATE}:duration={SECONDS},scroll=h=0.02"
    run_ffmpeg(
        f"-f lavfi -i {picture} -f lavfi -i sine=duration={SECONDS} -c:v ffv1 -c:a flac "
        "-vf gblur=sigma=2,scale=out_color_matrix=bt709 -colorspace bt709 -color_primaries bt709 "
        "-color_trc iec61966-2-1",
        path,
    )
    return SimpleNamespace(path=path, pictures=pictures("-i", path))


def with_shaka(footage, folder, tools, *, in_segments):
    folder.mkdir(parents=True)
    common, streams = f"-c:v libx264 -preset fast -g {RATE} -sc_threshold 0 -an", []
    for name, options in {**ENCODINGS, "sound": "-vn -c:a aac"}.items():
        encoded, kind = (
            folder.parent.parent / f"{name}.mp4",
            "audio" if "-vn" in options else "video",
        )
        run_ffmpeg("-i", footage.path, *f"{common * (kind == 'video')} {options}".split(), encoded)
        # FFmpeg 5 cannot open Shaka's $Time$ templates, even from a folder.
        parts = f"init_segment={name}/init.mp4,segment_template={name}/$Number$.m4s"
        streams.append(f"in={encoded},stream={kind},{parts if in_segments else f'out={name}.mp4'}")
    options = "--segment_duration", "1", "--generate_static_live_mpd", "--mpd_output=manifest.mpd"
    subprocess.run([tools / "packager", *streams, *options], cwd=folder, check=True)


@pytest.fixture(params=["Shaka's segments", *thorough("telcocdn package", "Shaka's byte ranges")])
def film(request, footage, tools, nginx, servers, tmp_path):
    """The near cache stores the top rung, has the middle one in turns, and makes the lowest."""
    root, in_segments = tmp_path / "origin", "ranges" not in request.param
    if "Shaka" in request.param:
        with_shaka(footage, root / "film", tools, in_segments=in_segments)
    else:
        ladder = "--ladder", "180p=900kbps,144p=500kbps,90p=300kbps", "--segment", "1 s"
        assert telcocdn("package", footage.path, "--out", root, *ladder).returncode == 0
    with nginx(tmp_path / "nginx", f"root {root};") as origin:
        near, far = servers.cache(origin, "near"), servers.cache(origin, "far", cores=0)
        url = f"{near.url}/film/manifest.mpd"
        tracks = read_manifest((root / "film/manifest.mpd").read_bytes(), url)
        rungs = sorted(tracks, key=lambda track: -track.format.height)[:3]
        high, mid, low = (track.name for track in rungs)
        video, made = {"manifest": "/film/manifest.mpd", "master": high}, way("near", 1, "near")
        far.follow("far", videos=[video | {"stored": [mid, low]}])
        video |= {"stored": [high], "serve": {mid: [way("far")], low: [way("far")]}}
        if in_segments:
            video["serve"] = {mid: [way("far", 0.5), made | {"share": 0.5}], low: [made]}
            video["cpu_s"] = {mid: 0.05, low: 0.05}
        assert near.follow("near", videos=[video], peers={"far": far})["problems"] == []
        sources = [{"local"}, {"peer", "transcoded"}, {"transcoded"}]
        sources = sources if in_segments else [{"local"}, {"peer"}, {"peer"}]
        yield SimpleNamespace(url=url, rungs=rungs, sources=sources, in_segments=in_segments)


def test_players_switch_and_seek_across_sources(film, footage, tools, chromium):
    watch_in_dash_js(film, footage, tools, chromium)
    for number, _ in enumerate(film.rungs):
        whole = pictures("-i", film.url, "-map", f"0:v:{number}")
        assert psnr_db(whole, footage.pictures).min() > 28
    if film.in_segments:
        switch_in_ffmpeg(film, footage)


def watch_in_dash_js(film, footage, tools, chromium):
    def page_or_script(request):
        is_script = request.path.endswith(".js")
        body = (tools / "dash.js").read_bytes() if is_script else PAGE
        kind = "text/javascript" if is_script else "text/html"
        request.begin(200, len(body), **{"Content-Type": kind})
        request.wfile.write(body)

    responses, complaints = [], []
    with fake_server(page_or_script) as site, sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        page.on("response", lambda response: responses.append(response))
        page.on("pageerror", lambda error: complaints.append(error))
        page.on("console", lambda line: line.type == "error" and complaints.append(line.text))
        page.goto(site.url)  # Another origin than the cache's, so the browser enforces CORS.
        cmcd_mode = "headers" if film.in_segments else "query"
        arguments = [film.url, cmcd_mode, [track.name for track in film.rungs]]
        page.evaluate("given => { watch(...given).then(seen => window.seen = seen) }", arguments)
        ended = "window.seen || errors[0] || performance.now() > 40e3 && stuck()"
        seen = page.wait_for_function(ended, timeout=50_000).json_value()
    assert (seen.get("errors", seen), complaints) == ([], [])
    assert seen["heights"][:4] == [180, 144, 90, 180]
    assert seen["played"] == pytest.approx([1, 0, SECONDS], abs=0.3)

    sources = defaultdict(set)
    for response in (each for each in responses if not each.url.startswith(site.url)):
        headers = {name.title(): text for name, text in response.headers.items()}
        assert response.ok
        assert ("?CMCD=" in response.url) == (cmcd_mode == "query")
        sources[response.url.partition("?")[0]].add(read_served(headers).source)
    for track, expected in zip(film.rungs, film.sources, strict=True):
        assert set().union(*(sources[track.url(n)] for n in range(len(track)))) == expected

    # Of all the source's pictures, the one of that moment is the likest.
    picture = np.reshape(seen["picture"], (90, 160, 4))[..., :3]
    likeness_db = psnr_db(picture, footage.pictures)
    assert 2.4 < seen["time"] < SECONDS
    assert likeness_db.argmax() == round(seen["time"] * RATE)
    assert likeness_db.max() > 25


def switch_in_ffmpeg(film, footage):
    """FFmpeg's DASH reader keeps to one representation, so a filter does the switching."""
    inputs, scaled, names = [], "", ""
    for position in range(SECONDS):
        track = film.rungs[position % 3]
        inputs += "-protocol_whitelist", "concat,http,tcp"
        inputs += "-i", f"concat:{track.init.url}|{track.url(position)}"
        scaled += f"[{position}]scale=160:90,setsar=1,setpts=PTS-STARTPTS[s{position}];"
        names += f"[s{position}]"
    switching = pictures(*inputs, "-lavfi", f"{scaled}{names}concat={SECONDS}")
    assert psnr_db(switching, footage.pictures).min() > 28
    rest = pictures("-ss", "7", "-i", film.url, "-map", "0:v:1")
    assert psnr_db(rest, footage.pictures[7 * RATE :]).min() > 28
