"""The loop's decisions, one step at a time, with no thread, switch or cache."""

import json
from dataclasses import replace
from types import SimpleNamespace

import pytest

from controller.control.loop import Conflict, ControlLoop
from controller.journal import Journal
from controller.openflow.fabric import Fabric
from controller.rules.compiler import compile_rules
from controller.rules.tables import Role
from controller.state.backend import FolderBackend
from controller.state.records import PlanResult
from telcocdn import RunError, WeightedPath, make_plan
from telcocdn.formats.inventory import Fill
from telcocdn.formats.plan_writer import plan_document
from telcocdn.model.outage import Outage, degraded
from tests.support.flow_tables import inventory_of, walk
from tests.support.scenarios import triangle

A, B, C = range(3)
INVENTORY = inventory_of(triangle())


def new_loop(folder, inventory=INVENTORY):
    fabric = Fabric(inventory, Journal(), "secret")
    fabric.switches.admitted = {node: SimpleNamespace(ready=True, ports={}) for node in range(4)}
    loop = ControlLoop(fabric, FolderBackend(folder))
    for cache in loop.caches:
        cache.healthy = True
    loop._switch_over(aim(loop, "the start"))
    return loop


def aim(loop, reason, *out):
    outage = Outage(caches=frozenset(out))
    scenario = degraded(INVENTORY.scenario, outage)
    plan = make_plan(scenario, "cad")
    made = PlanResult(plan, json.dumps(plan_document(scenario, plan)).encode())
    return loop.store.aim_for(made, reason, outage)


def test_a_rollback_passes_over_the_stopgap_for_a_cache_that_is_back(tmp_path):
    loop = new_loop(tmp_path)
    loop._switch_over(aim(loop, "a fault", B))
    loop._switch_over(aim(loop, "a recovery"))
    loop.roll_back()
    assert loop.store.state.target.number == 1


def test_the_plan_for_a_drain_cannot_be_given_up(tmp_path):
    loop = new_loop(tmp_path)
    loop.set_drained("B", True)
    aim(loop, "a drain", B)
    with pytest.raises(Conflict, match="other links or caches"):
        loop.roll_back()


def test_the_last_working_cache_cannot_be_drained(tmp_path):
    loop = new_loop(tmp_path)
    loop.caches[A].healthy = loop.caches[B].healthy = False
    loop.set_drained("B", True)
    with pytest.raises(Conflict, match="last site"):
        loop.set_drained("C", True)


def test_a_failure_is_forgotten_with_its_cause(tmp_path):
    loop = new_loop(tmp_path, replace(INVENTORY, periodic=False))
    loop.caches[B].healthy = False
    loop._fail(RunError("the planner failed"))
    assert loop.phase == "failed"
    loop.caches[B].healthy = True
    loop._step()
    assert loop.phase == "filling"


@pytest.mark.parametrize(
    ("reason", "phase"), [("a recovery", "installing"), ("the period", "preparing")]
)
def test_only_routine_plans_wait_for_the_fill_window(tmp_path, reason, phase):
    loop = new_loop(tmp_path, replace(INVENTORY, fill=Fill(window="01:00-02:00")))
    aim(loop, reason)
    loop.rollout.advance()
    assert loop.rollout.phase == phase


def test_no_label_is_sent_through_a_switch_that_is_away():
    routes = {(A, C): (WeightedPath((A, B, C), 0.5), WeightedPath((A, C), 0.5))}
    tables = compile_rules(INVENTORY, routes, away={B}).tables
    assert not [flow for flow in tables[B].flows if flow.role == Role.TRANSIT]
    assert walk(INVENTORY, tables, A, C) == {(A, C): 1}
