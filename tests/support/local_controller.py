"""The controller's real logic with no thread and no waiting: a test calls each step."""

import json

from controller.control.loop import ControlLoop
from controller.journal import Journal
from controller.openflow.fabric import Fabric
from controller.state.records import PlanResult
from emulation.system.tools import wait_for
from telcocdn import make_plan
from telcocdn.formats.plan_writer import plan_document
from tests.support.fake_switch import FakeSwitch
from tests.support.programs import TOKEN


class InlinePlanner:
    """A planner job that runs in the test's process, when it is first polled."""

    def __init__(self, scenario, planner, previous, now_s, limit_s):
        self._scenario, self._planner, self._previous = scenario, planner, previous

    def poll(self, now_s):
        plan = make_plan(self._scenario, self._planner, previous=self._previous)
        return PlanResult(plan, json.dumps(plan_document(self._scenario, plan)).encode())

    def stop(self):
        pass


class MemoryBackend(dict):
    put = dict.__setitem__
    remove = dict.__delitem__


def fabric_with_switches(inventory, clock):
    """Return a fabric that does not lead yet, and a connected fake switch for each node."""
    fabric = Fabric(inventory, Journal(), TOKEN, clock)
    switches = [FakeSwitch(fabric, node) for node in range(len(inventory.switches))]
    for switch in switches:
        switch.connect()
    return fabric, switches


def wait_for_switches(fabric):
    """The registry examines each new switch in a thread."""
    wait_for("the switches", lambda: len(fabric.switches.admitted) == len(fabric.inventory.switches))


class LocalController:
    """A leader with fake switches. Its caches are whatever answers at the inventory's URLs."""

    def __init__(self, inventory, clock, backend=None):
        self.backend = MemoryBackend() if backend is None else backend
        self.fabric, self.switches = fabric_with_switches(inventory, clock)
        self.loop = ControlLoop(self.fabric, self.backend, InlinePlanner)
        self.loop.lead(TOKEN, None)
        wait_for_switches(self.fabric)

    @property
    def state(self):
        return self.loop.store.state

    def step(self):
        """Give each of the controller's tasks one turn, and return the phase."""
        self.fabric.step()
        for cache in self.loop.caches:
            cache.step()
        self.loop.step()
        return self.loop.phase

    def run_until(self, phase):
        """Step at least once, and return the phases that were seen, without repeats."""
        seen = []

        def reached():
            if [now := self.step()] != seen[-1:]:
                seen.append(now)
            return now == phase

        wait_for(f"the phase {phase}", reached, 20)
        return seen
