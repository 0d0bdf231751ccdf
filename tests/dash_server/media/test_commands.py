"""`catalog` and `package`, judged by ffprobe and by the files on disk."""

import json
import shutil
import subprocess

import pytest
import yaml

from telcocdn import InputError, load_scenario, make_plan, simulate
from telcocdn.formats.manifests.dash.mpd import read_manifest
from telcocdn.formats.scenario.catalog import read_catalog
from telcocdn.formats.scenario.loader import load_catalog
from tests.support.paths import SHARED

MIXED = """<MPD mediaPresentationDuration="PT60S"><Period>
  <SegmentTemplate duration="4" initialization="$RepresentationID$" media="$Bandwidth$-$Number$"/>
  <AdaptationSet mimeType="video/mp4" codecs="avc1.64001f">
    <Representation id="hd" bandwidth="4000000" width="1280" height="720"/>
    <Representation id="sd" bandwidth="1000000" width="640" height="360"/>
    <Representation id="hevc" bandwidth="700000" codecs="hvc1.1.6.L93" width="640" height="360"/>
    <Representation id="locked" bandwidth="500000" width="640" height="360">
      <ContentProtection schemeIdUri="urn:mpeg:dash:mp4protection:2011"/></Representation>
  </AdaptationSet>
  <AdaptationSet mimeType="audio/mp4"><Representation id="en" bandwidth="128000"/></AdaptationSet>
  <AdaptationSet mimeType="text/vtt"><Representation id="sub" bandwidth="800"/></AdaptationSet>
</Period></MPD>"""


def catalog_of(telcocdn, *sources):
    done = telcocdn("catalog", *sources, "--json")
    assert done.status == 0, done.err
    return read_catalog(json.loads(done.out)), " ".join(done.err.split())


def test_a_folder_and_a_url_give_the_same_ladder(telcocdn, packaged, nginx, tmp_path):
    with nginx(tmp_path, f"root {packaged};") as origin:
        catalog, warnings = catalog_of(telcocdn, packaged, f"{origin.url}/film/manifest.mpd")
    assert (catalog.segment_s, "warning" in warnings) == (1, False)
    assert [video.name for video in catalog.videos] == ["film", "film-2"]
    for video in catalog.videos:
        assert (video.manifest, video.duration_s) == ("/film/manifest.mpd", 8)
        top, low = video.representations
        assert (top.bitrate_bps, top.cpu_s, low.bitrate_bps) == (400e3, None, 150e3)
        assert 0 < low.cpu_s < 1
    on_disk = [sum(p.stat().st_size for p in packaged.glob(f"film/{rep}/*.m4s")) for rep in "01"]
    assert [*catalog.size_bytes] == [*on_disk, 400e3, 150e3]


def test_a_folder_above_includes_the_current_one_and_no_loop(telcocdn, tmp_path, monkeypatch):
    for name in "here", "there":
        (tmp_path / name).mkdir()
        (tmp_path / name / "manifest.mpd").write_text(MIXED.replace("avc1", "hvc1"))
        (tmp_path / name / "loop").symlink_to("..")
    monkeypatch.chdir(tmp_path / "here")
    for folder in "..", "../here/..":
        videos = catalog_of(telcocdn, folder)[0].videos
        assert [video.manifest for video in videos] == ["/here/manifest.mpd", "/there/manifest.mpd"]


def test_only_what_is_safe_is_planned_for_transcoding(telcocdn, tmp_path):
    (tmp_path / "mixed.mpd").write_text(MIXED)
    (tmp_path / "live.mpd").write_text(MIXED.replace("<MPD", '<MPD type="dynamic"'))
    done = telcocdn("catalog", tmp_path, "--out", tmp_path / "catalog.yaml")
    assert ("left out" in done.err, "estimated" in done.err) == (True, True)
    reps = load_catalog(tmp_path / "catalog.yaml").videos[0].representations
    assert [rep.name for rep in reps if rep.cpu_s] == ["sd"]
    assert [rep.kind for rep in reps] == ["video"] * 4 + ["audio", "text"]

    # Only the master fits, so whatever may be transcoded is.
    sites = [{"name": "A", "storage": "30 MB", "cores": 100}]
    ingress = [{"site": "A", "capacity": "1 Gbps", "delay": "9 ms"}]
    topology = {"sites": sites, "links": [], "ingress": ingress}
    demand = {"generator": "zipf", "viewers": 8}
    document = {"version": 1, "topology": topology, "catalog": "catalog.yaml", "demand": demand}
    (tmp_path / "scenario.json").write_text(json.dumps(document))
    scenario = load_scenario(tmp_path / "scenario.json")
    viewers = scenario.demand_bps[0] / scenario.catalog.bitrate_bps
    assert [viewers[:4].sum(), *viewers[4:]] == pytest.approx([8, 8, 0])
    serve = make_plan(scenario, "joint").ways
    assert {*serve.representation[serve.transcode_at >= 0]} == {1}
    runs = simulate(scenario, "joint,cad,lru").runs
    assert [run["metrics"]["failed_requests"] for run in runs] == [0, 0, 0]


def test_catalog_names_what_is_wrong(telcocdn, tmp_path):
    (live := tmp_path / "live.mpd").write_text(MIXED.replace("<MPD", '<MPD type="dynamic"'))
    for source, cause in [(live, "live"), (tmp_path, "none of the"), ("nowhere", "no such file")]:
        done = telcocdn("catalog", source, "--out", tmp_path / "out.yaml")
        assert (done.status, cause in done.err.rpartition("error")[2]) == (2, True)
    assert not (tmp_path / "out.yaml").exists()


def probed(manifest):
    asked = "-show_entries", "stream=codec_name,width,height", "-of", "json"
    listing = subprocess.check_output(["ffprobe", "-v", "error", *asked, manifest])
    return [tuple(stream.values()) for stream in json.loads(listing)["streams"]]


def test_package_keeps_the_shape_and_adds_to_its_catalog(telcocdn, ffmpeg, tmp_path):
    wide, upright, out = tmp_path / "my 100%d film.mov", tmp_path / "phone.mp4", tmp_path / "out"
    lavfi = "ffmpeg -v error -f lavfi -i testsrc2=size=320x180:duration=3 -f lavfi -i sine=d=3"
    subprocess.run([*lavfi.split(), "-vf", "setsar=0", wide], check=True)
    turned = "-an", "-c", "copy", "-metadata:s:v", "rotate=90"
    subprocess.run(["ffmpeg", "-v", "error", "-i", wide, *turned, upright], check=True)
    options = "--out", out, "--ladder", "720p=3Mbps,100p=100kbps", "--segment", "1 s"
    for source in wide, upright:
        assert telcocdn("package", source, *options).status == 0
    assert probed(out / "phone/manifest.mpd") == [("h264", 180, 320), ("h264", 100, 178)]
    assert probed(out / wide.stem / "manifest.mpd") == [
        ("h264", 320, 180),
        ("h264", 178, 100),
        ("aac",),
    ]
    first, second = load_catalog(out / "catalog.yaml").videos
    assert (first.manifest, second.duration_s) == ("/my%20100%25d%20film/manifest.mpd", 3)
    assert first.other_manifests == ("/my%20100%25d%20film/master.m3u8",)
    assert [bool(rep.cpu_s) for rep in first.representations] == [False, True, False]

    before = sorted(out.rglob("*")), yaml.safe_load((out / "catalog.yaml").read_text())
    shutil.copy(__file__, tmp_path / "text.mp4")
    for arguments, cause in [
        ([wide], "is taken"),
        ([tmp_path / "text.mp4"], "cannot read it"),
        ([wide, "--ladder", "720p"], "not a rung"),
    ]:
        done = telcocdn("package", "--out", out, *arguments)
        assert (done.status, cause in " ".join(done.err.split())) == (2, True)
    assert (sorted(out.rglob("*")), yaml.safe_load((out / "catalog.yaml").read_text())) == before


@pytest.mark.skipif(not SHARED.exists(), reason="other packagers' samples are not at hand")
def test_other_packagers_samples(telcocdn, servers):
    static = [p for p in (SHARED / "mpd").rglob("*.mpd") if b'"dynamic"' not in p.read_bytes()]
    assert len(catalog_of(telcocdn, SHARED / "mpd")[0].videos) == len(static) > 20

    root, played = SHARED / "presentations", 0
    cache = servers.cache(servers.origin(root))
    for path in sorted(root.rglob("*.mpd")):
        url = f"{cache.url}/{path.relative_to(root)}"
        done = telcocdn("play", url, "--watch", "8 s")  # Some list more than the folder has.
        try:
            read_manifest(path.read_bytes(), url)
        except InputError:
            assert done.status == 2
        else:
            played += 1
            assert (path.name, done.status) == (path.name, 0), done.err
    assert played > 3
