"""What the controller sends to caches, with and without prices and pools."""

import hashlib
import json

import pytest

from controller.caches.site_plans import site_plan
from telcocdn.errors import InputError
from telcocdn.formats.site_plan import read_site_plan
from telcocdn.planners import make_plan
from tests.support.flow_tables import inventory_of
from tests.support.paths import ROOT
from tests.support.scenarios import triangle

RELEASED = sorted((ROOT / "tests/compatibility/v0.1.0/deployment/site-plans").glob("*.json"))


def sent(planner):
    inventory = inventory_of(triangle(planners={"joint": {"reserve": "25%"}}))
    part = site_plan(inventory, make_plan(inventory.scenario, planner), 0)
    return json.loads(part.model_dump_json(by_alias=True))


def test_the_released_site_plans_keep_their_bytes_and_so_their_ids():
    assert RELEASED
    for path in RELEASED:
        released = json.loads(path.read_text())
        plan = read_site_plan(released)
        assert plan.model_dump_json(by_alias=True) == json.dumps(released, separators=(",", ":"))
        unnamed = plan.model_copy(update={"id": ""}).model_dump_json()
        assert hashlib.sha256(unnamed.encode()).hexdigest()[:16] == released["id"]


@pytest.mark.parametrize(
    ("planner", "new", "new_for_video"),
    [
        ("rcdn", set(), set()),
        ("hashed", {"pool", "eviction", "half_life_s"}, {"seed", "may_transcode"}),
        ("joint", {"prices"}, {"seed", "may_transcode"}),
    ],
)
def test_only_a_plan_that_needs_them_has_new_fields(planner, new, new_for_video):
    released, plan = json.loads(RELEASED[0].read_text()), sent(planner)
    assert plan.keys() - released.keys() == new
    assert plan["videos"][0].keys() - released["videos"][0].keys() == new_for_video
    assert read_site_plan(plan).site == "A"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cooperative": False}, "must be cooperative"),
        ({"pool": {"weights": {"A": 1}}}, "has no parents or prices"),
        ({"prices": {"byte_from": {"origin": 1, "B": 0}}}, "'C' is missing"),
        ({"prices": {"byte_from": {"origin": 0, "B": 0, "C": 0}}}, "more than zero"),
        ({"eviction": "seive"}, "sieve"),
    ],
)
def test_a_cache_refuses_a_plan_that_it_could_not_follow(change, message):
    with pytest.raises(InputError, match=message):
        read_site_plan(sent("joint") | change)
