"""The fabric: all switches together, with the tables that the routes and working links need."""

import threading
from contextlib import suppress
from typing import Any

from controller.clock import Clock
from controller.journal import BackgroundTask, Journal
from controller.openflow.arp import arp_reply
from controller.openflow.capabilities import limitations
from controller.openflow.connection import Switch, read_tables
from controller.openflow.discovery import LinkDiscovery
from controller.openflow.registry import SwitchRegistry
from controller.rules.compiler import Rules, compile_rules
from controller.rules.diff import Stage, plan_changes
from controller.rules.tables import Installed
from telcocdn.errors import RunError
from telcocdn.formats.inventory import Inventory
from telcocdn.model.outage import without_links
from telcocdn.model.plan import Routes
from telcocdn.model.topology import Ends

_DRAIN_S = 0.25
_GATHERING_S = 10.0
_AUDIT_S = 60.0


class Fabric:
    """The installer and auditor of the switches' rules."""

    def __init__(self, inventory: Inventory, journal: Journal, secret: str, clock: Clock) -> None:
        self.inventory, self.journal, self.clock = inventory, journal, clock
        self.discovery = LinkDiscovery(inventory, secret)
        self.task = BackgroundTask(self.step, journal)
        self.switches = SwitchRegistry(inventory, self.discovery, journal, self.task.wake)
        self.rules = Rules([], [])
        self.dead_links: frozenset[Ends] = frozenset()
        """The links that the installed rules avoid."""
        self._routes: Routes = {}
        self._behind = set(range(len(inventory.switches)))
        """Switches that may lack the routes' labels. No path crosses one while it is away."""
        self._changing = threading.Lock()
        self._gather_until_s = self._audit_at_s = 0.0

    def lead(self, routes: Routes, generation: int | None) -> None:
        """Take over the switches, with the routes that they should already have."""
        self._routes, self.dead_links = routes, self.discovery.dead()
        self._gather_until_s = self.clock.now().monotonic_s + _GATHERING_S
        self.switches.lead(generation)

    def ready(self) -> dict[int, Switch]:
        """Return the switches that are connected and have confirmed their rules."""
        return {node: switch for node, switch in self.switches.admitted.items() if switch.ready}

    def missing(self) -> list[int]:
        ready = self.ready()
        return [node for node in range(len(self.inventory.switches)) if node not in ready]

    def unplugged(self) -> set[int]:
        """Return the sites whose switch says that the cache's port is down."""
        nodes = self.inventory.switches
        return {
            node
            for node, switch in self.switches.admitted.items()
            if node < len(nodes) - 1 and switch.ports.get(nodes[node].server.port) is False
        }

    def packet_in(self, datapath: Any, port: int, frame: bytes) -> None:
        node = self.switches.node(datapath)
        if node is None or not (switch := self.switches.admitted.get(node)):
            return
        if reply := arp_reply(self.inventory, port, node, frame):
            switch.send_frame(port, reply)
        elif complaint := self.discovery.heard(node, port, frame):
            self.journal.error(complaint)

    def probe(self) -> float:
        """Send LLDP over every link, and return how long to rest."""
        if self.discovery.dead() != self.dead_links:
            self.task.wake()
        ready = self.ready()
        for node, port, frame in self.discovery.probes(ready):
            ready[node].send_frame(port, frame)
        return 1.0

    def install(self, routes: Routes) -> None:
        """Put new routes in force. If a switch refuses them, go back to the old ones."""
        with self._changing:
            try:
                self._behind |= set(self.missing())
                self._reconcile(routes, self.ready(), strict=True)
                self._routes = routes
            except RunError:
                with suppress(RunError):
                    self._reconcile(self._routes, self.switches.admitted, strict=False)
                raise
            finally:
                self.task.wake()

    def step(self) -> float:
        """Repair the tables after a link or a switch has changed, and audit them periodically."""
        switches, now_s = self.switches.admitted, self.clock.now().monotonic_s
        # Changing a few switches while the others are still connecting could break paths.
        if len(switches) < len(self.inventory.switches) and now_s < self._gather_until_s:
            return self._gather_until_s - now_s
        self._gather_until_s = 0
        with self._changing:
            if now_s >= self._audit_at_s:
                self._audit_at_s = now_s + _AUDIT_S
                for switch in switches.values():
                    switch.installed = None
            if self.discovery.dead() != self.dead_links or not all(
                switch.installed for switch in switches.values()
            ):
                self._reconcile(self._routes, self.switches.admitted, strict=False)
        return self._audit_at_s - now_s

    def _reconcile(self, routes: Routes, switches: dict[int, Switch], *, strict: bool) -> None:
        """Bring the switches to these routes. Unless `strict`, one that fails stops no other."""
        topology, states = self.inventory.scenario.topology, self.discovery.states()
        dead, switches, errors = self.discovery.dead(), dict(switches), list[RunError]()
        capabilities = {node: switch.capabilities for node, switch in switches.items()}
        live, away = without_links(topology, dead), self._behind - switches.keys()
        rules = compile_rules(self.inventory, routes, live, capabilities, away)

        def fail(node: int, error: RunError) -> None:
            switch = switches.pop(node)
            if strict:
                raise error
            if not switch.closed:
                errors.append(error)

        asked = {n: switch.ask_tables() for n, switch in switches.items() if not switch.installed}
        steps = {}
        for node, switch in [*switches.items()]:
            try:
                held, switch.installed = switch.installed or read_tables(asked[node]), None
                steps[node] = plan_changes(held, rules.tables[node])
            except RunError as error:
                fail(node, error)
        for step in sorted({step for each in steps.values() for step in each}):
            if step.stage == Stage.LEFTOVERS:
                self.clock.sleep(
                    _DRAIN_S
                )  # Labelled packets are still on their way along old paths.
            due = [node for node in switches if step in steps[node]]
            for node, exchange in [(n, switches[n].apply(steps[n][step])) for n in due]:
                try:
                    exchange.result()
                except RunError as error:
                    if step.stage == Stage.EXTRAS and exchange.refused:
                        self._do_without_arp(switches[node])
                    else:
                        fail(node, error)
        for node, switch in switches.items():
            switch.installed, switch.ready = Installed.of(rules.tables[node]), True
        for ends in sorted(dead ^ self.dead_links):
            a, b = (topology.names[node] for node in ends)
            change = f"is {states[ends]}, and bypassed" if ends in dead else "is back in use"
            self.journal.event(f"the link between {a} and {b} {change}")
        self.rules, self.dead_links = rules, dead
        self._behind -= switches.keys()
        if errors:
            raise errors[0]

    def _do_without_arp(self, switch: Switch) -> None:
        switch.capabilities = switch.capabilities._replace(answers_arp=False)
        self.journal.error(f"switch {switch.name} {limitations(switch.capabilities, 0)[-1]}")
