"""The controller left running on real Open vSwitch."""

import re
from importlib.resources import files

import pytest
import yaml
from jsonschema import validate
from prometheus_client.parser import text_string_to_metric_families

from emulation.system.isolation import run_isolated
from telcocdn.formats.scenario.loader import read_scenario
from tests.support import testbed_operation
from tests.support.drills import ring
from tests.support.marks import thorough

pytestmark = [pytest.mark.testbed, pytest.mark.usefixtures("ffmpeg")]

SPLIT = {"split": {"use": "shuffled", "seed": 1}}


def observe(work, document, *arguments):
    seen = run_isolated(work, print, read_scenario(document), *arguments)
    if "viewers" in seen:
        assert seen["viewers"]["sessions"] >= 10
        assert seen["viewers"]["failures"] == []
    return seen


def has_foreign_rules(tables):
    return all("cookie=0x99" in text and "group_id=7," in text for text in map(str, tables))


@pytest.mark.long
@pytest.mark.parametrize("changes", [6, *thorough(20)])
def test_plan_changes_fail_no_request_and_loop_no_packet(changes):
    planners = {f"p{seed}": {"use": "shuffled", "seed": seed} for seed in range(changes - 2)}
    order = [*planners, "rcdn", f"p{changes - 3}", "p0"]
    seen = observe(testbed_operation.plan_changes, ring(planners=planners), order)
    tables = seen["tables"]
    assert len({str(each) for each in tables}) == changes - 1
    assert (*tables[-2:], seen["rolled back"]) == (tables[-4], tables[0], tables[-4])
    assert all(map(has_foreign_rules, tables))
    assert (seen["viewers"]["retries"], seen["status"]["errors"]) == (0, [])
    assert (seen["status"]["current"]["number"], seen["status"]["paused"]) == (changes, True)
    assert seen["packets"] > 250 * changes
    assert seen["looped"] == []


@pytest.mark.thorough
def test_the_loop_follows_a_shift_in_popularity():
    # Sites hold two of twelve videos, and no reserve that would adapt without the controller.
    document = ring(
        planning={"period": "10 s", "history": "10 s"},
        planners={"joint": {"reserve": 0}},
        demand={"generator": "zipf", "viewers": 10, "alpha": 3, "q": 1, "similarity": 1},
        viewing={"watch": "3 s"},
    )
    document["topology"]["storage"] = "9%"
    document["catalog"] |= {"videos": 40, "duration": "3 s"}
    document["catalog"]["representations"].pop()
    seen = observe(testbed_operation.popularity_shift, document)
    print(seen)
    assert seen["reasons"] <= {"the start", "the period"}
    assert seen["in the end"] < seen["after the shift"] / 3


@pytest.mark.parametrize(
    ("framework", "rounds"),
    [
        ("os_ken", 2),
        *(pytest.param(*case, marks=pytest.mark.thorough) for case in [("os_ken", 20), ("ryu", 2)]),
    ],
)
def test_reconnecting_switches_leak_nothing_and_lose_nothing(request, framework, rounds):
    options = [request.getfixturevalue("ryu")] if framework == "ryu" else []
    seen = observe(testbed_operation.reconnects, ring(planners=SPLIT), options, rounds)
    assert f"leading, on {framework}" in seen["first status"]["events"][0]["text"]
    assert seen["usage"][1] == seen["usage"][0]
    assert seen["tables"][1] == seen["tables"][0]
    assert "type=select" in str(seen["tables"][0])
    assert has_foreign_rules(seen["tables"][1])
    # Viewers had streamed for 4 s before the first round, so no flow has been written since.
    assert min(map(float, re.findall(r"duration=([\d.]+)", seen["oldest flows"]))) > 5
    assert (seen["status"]["state"], seen["status"]["errors"]) == ("ready", [])


@pytest.mark.thorough
def test_mishaps_are_named_and_harm_nothing():
    seen = observe(testbed_operation.mishaps, ring(planners=SPLIT))
    assert seen["dry run"] == seen["tables"][0]
    assert "type=select" in str(seen["dry run"])
    assert "not in the inventory" in seen["stranger"]
    assert "datapath id 0x1" in seen["twin"]
    assert "cookie" not in seen["their flows"]
    assert "ended with status 9" in seen["crashing"]
    assert (seen["plan stayed"], seen["tables after"]) == (True, seen["tables"])
    assert (seen["drained plan"]["sites"]["B"]["stored"], seen["drained is idle"]) == ([], True)
    assert seen["unplugged"] == ["C"]
    assert all("C" not in region["pathways"] for region in seen["steering"]["regions"])
    assert seen["miswired"].endswith("but leads to port 100 of D")

    api = yaml.safe_load((files("controller.api") / "static/openapi.yaml").read_text())
    for route, document in seen["documents"].items():
        response = api["paths"][route]["get"]["responses"]["200"]
        response = api["components"]["responses"]["Status"] if "$ref" in response else response
        schema = response["content"]["application/json"]["schema"]
        validate(document, schema | {"components": api["components"]})
    samples = {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(seen["metrics"])
        for sample in family.samples
    }
    assert [samples["telcocdn_cache_drained", site] for site in "AB"] == [0, 1]
    assert samples["telcocdn_failures_total",] >= 1
    assert samples["telcocdn_served_bytes_total", "A", "local"] > 0


@pytest.mark.thorough
def test_only_switches_with_a_signed_certificate_are_served():
    seen = observe(testbed_operation.tls, ring())
    assert "SSL" in seen["plain"]
    assert seen["turned away"] == (["A", "B", "C", "D", "origin"], [[]] * 5)
    assert all(seen["tables"])
