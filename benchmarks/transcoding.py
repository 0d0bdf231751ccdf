"""A warm transcode beside starting ffmpeg, and a cache under three times the load it can bear.

    python -m benchmarks.transcoding

The video is a noisy 1080p pattern in segments of one second. A warm transcode is timed as a whole
HTTP request to a cache with one core. ffmpeg gets the same segment and settings, and one thread.
"""

import asyncio
import random
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import aiohttp

from benchmarks.servers import cache, fetch
from emulation.system.tools import wait_for
from telcocdn.formats.http.cache_status import read_served
from telcocdn.formats.manifests.dash.mpd import read_manifest
from tests.support.nginx import nginx

SEGMENTS, VIDEOS, LIMIT_S, OVERLOAD, OVERLOAD_S = 15, 30, 2.0, 3, 30
PATTERN = f"testsrc2=size=1920x1080:rate=30:duration={SEGMENTS},noise=alls=8:allf=t"


def package(root: Path) -> list:
    """Return the tracks of /0/, to which the other videos are links."""
    source = root / "0.mkv"
    encode = "ffmpeg", "-v", "error", "-f", "lavfi", "-i", PATTERN, "-preset", "ultrafast", source
    subprocess.run(encode, check=True)
    program = sys.executable, "-m", "telcocdn", "package"
    subprocess.run([*program, source, "--out", root, "--segment", "1 s"], check=True)
    for number in range(1, VIDEOS):
        (root / str(number)).symlink_to("0")
    return read_manifest((root / "0/manifest.mpd").read_bytes(), "/0/manifest.mpd")


def follow(server, cpu_s: dict[str, float]) -> None:
    way = {"from": "here", "share": 1, "transcode_at": "here"}
    video = {"master": "0", "stored": ["0"], "serve": {n: [way] for n in cpu_s}, "cpu_s": cpu_s}
    videos = [{"manifest": f"/{number}/manifest.mpd", **video} for number in range(VIDEOS)]
    plan = {"version": 1, "site": "here", "videos": videos, "max_transcode_latency_s": LIMIT_S}
    fetch(f"{server.url}/_telcocdn/plan", "PUT", json=plan)
    wait_for("the fill", lambda: fetch(f"{server.url}/_telcocdn/status").json()["state"] == "ready")


def ffmpeg_s(root: Path, master, track, position: int) -> float:
    given = b"".join(
        (root / url[1:]).read_bytes() for url in (master.init.url, master.url(position))
    )
    kbps, form = track.bitrate_bps // 1000, track.format
    command = (
        f"ffmpeg -v error -threads 1 -filter_threads 1 -i - -s {form.width}x{form.height} "
        f"-sws_flags bilinear -threads 1 -c:v libx264 -preset veryfast -b:v {kbps}k -x264-params "
        f"bframes=0:weightp=0:keyint=infinite:scenecut=0:vbv-maxrate={kbps}:vbv-bufsize={kbps} "
        "-movflags dash -f mp4 -"
    )
    started_s = time.perf_counter()
    subprocess.run(command.split(), input=given, stdout=subprocess.PIPE, check=True)
    return time.perf_counter() - started_s


def warm_s(server, track, position: int) -> float:
    started_s = time.perf_counter()
    response = fetch(server.url + track.url(position))
    assert read_served(response.headers).source == "transcoded"
    return time.perf_counter() - started_s


def compare(root: Path, server, master, track) -> float:
    # Backwards, so that no segment has been made ahead. The pause lets that work end.
    pairs = []
    for position in reversed(range(SEGMENTS)):
        ours_s = warm_s(server, track, position)
        time.sleep(2 * ours_s)
        pairs.append((ours_s, ffmpeg_s(root, master, track, position)))
    ours_s, theirs_s = map(statistics.median, zip(*pairs, strict=True))
    ratio = statistics.median(ours / theirs for ours, theirs in pairs)
    print(f"{track.format.height:4}p {ours_s:7.3f} {theirs_s:9.3f} {ratio:6.2f}")
    return ours_s


async def overload(server, paths: list[str], per_s: float) -> None:
    async def ask(path: str, at_s: float) -> tuple[str, float]:
        await asyncio.sleep(at_s)
        started_s = time.perf_counter()
        async with http.get(server.url + path) as response:
            await response.read()
        source = read_served(response.headers).source if response.ok else "failed"
        return source, time.perf_counter() - started_s

    rng = random.Random(0)
    chosen = rng.sample(paths, round(per_s * OVERLOAD_S))
    async with aiohttp.ClientSession() as http:
        seen = await asyncio.gather(*(ask(path, rng.uniform(0, OVERLOAD_S)) for path in chosen))
    print(f"{len(seen)} requests in {OVERLOAD_S} s: {dict(Counter(source for source, _ in seen))}")
    print(f"the slowest took {max(took_s for _, took_s in seen):.2f} s; the limit is {LIMIT_S} s")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        master, *tracks = package(root := Path(name))
        with (
            nginx(root / "nginx", f"root {root};") as origin,
            cache(origin.url, root / "store", "--cores", "1") as server,
        ):
            follow(server, {track.name: 0.3 for track in tracks})
            print("to     warm s  ffmpeg s  ratio")
            cpu_s = {track.name: compare(root, server, master, track) for track in tracks}
            follow(server, cpu_s)
            urls = [tracks[0].url(position)[2:] for position in range(SEGMENTS)]
            paths = [f"/{number}{url}" for number in range(1, VIDEOS) for url in urls]
            asyncio.run(overload(server, paths, OVERLOAD / cpu_s[tracks[0].name]))


if __name__ == "__main__":
    main()
