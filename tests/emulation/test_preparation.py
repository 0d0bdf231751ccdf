"""What happens before the testbed starts. None of it needs root."""

from dataclasses import replace

import pytest

from emulation.media.clips import Clip
from emulation.media.library import with_measured_costs, write_library
from emulation.scaling import Scale, scale_cores, scale_traffic
from emulation.system import requirements
from telcocdn import InputError, RunError
from telcocdn.formats.manifests.dash.mpd import read_manifest
from telcocdn.formats.scenario.loader import load_scenario, read_scenario
from telcocdn.model.catalog import Catalog, Representation, Video
from telcocdn.player.access import carried_bits
from tests.support.scenarios import tiny, triangle


def test_a_small_scenario_runs_as_it_is():
    diamond = load_scenario("diamond")
    scaled, scale = scale_traffic(diamond, 2)
    assert (scale, scaled.topology, scaled.catalog) == (Scale(), diamond.topology, diamond.catalog)
    assert (scaled.demand_bps == diamond.demand_bps).all()


def test_bitrates_shrink_first_and_everything_keeps_its_proportion():
    # 58 Mbps on a core that carries 6: a tenth, rounded down.
    scaled, scale = scale_traffic(read_scenario(triangle()), 1)
    assert scale == Scale(bitrate=0.1)
    assert scaled.catalog.bitrate_bps[:3].tolist() == [400e3, 200e3, 100e3]
    assert scaled.demand_bps.sum() == pytest.approx(5.8e6)
    assert scaled.topology.links[0].capacity_bps == pytest.approx(1e6)
    assert scaled.topology.sites[0].storage_bytes == pytest.approx(scaled.catalog.size_bytes[0])


def test_background_counts_in_the_budget_and_shrinks_with_access_links_and_weights():
    viewing = {"access": {"rate": "8 Mbps"}, "qoe": {"stall": "3 Mbps"}}
    document = tiny(sites={"A": (0, 0)}, ingress={"A": 100}, demand={"A news/low": 20})
    document["topology"]["background"] = [{"from": "origin", "to": "A", "rate": "40 Mbps"}]
    scaled, scale = scale_traffic(read_scenario(document | {"viewing": viewing}), 1)
    assert scale == Scale(bitrate=0.1)
    assert scaled.topology.background_bps.tolist() == pytest.approx([4e6])
    assert carried_bits(scaled.viewing.access[0].links[0], 1) == pytest.approx(800e3)
    assert scaled.viewing.qoe == (1, pytest.approx(300e3), None)


def test_a_crowd_is_thinned_and_long_videos_are_cut():
    document = tiny(sites={"A": (0, 16)}, ingress={"A": 10_000}, demand={"A news/low": 8000})
    document["catalog"]["videos"][0]["duration"] = "1000 s"
    # 8,000 requests a second on a core that takes 80; those 80 viewers want 80 Mbps of 6.
    scaled, scale = scale_traffic(read_scenario(document), 1)
    assert scale == Scale(bitrate=0.075, viewers=0.01, video_length=0.3)
    assert scaled.topology.ingress[0].capacity_bps == pytest.approx(7.5e6)
    assert [video.duration_s for video in scaled.catalog.videos] == [300, 2]


def test_planners_may_use_a_fifth_of_the_host_for_transcoding():
    scenario = read_scenario(
        tiny(sites={"A": (0, 16), "B": (0, 4)}, links={"A-B": 1}, ingress={"A": 1})
    )
    scaled, scale = scale_cores(scenario, Scale(), scenario.catalog, 2)
    usable = [site.cores * scaled.max_cpu_utilization for site in scaled.topology.sites]
    assert (usable, scale.transcoding) == (pytest.approx([0.32, 0.08]), 0.02)
    assert scaled.topology.sites[0].cores == pytest.approx(1, rel=0.01)


def test_what_cannot_shrink_enough_is_refused():
    many = ["catalog.videos=20000", "topology.storage=100%"]
    with pytest.raises(InputError, match="past the testbed's limit of 2 GB"):
        scale_traffic(load_scenario("att-east", overrides=many), 2)


LADDER = (
    Representation("<hd> é", 200_000, cpu_s=9),
    Representation("$Number$", 24_000, cpu_s=9),
    Representation("fixed", 50_000),
)


@pytest.mark.parametrize("segment_s", [0.5, 2])
def test_the_library_has_exactly_the_catalogs_sizes(ffmpeg, tmp_path, segment_s):
    root = write_library(Catalog(segment_s, (Video("a/b c", 12, LADDER),)), tmp_path)
    tracks = read_manifest((root / "a/b c/manifest.mpd").read_bytes(), "/a/b c/manifest.mpd")
    assert [track.name for track in tracks] == [rep.name for rep in LADDER]
    sizes = [sum((root / t.url(n)[1:]).stat().st_size for n in range(len(t))) for t in tracks]
    assert sizes == [300_000, 36_000, 75_000]


def test_costs_are_measured_and_clips_are_kept(ffmpeg, monkeypatch):
    catalog = Catalog(1, (Video("a", 2, LADDER),))
    measured = with_measured_costs(catalog, lambda *step: None)
    master, low, fixed = measured.videos[0].representations
    assert (master.cpu_s, fixed.cpu_s) == (None, None)
    assert low.cpu_s > 0
    assert low != LADDER[1] == replace(low, cpu_s=9)

    clip = Clip(24_000, 1)
    segment = clip.segment(3)
    clip.path.write_bytes(clip.path.read_bytes()[:-500])
    assert Clip(24_000, 1).segment(3) == segment
    monkeypatch.setattr("emulation.media.clips.run", None)
    assert with_measured_costs(catalog, lambda *step: None) == measured


def test_what_is_missing_is_named_with_its_cure(monkeypatch):
    monkeypatch.setattr(requirements, "_has", lambda name: name not in ("mnexec", "ffmpeg"))
    monkeypatch.setattr("os.geteuid", lambda: 1000)
    with pytest.raises(RunError) as refusal:
        requirements.require_testbed()
    assert str(refusal.value).splitlines()[1:] == [
        "  mnexec: apt-get install mininet",
        "  ffmpeg: apt-get install ffmpeg",
        "  root, to make network namespaces: run the command with sudo",
    ]


@pytest.mark.testbed
def test_doctor_passes_a_machine_that_runs_the_testbed(
    telcocdn,
):
    done = telcocdn("doctor")
    assert (done.status, "MISSING" in done.out) == (0, False)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--planner", "cad,rcdm"], "did you mean 'rcdn'"),
        (["--planner", "cad,cad"], "appears twice"),
        (["--out", "/dev/null/results"], "cannot be written"),
        (["--set", "catalog.segment=1 ms"], "catalog.segment"),
        (["--congestion-control", "cubic reno"], "reno, or load another with `modprobe"),
        (["--seeds", "0"], "--seeds: give a count"),
        (["--seeds", "2", "--set", "seed=3"], "takes its seeds from --seeds"),
        (["--seeds", "2", "--set", "catalog.segment=1 ms"], "catalog.segment"),
        (["--seeds", "2", "--baseline", "lru"], "--baseline"),
        (["--seeds", "2", "--out", "/dev/null/results"], "cannot be written"),
        (["--content", "nowhere"], "--content nowhere: no such folder"),
        (["--seeds", "2", "--content", "nowhere"], "--content nowhere: no such folder"),
        (["--metric", "mlu"], "add --seeds"),
        (["--set", "demand={rates: []}", "--set", "catalog.videos.film.name=../x"], "'../x'"),
    ],
)
def test_bad_input_is_refused_before_anything_starts(telcocdn, tmp_path, arguments, cause):
    out = [] if "--out" in arguments else ["--out", tmp_path / "out"]
    done = telcocdn("emulate", "diamond", *out, *arguments)
    assert (done.status, done.err.count("\n")) == (2, 1)
    assert cause in done.err
    assert not list(tmp_path.iterdir())
