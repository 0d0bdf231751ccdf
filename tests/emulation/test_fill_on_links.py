"""The testbed counts each planner's own fill on the links, as the simulator does."""

import json

import pytest

from telcocdn import simulate
from telcocdn.formats.scenario.loader import read_scenario
from tests.support.drills import ring
from tests.support.programs import telcocdn

pytestmark = [pytest.mark.testbed, pytest.mark.thorough]


def test_pushed_copies_load_the_links_and_a_cold_lru_has_no_fill(ffmpeg, tmp_path):
    document = ring(viewing={"duration": "4 s", "watch": "2 s", "caches": "cold"})
    document["topology"]["storage"] = "100%"
    document["catalog"] |= {"videos": 2, "duration": "6 s"}
    (tmp_path / "ring.json").write_text(json.dumps(document))
    done = telcocdn("emulate", tmp_path / "ring.json", "--planner=cad,lru", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    results = json.loads((tmp_path / "results.json").read_text())
    cad, lru = (run["metrics"] for run in results["runs"])
    (model,) = simulate(read_scenario(results["scenario"]), "cad").rows()
    # Frames add their headers, and acknowledgements flow back.
    assert 1 < cad["isp_bytes"] / model["isp_bytes"] < 1.4
    # A busy machine makes the run longer, and so its mean rate lower.
    real_bits, model_bits = (each["ingress_bps"] * each["span_s"] for each in (cad, model))
    assert 1 < real_bits / model_bits < 1.4
    assert cad["settled"]["isp_bytes"] < cad["isp_bytes"] / 10

    assert lru["fill_bytes"] < cad["fill_bytes"] / 10
    # Every cache fetches the manifests and the init segments, which count beside short videos.
    assert sum(link["fill_bytes"] for link in results["runs"][1]["links"]) < cad["isp_bytes"] / 2
    assert 0 < lru["ingress_p95_bps"] <= 8 * lru["interdomain_wire_bytes"] / 4
    assert lru["settled"]["interdomain_bytes"] < lru["interdomain_bytes"]
