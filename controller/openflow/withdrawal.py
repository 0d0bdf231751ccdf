"""Withdrawal: taking every flow and group of ours off a switch, and nothing else."""

import threading
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from controller.journal import Journal
from controller.openflow.connection import Switch, read_tables
from controller.openflow.registry import Owner, SwitchRegistry
from controller.rules.diff import DRAIN_S, OLD_ROUTES, Stage, Step, plan_changes
from controller.rules.tables import Installed, Role, Table, role_of
from telcocdn.errors import RunError
from telcocdn.formats.inventory import Inventory


class Outcome(NamedTuple):
    """What a withdrawal did, by the switches' names."""

    removed: dict[str, Installed]
    failures: dict[str, str]


def withdraw(switches: list[Switch], *, spare_paths: bool = False) -> Outcome:
    """Stop all of these switches labelling packets before any of them loses a path.

    With `spare_paths` the paths are left to lapse, as another switch may still be labelling.
    """
    outcome = Outcome({}, {})

    def on_each(work: Callable[[Switch], None]) -> None:
        for switch in (each for each in switches if each.name not in outcome.failures):
            try:
                work(switch)
            except RunError as error:
                outcome.removed.pop(switch.name, None)
                outcome.failures[switch.name] = str(error)

    def read(switch: Switch) -> None:
        switch.installed, switch.ready = None, False
        outcome.removed[switch.name] = read_tables(switch.ask_tables())

    def remove(stage: Stage, switch: Switch) -> None:
        switch.apply(
            plan_changes(outcome.removed[switch.name], Table()).get(Step(stage), [])
        ).result()

    def check(switch: Switch) -> None:
        cookies, groups = read_tables(switch.ask_tables())
        outcome.removed[switch.name].cookies.difference_update(cookies)
        if groups or any(role_of(each) != Role.TRANSIT or not spare_paths for each in cookies):
            raise RunError(f"switch {switch.name} has our rules again; stop every controller")

    on_each(read)
    for stage in (*OLD_ROUTES[:-1], Stage.OLD_DEFAULTS):
        on_each(partial(remove, stage))
    if not spare_paths:
        time.sleep(DRAIN_S)
        on_each(partial(remove, Stage.OLD_PATHS))
    on_each(check)
    return outcome


def withdraw_overlay(registry: SwitchRegistry, journal: Journal) -> None:
    """Withdraw from every switch of an overlay that a reload has ended."""
    registry.hand_to(Owner())
    switches = [*registry.admitted.values()]
    _, failures = withdraw(switches, spare_paths=len(switches) < len(registry.former))
    for switch in (each for each in switches if each.name not in failures):
        registry.release(switch)
    for name in registry.former.values():
        cause = failures.get(name, f"switch {name} is not connected")
        journal.error(f"{cause}; our flows there will lapse, but its groups need `withdraw`")


class Gathering(Owner):
    """The owner of the switches during `telcocdn withdraw`, which waits for all to connect."""

    def __init__(self, inventory: Inventory) -> None:
        names = inventory.scenario.topology.names
        self.names = {switch.dpid: names[node] for node, switch in inventory.switches.items()}
        self._news = threading.Event()

    def admitted(self, switch: Switch) -> None:
        self._news.set()

    def wait(self, registry: SwitchRegistry, timeout_s: float) -> list[Switch]:
        registry.hand_to(self)
        deadline_s = time.monotonic() + timeout_s
        while len(registry.admitted) < len(self.names):
            if not self._news.wait(
                max(min(deadline_s - time.monotonic(), threading.TIMEOUT_MAX), 0)
            ):
                break
            self._news.clear()
        return [registry.admitted[dpid] for dpid in self.names if dpid in registry.admitted]
