import json

import pytest

from telcocdn import make_plan
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.workload.sessions import Sessions, streaming_sessions
from tests.support.drills import ring
from tests.support.programs import telcocdn

pytestmark = pytest.mark.testbed


@pytest.mark.thorough
def test_each_chosen_copy_comes_from_the_origin_once(ffmpeg, tmp_path):
    # B and D are a link from the origin. Each wants, and so keeps, both videos' representations.
    document = ring(viewing={"duration": "5 s", "watch": "2 s"})
    document["topology"]["storage"] = "100%"
    document["catalog"] |= {"videos": 2, "duration": "2 s"}
    document["demand"] |= {"sites": ["B", "D"]}
    (tmp_path / "ring.json").write_text(json.dumps(document))
    done = telcocdn("emulate", tmp_path / "ring.json", "--planner=vcache", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    results = json.loads((tmp_path / "results.json").read_text())
    scenario, metrics = read_scenario(results["scenario"]), results["runs"][0]["metrics"]
    assert make_plan(scenario, "vcache").stored.sum(axis=1).tolist() == [0, 4, 0, 4]

    sessions, size = Sessions.join(streaming_sessions(scenario)), scenario.catalog.size_bytes
    asked = list(zip(sessions.site, sessions.representation, strict=True))
    once = sum(size[rep] for _, rep in set(asked))
    print(len(asked), "viewings of", len(set(asked)), "copies", metrics)
    assert metrics["interdomain_bytes"] == once < metrics["delivered_bytes"] / 2
    # A viewer who asks while the first delivery is under way shares it, and counts as the origin's.
    assert metrics["bytes_by_source"]["local"] >= 0.8 * (metrics["delivered_bytes"] - once)
