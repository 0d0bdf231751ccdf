"""An overlay beside other traffic, on the network that tests/support/working_network.py draws."""

import re
import shutil
from itertools import permutations

import pytest

from emulation.system.isolation import run_isolated
from emulation.system.tools import tool_environment
from tests.support import working_network_drills as drills
from tests.support.marks import lacking
from tests.support.scenarios import tiny
from tests.support.working_network import SITES, cache_ip
from tests.support.working_network_drills import (
    SEGMENT_BYTES,
    our_flows,
    planned_shares,
    video_flows,
)
from tests.support.working_network_pilot import LABELS
from tests.support.working_network_probes import EXPECTED

pytestmark = [pytest.mark.testbed, pytest.mark.thorough]

# One worker runs all the tests of a fixture, so that its network starts once.
one_life = pytest.mark.xdist_group("overlay")
one_pipeline = pytest.mark.xdist_group("overlay in a pipeline")

# A cache renews its connection after four requests, so these make 1,500 draws. The standard error
# of a share of 25% is sqrt(0.25 × 0.75 / 1500), or 1.1 points, and 5 points are 4.5 times that.
REQUESTS = 6000
LIFETIME_S = 6

UNHARMED = EXPECTED | {f"video for {to}": (200, SEGMENT_BYTES) for to in ("cache-C", "viewer-C")}
FROM_A_PEER = 200, SEGMENT_BYTES, "peer"


def scenario(links):
    """Only A has room for the video, and C wants 96 Mbps of it."""
    return tiny(
        sites={"A": (0.1, 0), "B": (0, 0), "C": (0, 0), "D": (0, 0)},
        links=links,
        ingress={"D": 10},
        ladder=[{"name": "only", "bitrate": "0.1 Mbps"}],
        demand={"A news/only": 1, "C news/only": 96},
    )


@pytest.fixture(scope="module")
def bird():
    if not shutil.which("bird", path=tool_environment()["PATH"]):
        lacking("BIRD is not installed")


@pytest.fixture(scope="module")
def life(ffmpeg, bird):
    # A-C takes 75% of the demand. The rest would prefer A-D-C, but while C-D is blocked it takes
    # A-B-C. Both have room for the little demand that the caches measure meanwhile.
    links = {"A-C": 72, "A-B": 30, "B-C": 30, "A-D": 40, "C-D": 40}
    return run_isolated(drills.whole_life, print, scenario(links), REQUESTS, LIFETIME_S)


@pytest.fixture(scope="module")
def pipeline(ffmpeg, bird):
    # The planner knows of one path only, so its loss leaves nothing but the fallback.
    links = {"A-C": 100, "A-B": 25, "A-D": 25}
    return run_isolated(drills.in_a_pipeline, print, scenario(links))


def check_rules(tables, *, table, priority, lifetime_s):
    """Check that every rule of ours stays within what the inventory allows."""
    flows, between_caches = video_flows(tables), set(permutations(map(cache_ip, SITES), 2))
    assert flows
    assert len(our_flows(tables)) - len(flows) <= len(SITES)
    for flow in our_flows(tables):
        fields = dict(re.findall(r"(\w+)=([^, ]+)", flow.partition(" actions=")[0]))
        assert (int(fields.get("table", 0)), int(fields["priority"])) == (table, priority), flow
        if flow in flows:
            assert (fields["nw_src"], fields["nw_dst"]) in between_caches, flow
            # A rule along a path outlives the one that sends video into it.
            longest_s = lifetime_s + 30 * ("dl_vlan" in fields)
            assert 0 < int(fields["hard_timeout"]) <= longest_s, flow

    text = "\n".join(line for lines in tables.values() for line in lines)
    matched = {int(label) for label in re.findall(r"dl_vlan=(\d+)", text)}
    pushed = {int(tag) & 0xFFF for tag in re.findall(r"set_field:(\d+)->vlan_vid", text)}
    assert pushed
    assert pushed <= matched <= set(LABELS)


def share_by_routers(measured):
    """Return the bytes that went to A's router, for each byte of video that C served."""
    return measured["sent"]["A-gateway"] / (measured["answers"].total() * SEGMENT_BYTES)


@one_life
@pytest.mark.parametrize(
    "stage", ["before", "running", "reloaded", "cut", "killed", "lapsed", "withdrawn"]
)
def test_other_traffic_is_unharmed(life, stage):
    assert life["probes"][stage] == UNHARMED


@one_life
def test_other_rules_stay_and_withdraw_leaves_the_tables_as_they_were(life):
    before = life["tables"]["before"]
    for stage, tables in life["tables"].items():
        assert all(set(before[site]) <= set(tables[site]) for site in SITES), stage
    assert life["tables"]["withdrawn"] == before


@one_life
def test_the_controller_is_healthy(life):
    assert (life["status"]["health"], life["status"]["errors"]) == ("healthy", [])


@one_life
@pytest.mark.parametrize("stage", ["running", "cut", "killed"])
def test_rules_match_only_video_between_caches(life, stage):
    check_rules(life["tables"][stage], table=0, priority=20, lifetime_s=LIFETIME_S)


@one_life
def test_no_label_reaches_a_router_a_customer_or_a_cache(life):
    assert set(life["labels at hosts"].values()) == {0}, life["labels at hosts"]


@one_life
def test_the_blocked_link_is_not_used(life):
    up = {"".join(k["between"]) for k in life["network"]["links"] if k["state"] == "up"}
    assert "CD" not in up
    assert up >= {"AB", "BC", "AC", "AD"}
    labelled = {link for link, frames in life["labels on links"].items() if frames}
    assert labelled >= {"AC", "AB", "BC"}
    assert not labelled & {"CD", "DC"}
    assert life["split"]["sent"]["D-C"] < 0.02 * REQUESTS * SEGMENT_BYTES


@one_life
def test_video_splits_as_planned(life):
    split, sent = life["split"], life["split"]["sent"]
    assert split["answers"] == {FROM_A_PEER: REQUESTS}
    planned = planned_shares(split["plan"])
    assert planned == pytest.approx({"AC": 0.75, "ABC": 0.25}, abs=0.005)

    total = sent["A-C"] + sent["B-C"]
    measured = {"AC": sent["A-C"] / total, "ABC": sent["B-C"] / total}
    print(measured, sent)
    assert total > REQUESTS * SEGMENT_BYTES
    assert measured == pytest.approx(planned, abs=0.05)
    # The routers' own path is A-B-C too, so video that no rule steered would pass for planned.
    assert share_by_routers(split) < 0.01


@one_life
def test_rules_do_not_grow_with_the_prefixes(life):
    before, after = (life["tables"][stage] for stage in ("running", "reloaded"))
    assert [len(after[site]) for site in SITES] == [len(before[site]) for site in SITES]


@one_life
@pytest.mark.parametrize("fault", ["a cut with the controller", "a cut without it, and the lapse"])
def test_viewers_lose_no_request(life, fault):
    print(life["viewers"][fault])
    assert life["viewers"][fault]["failures"] == []


@one_life
def test_video_returns_to_the_routers_when_the_rules_lapse(life):
    assert life["after the lapse"]["answers"] == {FROM_A_PEER: 40}
    assert share_by_routers(life["after the lapse"]) > 1


@one_pipeline
def test_a_pipeline_is_unharmed_and_withdraw_removes_live_rules(pipeline):
    stages = "before", "running", "killed", "withdrawn"
    assert pipeline["probes"] == dict.fromkeys(stages, UNHARMED)
    assert set(pipeline["labels at hosts"].values()) == {0}, pipeline["labels at hosts"]
    check_rules(pipeline["tables"]["killed"], table=1, priority=500, lifetime_s=3600)
    assert pipeline["tables"]["withdrawn"] == pipeline["tables"]["before"]


@one_pipeline
def test_video_falls_back_to_the_named_table_when_its_last_path_dies(pipeline):
    steered, fallen_back = pipeline["steered"], pipeline["fallen back"]
    assert steered["answers"] == fallen_back["answers"] == {FROM_A_PEER: 40}
    assert steered["sent"]["A-C"] > 40 * SEGMENT_BYTES
    assert share_by_routers(steered) < 0.5 < 1 < share_by_routers(fallen_back)


def test_a_route_that_loses_its_video_is_reported_and_left_to_the_routers(ffmpeg, bird):
    links = {"A-C": 100, "A-B": 25, "A-D": 25}
    seen = run_isolated(drills.under_a_higher_rule, print, scenario(links))
    assert seen["status"]["health"] == "degraded"
    assert {answer[:2] for answer in seen["meanwhile"]} == {(200, SEGMENT_BYTES)}
    assert not video_flows({"A": seen["tables"]["A"]})
