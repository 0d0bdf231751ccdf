"""Stored, fetched and transcoded segments in one stream, judged by FFmpeg's own tools."""

import json
import re
import subprocess
from itertools import pairwise

import pytest

from emulation.media.library import write_library
from telcocdn.formats.http.cache_status import read_served
from telcocdn.formats.manifests.dash.mpd import read_manifest
from telcocdn.model.catalog import Catalog, Representation, Video
from tests.support.programs import call, film, way


def tool(*command):
    done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120)
    assert done.stderr == ""
    return done.stdout


def frames(source, stream="0:v"):
    """Return each decoded frame's timestamp and checksum."""
    strict = ["-v", "warning", "-xerror", "-err_detect", "explode", "-i", source, "-map", stream]
    listing = tool("ffmpeg", *strict, "-fps_mode", "passthrough", "-f", "framemd5", "-")
    rows = [line.split(",") for line in listing.splitlines() if not line.startswith("#")]
    return [(int(row[2]), row[5]) for row in rows]


def packet_times(path):
    listing = tool("ffprobe", "-v", "warning", "-show_packets", "-of", "json", path)
    packets = json.loads(listing)["packets"]
    return [packet["dts"] for packet in packets], sorted(packet["pts"] for packet in packets)


def download(server, path):
    url = f"{server.url}/film/manifest.mpd"
    low = read_manifest(call("GET", url).content, url)[1]
    responses = [call("GET", low.url(position)) for position in range(len(low))]
    path.write_bytes(call("GET", low.init.url).content + b"".join(r.content for r in responses))
    return [read_served(response.headers).source for response in responses]


@pytest.fixture(params=["FFmpeg's packager", "the testbed's library"])
def content(request, packaged, tmp_path):
    if request.param == "FFmpeg's packager":
        return packaged
    ladder = Representation("0", 400_000), Representation("1", 100_000)
    # Longer than the clip, so that it loops.
    return write_library(Catalog(1, (Video("film", 12, ladder),)), tmp_path / "library")


def test_a_mixed_stream_decodes_with_continuous_timestamps(content, servers, tmp_path):
    origin = servers.origin(content)
    near, far = servers.cache(origin, "near"), servers.cache(origin, "far")
    far.follow("far", videos=film(stored=["0", "1"]))
    for number in (1, 4):
        assert near.get(f"/film/1/{number}.m4s").ok or near.get(f"/film/track1/{number}.m4s").ok
    ways = [way("far", 0.25), way("far", 0.5, transcode_at="near"), way("origin", 0.25)]
    videos = film(serve={"1": ways}, cpu_s={"1": 0.05})
    near.follow("near", videos=videos, peers={"far": far}, lru_bytes=1e6)

    mixed, plain = tmp_path / "mixed.mp4", tmp_path / "plain.mp4"
    sources = download(near, mixed)
    download(origin, plain)
    assert set(sources) == {"local", "peer", "transcoded", "origin"}
    assert ("transcoded", "local") in pairwise(sources)

    assert packet_times(mixed) == packet_times(plain)
    got, wanted = frames(mixed), frames(plain)
    per_segment = len(wanted) // len(sources)
    assert per_segment in (24, 25)
    assert [time for time, _ in got] == list(range(len(wanted)))
    # What follows a transcoded segment still decodes to the origin's very pixels.
    same = [ours == theirs for ours, theirs in zip(got, wanted, strict=True)]
    assert same == [source != "transcoded" for source in sources for _ in range(per_segment)]

    log = tmp_path / "psnr.log"
    compare = ["-i", mixed, "-i", plain, "-lavfi", f"psnr={log}", "-f", "null", "-"]
    tool("ffmpeg", "-v", "error", *compare)
    assert min(map(float, re.findall(r"psnr_y:(\S+)", log.read_text()))) > 28

    # FFmpeg as a DASH player, straight from the cache.
    played = frames(f"{near.url}/film/manifest.mpd", "0:v:1")
    assert [checksum for _, checksum in played] == [checksum for _, checksum in got]
