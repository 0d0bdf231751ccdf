"""The controller's real logic with no thread and no waiting: a test calls each step."""

import json

from controller.caches.connection import Credentials
from controller.control.loop import ControlLoop
from controller.forwarding import Forwarding
from controller.journal import Journal
from controller.openflow.fabric import Fabric
from controller.openflow.overlay import Overlay
from controller.openflow.registry import SwitchRegistry
from controller.state.records import PlanResult, StateStore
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


def with_switches(inventory, clock, journal=None):
    """Return a forwarding that does not lead yet, and a connected fake for each of its switches."""
    journal = journal or Journal()
    registry = SwitchRegistry(journal)
    mode = {"fabric": Fabric, "overlay": Overlay}.get(inventory.forwarding)
    forwarding = mode(inventory, registry, journal, clock, TOKEN) if mode else Forwarding()
    switches = [FakeSwitch(registry, entry) for entry in inventory.switches.values()]
    for switch in switches:
        switch.connect()
    return forwarding, switches


def reloaded(forwarding, inventory):
    """Return the forwarding that takes this one's switches at a reload."""
    parts = forwarding._registry, forwarding._journal, forwarding._clock
    return type(forwarding)(inventory, *parts, TOKEN)


def wait_for_switches(forwarding, switches):
    """The registry examines each new switch in a thread."""
    wait_for("the switches", lambda: not switches or len(forwarding.connected()) == len(switches))


class LocalController:
    """A leader with fake switches. Its caches are whatever answers at the inventory's URLs."""

    def __init__(self, inventory, clock, backend=None):
        self.backend, self.journal = MemoryBackend() if backend is None else backend, Journal()
        self.forwarding, self.switches = with_switches(inventory, clock, self.journal)
        store = StateStore(self.backend, inventory, self.journal)
        self.loop = ControlLoop(
            inventory, self.forwarding, store, self.journal, clock, InlinePlanner
        )
        self.loop.lead(Credentials(TOKEN))
        wait_for_switches(self.forwarding, self.switches)

    @property
    def state(self):
        return self.loop.store.state

    def step(self):
        """Give each of the controller's tasks one turn, and return the phase."""
        if self.switches:
            self.forwarding.step()
        for cache in self.loop.servers:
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
