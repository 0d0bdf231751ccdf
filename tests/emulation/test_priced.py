"""Priced caching on real caches, switches and transcoders, while popularity shifts."""

import json

import pytest

from telcocdn import simulate
from telcocdn.formats.scenario.loader import read_scenario
from tests.support.drills import ring
from tests.support.programs import telcocdn

pytestmark = [pytest.mark.testbed, pytest.mark.thorough, pytest.mark.long]

MIDNIGHT_S = 86400


def test_joint_follows_a_shift_and_a_crowd_as_the_simulator_does(ffmpeg, tmp_path):
    crowd = {"video": "v07", "start": f"{MIDNIGHT_S + 10} s", "duration": "8 s", "viewers": 8}
    document = ring(
        viewing={"start": f"{MIDNIGHT_S - 20} s", "duration": "40 s", "watch": "4 s"},
        variation={"churn": "100%", "flash_crowds": [crowd]},
        planning={"demand": "forecast", "history": "1 min"},
    )
    document["viewing"]["caches"] = "cold"
    document["topology"] |= {"storage": "6%", "cores": 1}
    document["catalog"] |= {"videos": 40, "duration": "4 s"}
    document["catalog"]["representations"][1]["cpu"] = "20 ms"
    (tmp_path / "ring.json").write_text(json.dumps(document))
    done = telcocdn("emulate", tmp_path / "ring.json", "--planner=rcdn,joint", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    results = json.loads((tmp_path / "results.json").read_text())
    rcdn, joint = (run["metrics"] for run in results["runs"])
    (model,) = simulate(read_scenario(results["scenario"]), "joint").rows()

    assert (joint["lost_sessions"], joint["failed_requests"]) == (0, 0)
    assert joint["bytes_by_source"]["transcoded"] > 0
    assert joint["interdomain_bytes"] == pytest.approx(model["interdomain_bytes"], rel=0.1)
    assert joint["interdomain_bytes"] < rcdn["interdomain_bytes"]
