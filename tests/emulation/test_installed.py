"""The wheel in a clean environment, used from another folder on a user's own network."""

import json
import os
import shutil
import subprocess
import tomllib
import zipfile
from collections import Counter

import pytest
from uv import find_uv_bin

from telcocdn import load_results, load_scenario
from telcocdn.workload.sessions import Sessions, streaming_sessions
from tests.support.paths import ROOT, SHARED
from tests.support.programs import telcocdn

pytestmark = [pytest.mark.testbed, pytest.mark.long]

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
PACKAGES = [name[:-1] for name in PROJECT["tool"]["setuptools"]["packages"]["find"]["include"]]

ZOO = """graph [
  node [ id 0 label "Villeneuve-d'Ascq (Lille Métropole)" Latitude 50.62 Longitude 3.14 ]
  node [ id 1 label "Frankfurt am Main / Rödelheim" Latitude 50.12 Longitude 8.61 ]
  node [ id 2 label "Frankfurt am Main / Rödelheim" ]
  edge [ source 0 target 1 LinkSpeedRaw 1000000000.0 ]
  edge [ source 0 target 1 LinkLabel "2.5 Gbps" ]
  edge [ source 1 target 2 ]
]"""
BRIEFLY = ["viewing.duration=4 s", "viewing.watch=4 s", "catalog.videos=4", "catalog.duration=8 s"]
OPTIONS = ["--planner=cad", "--logs", *(f"--set={setting}" for setting in BRIEFLY)]


def run(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if "PYTHON" not in name}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """A folder with a copy of the source, its wheel, and an environment that has only that."""
    folder, uv = tmp_path_factory.mktemp("built"), find_uv_bin()
    for name in PACKAGES:
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in "pyproject.toml", "README.md":
        shutil.copy(ROOT / name, folder)
    run(uv, "build", "--wheel", cwd=folder)
    run(uv, "venv", "--python", os.path.realpath("/proc/self/exe"), "clean", cwd=folder)
    pinned = "--constraint", ROOT / "constraints.txt"
    run(uv, "pip", "install", "--python=clean", *pinned, *folder.glob("dist/*.whl"), cwd=folder)
    return folder


def segments(scenario):
    """Count each site's requests for each segment."""
    _, *columns = Sessions.join(streaming_sessions(scenario))
    return Counter(
        (site, rep, first + step)
        for site, rep, first, count in zip(*columns, strict=True)
        for step in range(count)
    )


def assert_the_log_gives_the_runs_demand(out):
    results = load_results(out)
    metrics, asked = results.runs[0]["metrics"], segments(results.scenario)
    assert (metrics["failed_requests"], metrics["segments"]) == (0, asked.total())
    assert asked.total() > 20
    assert segments(load_scenario(out / "logs/cad.json")) == asked
    return results.scenario.topology


@pytest.mark.thorough
def test_the_wheel_has_every_file_and_emulates_elsewhere(ffmpeg, built, tmp_path):
    files = {path for name in PACKAGES for path in (built / name).rglob("*") if path.is_file()}
    with zipfile.ZipFile(*built.glob("dist/*.whl")) as wheel:
        assert files - {built / name for name in wheel.namelist()} == set()

    (tmp_path / "zoo.gml").write_text(ZOO)
    run(built / "clean/bin/telcocdn", "init", "zoo.gml", cwd=tmp_path)
    run(built / "clean/bin/telcocdn", "emulate", "scenario.yaml", *OPTIONS, cwd=tmp_path)
    topology = assert_the_log_gives_the_runs_demand(tmp_path / "out/emulate")
    assert topology.links[0].capacity_bps == pytest.approx(3.5 * topology.links[1].capacity_bps)
    lines = (tmp_path / "out/emulate/logs/cad.jsonl").read_text().splitlines()
    assert {json.loads(line)["site"] for line in lines} == set(topology.names[:-1])


@pytest.mark.thorough
@pytest.mark.skipif(not SHARED.exists(), reason="needs the public data")
def test_a_network_of_the_topology_zoo(ffmpeg, tmp_path):
    scenario = tmp_path / "scenario.yaml"
    done = telcocdn("init", SHARED / "topologies/Rediris.graphml", "--out", scenario)
    assert "parallel links" in done.stderr
    done = telcocdn("emulate", scenario, *OPTIONS, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert max(map(len, assert_the_log_gives_the_runs_demand(tmp_path).names)) > 15
