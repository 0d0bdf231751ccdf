"""The whole demo: 16 sites, three planners, real video."""

import json
from importlib.metadata import version

import pytest

from telcocdn import simulate
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.workload.sessions import Sessions, streaming_sessions
from tests.support.programs import telcocdn

pytestmark = [pytest.mark.testbed, pytest.mark.alone, pytest.mark.thorough]


@pytest.fixture(scope="module")
def demo(ffmpeg, tmp_path_factory):
    out = tmp_path_factory.mktemp("demo") / "new folder"
    done = telcocdn("demo", "--out", out)
    assert done.returncode == 0, done.stderr
    return done, json.loads((out / "results.json").read_text())


@pytest.fixture(params=["rcdn", "cad", "joint"])
def run(request, demo):
    return next(run for run in demo[1]["runs"] if run["planner"] == request.param)


def test_it_shows_progress_and_the_comparison(demo):
    done, results = demo
    assert "cad: streaming" in done.stderr
    assert done.stdout.split()[:3] == ["rcdn", "cad", "joint"]
    for row in ("Inter-domain traffic", "Fill", "MLU", "Buffer occupancy", "Transcoding latency"):
        assert row in done.stdout
    assert (results["version"], results["seed"]) == (1, 1)
    assert results["telcocdn_version"] == version("telcocdn")


def test_every_viewer_gets_every_segment(demo, run):
    scenario = read_scenario(demo[1]["scenario"])
    assert len(scenario.topology.sites) == 16
    sessions = Sessions.join(streaming_sessions(scenario))
    metrics, rates = run["metrics"], scenario.catalog.bitrate_bps
    assert (metrics["failed_requests"], run["failures"]) == (0, [])
    assert metrics["segments"] == sessions.segments.sum()
    asked = sessions.segments @ rates[sessions.representation] / 8
    assert metrics["delivered_bytes"] == pytest.approx(asked, rel=0.02)
    assert 0 < metrics["mlu"] <= 1
    assert metrics["fill_bytes"] > 0


# With joint the origin sends hardly anything but manifests and init segments, which are tiny.
@pytest.mark.parametrize("run", ["rcdn", "cad"], indirect=True)
def test_switches_origin_and_viewers_agree_on_interdomain_bytes(run):
    metrics = run["metrics"]
    packets = sum(link["packets"] for link in run["links"] if link["from"] == "origin")
    # A frame has 66 bytes of Ethernet, IP and TCP headers. What is left over is HTTP's headers,
    # some 250 bytes on segments of 3 kB or more, with labels and any retransmissions.
    payload = metrics["interdomain_wire_bytes"] - 66 * packets
    assert 1 < payload / metrics["interdomain_bytes"] < 1.06
    assert metrics["bytes_by_source"]["origin"] == pytest.approx(
        metrics["interdomain_bytes"], rel=0.05
    )


def test_cad_delivers_in_all_four_ways_and_splits_traffic(demo):
    rcdn, cad, _ = demo[1]["runs"]
    assert all(cad["metrics"]["bytes_by_source"].values())
    assert cad["metrics"]["transcode_latency_s"]["max"] <= 5.1
    assert any(sum(share > 0 for share in group["measured"]) >= 2 for group in cad["groups"])
    for group in cad["groups"]:
        assert group["installed"] == pytest.approx(group["planned"], abs=1 / 64)
    used = {source for source, size in rcdn["metrics"]["bytes_by_source"].items() if size}
    assert (used, rcdn["groups"]) == ({"local", "peer", "origin"}, [])


def test_joint_takes_the_least_from_the_origin(demo):
    *others, joint = (run["metrics"]["interdomain_wire_bytes"] for run in demo[1]["runs"])
    assert joint < min(others) / 2
    for group in demo[1]["runs"][2]["groups"]:
        assert group["installed"] == group["planned"]


def test_the_simulator_agrees(demo, run):
    (simulated,) = simulate(read_scenario(demo[1]["scenario"]), run["planner"]).rows()
    real = run["metrics"]
    assert simulated["interdomain_bytes"] == pytest.approx(
        real["interdomain_bytes"], rel=0.05, abs=real["delivered_bytes"] / 100
    )
    for source, size in real["bytes_by_source"].items():
        share = simulated[f"{source}_bytes"] / simulated["delivered_bytes"]
        assert share == pytest.approx(size / real["delivered_bytes"], abs=0.03)
