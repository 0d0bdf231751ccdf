"""Faults on real Open vSwitch, with viewers streaming."""

import json
from itertools import pairwise

import pytest

from emulation.system.isolation import run_isolated
from telcocdn.formats.scenario.loader import read_scenario
from tests.support import drills
from tests.support.programs import telcocdn

pytestmark = [pytest.mark.testbed, pytest.mark.usefixtures("ffmpeg")]


def survived(drill, *, wiped=()):
    seen = run_isolated(drill, print, read_scenario(drills.ring()))
    print(seen["seconds"], seen["viewers"], seen["status"])
    assert seen["viewers"]["sessions"] >= 10
    assert seen["viewers"]["failures"] == []
    assert not [error for error in seen["status"]["errors"] if "internal" in error]
    for node, table in enumerate(map("\n".join, seen["tables"])):
        assert ("cookie=0x99" in table and "group_id=7," in table) == (node not in wiped)
    return seen


@pytest.mark.long
def test_a_cut_link_is_bypassed_and_planned_around():
    seen = survived(drills.cut_link)
    paths = [path["via"] for route in seen["plan"]["routes"] for path in route["paths"]]
    hops = {frozenset(hop) for via in paths for hop in pairwise(via)}
    assert frozenset("BC") in hops
    assert frozenset("AB") not in hops
    assert seen["silent"] == [{"between": ["B", "C"], "state": "silent"}]


@pytest.mark.thorough
def test_a_killed_cache_leaves_plan_and_steering_and_returns():
    seen = survived(drills.kill_cache)
    assert seen["plan"]["sites"]["B"]["stored"] == []
    assert all("B" not in region["pathways"] for region in seen["steering"]["regions"])
    assert any(move[0] == "B" for move in seen["viewers"]["moves"])


@pytest.mark.thorough
def test_a_restarted_switch_gets_its_rules_again():
    seen = survived(drills.restart_switch, wiped=[drills.B])
    assert seen["emptied"] == []
    assert any("nw_dst=10.4.1.0/24" in line for line in seen["tables"][drills.B])


@pytest.mark.thorough
def test_a_killed_controller_finishes_its_rollout():
    seen = survived(drills.kill_controller)
    assert seen["served_meanwhile"] > 0
    assert seen["before"]["target"]["planner"] == "cad"
    assert seen["status"]["current"] == seen["before"]["target"]
    assert seen["status"]["previous"] == seen["before"]["current"]


@pytest.mark.thorough
@pytest.mark.usefixtures("etcd")
def test_a_standby_takes_over_and_fences_the_old_leader():
    seen = survived(drills.fail_over)
    assert seen["refusal"] == 503
    assert seen["status"]["current"] == seen["after"]["current"] == seen["before"]["target"]
    # The switch has demoted the frozen leader, or hung up on it.
    assert [port for port, role in seen["roles"].items() if role == "master"] == ["6653"]


@pytest.mark.thorough
def test_a_scenario_schedules_faults(tmp_path):
    faults = [
        {"kind": "cache", "site": "B", "start": "3 s"},
        {"kind": "link", "between": ["A", "origin"], "start": "1 s"},
        {"kind": "controller", "start": "7 s", "duration": "2 s"},
    ]
    document = drills.ring(faults=faults, viewing={"duration": "8 s", "watch": "12 s"})
    (tmp_path / "ring.json").write_text(json.dumps(document))
    done = telcocdn("emulate", tmp_path / "ring.json", "--planner", "origin", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    (run,) = json.loads((tmp_path / "results.json").read_text())["runs"]
    assert (run["failures"], run["metrics"]["lost_sessions"]) == ([], 0)
    assert run["metrics"]["retries"] > 0
    ingress = {link["to"]: link["bytes"] for link in run["links"] if link["from"] == "origin"}
    assert ingress["A"] < ingress["C"] / 4
