"""What a running cache and `catalog` do about rungs that are unfit, or that state too little."""

import json
import re
import shutil

import pytest

from dash_server.transcoding.mp4 import MediaError, UnfitRungError
from dash_server.transcoding.records import REFUSED_FOR_S, Records
from tests.support.ladders import Ladder, nal_units
from tests.support.programs import AUTHORIZED, way

CAPTION = b"\x04\x0e\xb5\x001GA94\x03\xc1\xff\xfc\x94\x2c\xff"
ANNOUNCEMENTS = {
    "announced": '<Accessibility schemeIdUri="urn:scte:dash:cc:cea-608:2015" value="CC1=eng"/>',
    "events": '<InbandEventStream schemeIdUri="urn:scte:scte35:2013:bin"/>',
}


@pytest.fixture(scope="module")
def root(ffmpeg, tmp_path_factory):
    root = tmp_path_factory.mktemp("ladders")
    Ladder(root / "faster").encode(master="fps=15", seconds=3)
    # The SPS gives a clock's rate in place of the frame rate, as some encoders write it.
    clock = "-bsf:v h264_metadata=tick_rate=180000"
    unstated = Ladder(root / "unstated").encode(clock, rung="fps=15", seconds=3)
    unstated.edit_manifest(r' \w*rameRate="[^"]*"', "")
    # Under avc3, the init segment need list no parameter sets.
    bare = Ladder(root / "bare").encode("-tag:v avc3 -x264-params repeat-headers=1", seconds=3)
    for path in bare.folder.glob("*-init.mp4"):
        path.write_bytes(re.sub(rb"(?s)(avcC.....)\xe1.", rb"\1" + b"\xe0\0", path.read_bytes()))
    Ladder(root / "captioned").with_sei(lambda number: None, lambda number: CAPTION)
    for name, element in ANNOUNCEMENTS.items():
        ladder = Ladder(root / name)
        shutil.copytree(unstated.folder, ladder.folder, dirs_exist_ok=True)
        ladder.edit_manifest("<AdaptationSet[^>]*>", rf"\g<0>{element}")
    return root


def test_a_cache_refuses_once_and_looks_once(root, servers):
    names, plan = ("faster", "unstated", "bare"), {"master": "0", "stored": ["0"]}
    plan |= {"serve": {"1": [way("a", transcode_at="a")]}, "cpu_s": {"1": 0.01}}
    videos = [{"manifest": f"/{name}/film/manifest.mpd", **plan} for name in names]
    cache = servers.cache(servers.origin(root))
    cache.follow("a", videos=videos, max_transcode_latency_s=30)

    assert [cache.source(f"/faster/film/1-{n}.m4s") for n in (1, 2, 3)] == ["origin"] * 3
    for name, types in ("unstated", [5] + [1] * 14), ("bare", [7, 8, 5] + [1] * 29):
        for number in 1, 2:
            response = cache.get(f"/{name}/film/1-{number}.m4s")
            assert "transcoded" in response.headers["Cache-Status"]
            assert [unit[0] & 31 for unit in nal_units(response.content)] == types
            # No second segment may be needed from the origin.
            if number == 1:
                (hidden := root / name / "film/1-2.m4s").rename(aside := root / "aside")
        aside.rename(hidden)
    metrics = cache.get("/_telcocdn/metrics", **AUTHORIZED).text
    assert re.findall(r'transcodes_total\{.*"failed".*\} (\d+)', metrics) == ["1"]


def test_catalog_says_why_a_rung_has_no_cost(root, telcocdn):
    done = telcocdn("catalog", root, "--json")
    videos = json.loads(done.out)["videos"]
    costed = [video["name"] for video in videos if "cpu" in json.dumps(video)]
    assert costed == ["announced/film", "bare/film", "unstated/film"]
    warnings = " ".join(done.err.split())
    assert "nothing is transcoded from '0': the manifest announces events in it" in warnings
    assert "'1' cannot be transcoded: it has captions that the master lacks" in warnings
    assert "'1' cannot be transcoded: its frame rate, 30, is above" in warnings


def test_a_rung_is_given_up_for_a_while_after_three_failures_or_one_misfit():
    records = Records()
    for _ in range(3):
        assert not records.of("damaged", 0).refusal
        records.of("damaged", 0).note_failure(MediaError("cut short"))
    records.of("unfit", 0).note_failure(UnfitRungError("interlaced"))
    for now_s, causes in (
        (REFUSED_FOR_S - 1, ["cut short", "interlaced"]),
        (REFUSED_FOR_S, ["", ""]),
    ):
        assert [records.of(rung, now_s).refusal for rung in ("damaged", "unfit")] == causes
