"""The rollout's state machine, with real caches in this process, fake switches and a fake clock."""

from dataclasses import replace

import pytest

from controller.control.rollout import Conflict
from controller.state.records import Reason
from emulation.network.layout import inventory_document
from telcocdn import RunError, plugins
from telcocdn.formats.inventory import read_inventory
from telcocdn.formats.inventory.schema import Fill
from telcocdn.formats.scenario.loader import read_scenario
from tests.support.local_controller import LocalController
from tests.support.scenarios import triangle

A, B, C = range(3)
PERIOD_S = 1000


@pytest.fixture
def inventory(caches):
    """No plan of `cad` here is cooperative, so the caches contact nobody but the origin."""
    document = triangle(planning={"period": f"{PERIOD_S} s"})
    document["topology"]["sites"][A]["cores"] = 0
    scenario = read_scenario(document)
    document = inventory_document(scenario.topology, "unused") | {"planner": "cad"}
    for site, cache in zip(document["sites"].values(), caches, strict=True):
        site["server"]["control_url"] = cache.url
    return read_inventory(document, scenario)


@pytest.fixture
def start(servers, inventory):
    def start(**changes):
        controller = LocalController(replace(inventory, **changes), servers.clock)
        controller.run_until("ready")
        return controller

    return start


def plug(controller, site, *, up):
    port = controller.loop.inventory.switches[site].servers[0].port
    controller.switches[site].set_port(port, up=up)


def in_force(controller):
    return controller.state.current.number, controller.state.current.reason


def test_the_first_plan_skips_preparing_and_a_later_one_takes_every_step(
    servers, inventory, caches
):
    controller = LocalController(inventory, servers.clock)
    assert controller.loop.phase == "idle"
    assert controller.run_until("ready") == ["planning", "filling", "ready"]
    assert (in_force(controller), caches[A].status()["pinned_bytes"]) == ((1, "the start"), 8 * 7)
    assert controller.switches[A].groups

    controller.loop.request_plan("origin")
    assert controller.run_until("preparing") == ["planning", "preparing"]
    controller.switches[C].disconnect()
    controller.run_until("waiting")
    assert (in_force(controller)[0], caches[A].status()["next"]["state"]) == (1, "ready")
    controller.switches[C].connect()
    assert controller.run_until("ready")[-3:] == ["filling", "releasing", "ready"]
    assert in_force(controller) == (2, "a request")
    assert (caches[A].status()["pinned_bytes"], caches[A].status()["lingering_bytes"]) == (0, 0)
    assert not controller.switches[A].groups


def test_a_plan_is_made_each_period_until_a_rollback_pauses_that(servers, start):
    controller = start()
    servers.clock.sleep(PERIOD_S - 1)
    assert controller.step() == "ready"
    servers.clock.sleep(1)
    controller.run_until("ready")
    assert in_force(controller) == (2, "the period")
    controller.loop.roll_back()
    controller.run_until("ready")
    servers.clock.sleep(2 * PERIOD_S)
    assert (controller.step(), in_force(controller)) == ("ready", (1, "a rollback"))


@pytest.fixture
def failing(monkeypatch):
    """Make the planner `failing`, which fails for as long as the list has an item."""

    def plan(scenario):
        if causes:
            raise RunError(causes[0])
        return plugins.load_plugin("planner", "cad")(scenario)

    causes = []
    monkeypatch.setitem(plugins._own_planners, "failing", plan)
    return causes


def test_a_failed_plan_is_tried_again_after_twice_as_long_each_time(servers, start, failing):
    controller = start()
    failing.append("no solution")
    controller.loop.request_plan("failing")
    for wait_s in 10, 20, 40, 80, 160, 320, 640, 1280, 2560, 3600, 3600:
        assert controller.run_until("failed") == ["planning", "failed"]
        servers.clock.sleep(wait_s - 1)
        assert (controller.step(), in_force(controller)[0]) == ("failed", 1)
        servers.clock.sleep(1)
    failing.clear()
    controller.run_until("ready")
    assert (in_force(controller), controller.loop.rollout.failures) == ((2, "a request"), 11)


def test_a_failure_is_forgotten_with_its_cause(start, failing):
    controller = start(planner="failing", periodic=False)
    failing.append("no solution")
    plug(controller, B, up=False)
    controller.run_until("failed")
    plug(controller, B, up=True)
    assert (controller.step(), in_force(controller)[0]) == ("ready", 1)


def test_a_rollback_passes_over_the_stopgap_for_a_cache_that_is_back(start):
    controller = start()
    for up, expected in (False, (2, Reason.FAULT)), (True, (3, Reason.RECOVERY)):
        plug(controller, B, up=up)
        controller.run_until("ready")
        assert in_force(controller) == expected
    controller.loop.roll_back()
    assert controller.state.target.number == 1


def test_the_plan_for_a_drain_cannot_be_given_up(start):
    controller = start()
    controller.loop.set_drained("B", True)
    controller.run_until("preparing")
    with pytest.raises(Conflict, match="other links or caches"):
        controller.loop.roll_back()


def test_a_cache_is_dead_after_three_polls_and_the_last_one_cannot_be_drained(start, caches):
    controller = start()
    caches[A].stop(), caches[B].stop()
    for dead in set(), set(), {A, B}:
        controller.step()
        assert controller.loop.rollout.dead_caches() == dead
    controller.loop.set_drained("B", True)
    with pytest.raises(Conflict, match="last site"):
        controller.loop.set_drained("C", True)


def test_only_routine_plans_wait_for_the_fill_window(servers, start):
    # A plan that stores nothing completes at any hour, and still shows which steps are taken.
    controller = start(planner="origin", fill=Fill(window="01:00-02:00"))
    for up, reason in (False, "a fault"), (True, "a recovery"):
        plug(controller, B, up=up)
        assert "preparing" not in controller.run_until("ready")
        assert in_force(controller)[1] == reason
    servers.clock.sleep(PERIOD_S)
    assert "preparing" in controller.run_until("ready")
    assert in_force(controller)[1] == "the period"


@pytest.mark.parametrize("phase", ["planning", "preparing", "filling", "releasing"])
def test_a_new_controller_finishes_a_rollout_from_any_phase(servers, inventory, start, phase):
    first = start()
    first.loop.request_plan("origin")
    first.run_until(phase)
    second = LocalController(inventory, servers.clock, first.backend)
    second.run_until("ready")
    assert (in_force(second), second.state.previous.number) == ((2, "a request"), 1)
    assert second.state.current.planner == "origin"


@pytest.mark.parametrize("steps", range(3))
def test_a_rollback_just_after_a_request_cancels_it(start, steps):
    controller = start()
    controller.loop.request_plan(None)
    controller.run_until("ready")
    controller.loop.request_plan("origin")
    for _ in range(steps):
        assert controller.step() == "planning"
    controller.loop.roll_back()
    controller.run_until("ready")
    assert (in_force(controller), controller.state.planner) == ((2, "a request"), "cad")


def test_a_rollback_cancels_a_request_that_has_failed_or_that_followed_a_rollback(start, failing):
    controller = start()
    controller.loop.request_plan(None)
    controller.run_until("ready")
    failing.append("no solution")
    controller.loop.request_plan("failing")
    controller.run_until("failed")
    controller.loop.roll_back()
    assert (controller.run_until("ready"), in_force(controller)[0]) == (["ready"], 2)
    controller.loop.roll_back()
    controller.loop.request_plan("failing")
    controller.loop.roll_back()
    controller.run_until("ready")
    assert (in_force(controller), controller.state.plans_made) == ((1, "a rollback"), 2)
