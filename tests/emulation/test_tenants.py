import json

import pytest

from tests.support.drills import ring
from tests.support.marks import thorough
from tests.support.programs import telcocdn

pytestmark = pytest.mark.testbed


@pytest.mark.parametrize("planner", ["tenant-ilp", *thorough("path-lru")])
def test_neither_of_two_tenants_ever_holds_more_than_its_lease(ffmpeg, tmp_path, planner):
    # The sites have room for the catalog twice over, so only the leases hold the tenants back.
    names = [f"v{number:02}" for number in range(1, 13)]
    tenants = [
        {"name": "small", "lease": "12%", "videos": names[::2]},
        {"name": "large", "lease": "30%", "videos": names[1::2]},
    ]
    document = ring(tenants=tenants, viewing={"duration": "4 s", "watch": "6 s"})
    document["topology"]["storage"] = "50%"
    (tmp_path / "ring.json").write_text(json.dumps(document))
    done = telcocdn("emulate", tmp_path / "ring.json", "--planner", planner, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    print(done.stdout)
    for run in json.loads((tmp_path / "results.json").read_text())["runs"]:
        assert run["failures"] == []
        assert [each["lease_bytes"] for each in run["tenants"]] == [162_000, 405_000]
        for each in run["tenants"]:
            assert 0.7 * each["lease_bytes"] < each["held_bytes"] <= each["lease_bytes"]
        delivered = sum(each["delivered_bytes"] for each in run["tenants"])
        assert delivered == run["metrics"]["delivered_bytes"] > 0
