"""What a fabric and an overlay share: switches by node, link discovery and ordered changes."""

import threading
from collections.abc import Callable, Mapping

from controller.clock import Clock
from controller.forwarding import Forwarding, LinkState, Survey
from controller.journal import BackgroundTask, Journal
from controller.openflow.capabilities import limitations
from controller.openflow.connection import Switch, read_tables
from controller.openflow.discovery import LinkDiscovery
from controller.openflow.registry import Owner, SwitchRegistry
from controller.openflow.stats import StatsPoller
from controller.rules.diff import DRAIN_S, Change, Stage, Step, plan_changes
from controller.rules.paths import Rules
from controller.rules.tables import Table
from telcocdn.errors import RunError
from telcocdn.formats.inventory import Inventory
from telcocdn.model.plan import Routes
from telcocdn.model.topology import Ends

_GATHERING_S = 10.0
"""How long a new leader waits for its switches. Open vSwitch tries again every 8 s at least."""

_AUDIT_S = 60.0

OnFailure = Callable[[Switch, Stage | None, RunError], bool]
"""Hears of a switch's failure, with the stage if it was a refusal. True keeps the switch in."""


class Switched(Forwarding, Owner):
    """The base of the modes that have switches. A subclass compiles the rules and keeps them up."""

    def __init__(
        self,
        inventory: Inventory,
        registry: SwitchRegistry,
        journal: Journal,
        clock: Clock,
        discovery: LinkDiscovery,
    ) -> None:
        self.inventory, self.discovery, self.rules = inventory, discovery, Rules({}, [])
        self._registry, self._journal, self._clock = registry, journal, clock
        self._topology = inventory.scenario.topology
        self._node_of = {switch.dpid: node for node, switch in inventory.switches.items()}
        self.names = {dpid: self._topology.names[node] for dpid, node in self._node_of.items()}
        self.traffic = poller = StatsPoller(inventory, self.ready, lambda: self.rules.splits)
        self._task = BackgroundTask(self.step, journal)
        self._tasks = self._task, *(BackgroundTask(s, journal) for s in (self.probe, poller.step))
        self._routes: Routes = {}
        self._changing = threading.Lock()
        self._gather_until_s = self._audit_at_s = 0.0

    def step(self) -> float:
        """Repair the tables after a link or a switch has changed, and return how long to rest."""
        raise NotImplementedError

    def lead(self, routes: Routes, generation: int | None, last: Survey) -> None:
        self._routes = routes
        if not self._registry.admitted:
            self._gather_until_s = self._clock.now().monotonic_s + _GATHERING_S
        self._registry.hand_to(self, generation)
        for dpid in self._registry.former.keys() - self._registry.admitted.keys():
            self._journal.error(
                f"switch {self._registry.former[dpid]} has left the inventory while disconnected; "
                "our rules are removed if it connects before this controller stops"
            )

    def start(self) -> None:
        for task in self._tasks:
            task.start()

    def stop(self) -> None:
        for task in self._tasks:
            task.stop()

    def connected(self) -> dict[int, Switch]:
        admitted = self._registry.admitted
        return {node: admitted[dpid] for dpid, node in self._node_of.items() if dpid in admitted}

    def _former(self) -> dict[int, Switch]:
        """Return the connected switches that a reload has dropped, under numbers of no node."""
        admitted = self._registry.admitted
        return {-1 - dpid: admitted[dpid] for dpid in self._registry.former if dpid in admitted}

    def ready(self) -> dict[int, Switch]:
        """Return the switches that are connected and have confirmed their rules."""
        return {node: switch for node, switch in self.connected().items() if switch.ready}

    def survey(self) -> Survey:
        ready, entries = self.ready(), self.inventory.switches
        unplugged = (
            cache.label
            for node, switch in self.connected().items()
            for cache in self.inventory.caches.get(node, ())
            if cache.switch_port and switch.ports.get(cache.switch_port) is LinkState.DOWN
        )
        return Survey(
            links=self.discovery.states(),
            verified=tuple(self.discovery.verified()),
            missing=tuple(node for node in entries if node not in ready),
            unplugged=frozenset(unplugged),
        )

    def probe(self) -> float:
        """Send LLDP over every link, and return how long to rest."""
        self._task.wake()  # A link may have fallen silent.
        ready = self._probing()
        for node, port, frame in self.discovery.probes(ready):
            ready[node].send_frame(port, frame)
        return 1.0

    def _probing(self) -> dict[int, Switch]:
        """Return the switches that send and return probes."""
        return self.ready()

    # The registry's news

    def admitted(self, switch: Switch) -> None:
        here = self.inventory.switches[self._node_of[switch.dpid]]
        for lack in limitations(switch.capabilities, len(self.inventory.caches) - 1):
            self._journal.error(f"switch {switch.name} {lack}")
        for port in sorted({*here.ports.values(), *here.access_ports}):
            if port not in switch.ports:
                self._journal.error(f"switch {switch.name} has no port {port}")
            self.port_changed(switch, port)
        self._task.wake()

    def left(self, switch: Switch) -> None:
        self._task.wake()

    def port_changed(self, switch: Switch, port: int) -> None:
        state = switch.ports.get(port, LinkState.DOWN)
        self.discovery.set_port(self._node_of[switch.dpid], port, state)
        self._task.wake()

    def packet_in(self, switch: Switch, port: int, frame: bytes) -> None:
        if complaint := self.discovery.heard(self._node_of[switch.dpid], port, frame):
            self._journal.error(complaint)

    # Changing the tables

    def _gathering_s(self, now_s: float) -> float:
        """Return how much longer to wait for switches that have yet to connect."""
        if len(self.connected()) == len(self._node_of):
            self._gather_until_s = 0
        return max(self._gather_until_s - now_s, 0)

    def _audit(self, now_s: float) -> bool:
        """If it is time to read the tables again, forget what they hold, and return True."""
        if now_s < self._audit_at_s:
            return False
        self._audit_at_s = now_s + _AUDIT_S
        for switch in self._registry.admitted.values():
            switch.installed = None
        return True

    def _apply(
        self,
        rules: Rules,
        switches: Mapping[int, Switch],
        failed: OnFailure,
        without: tuple[Stage, ...] = (),
    ) -> list[int]:
        """Bring switches to these rules, in steps that break no path. Return those that obeyed.

        A former switch has no table in the rules, and so is emptied.
        """
        tables = {node: rules.tables.get(node, Table()) for node in switches}
        asked = {n: switch.ask_tables() for n, switch in switches.items() if not switch.installed}
        steps: dict[int, dict[Step, list[Change]]] = {}
        for node, switch in switches.items():
            try:
                held, switch.installed = switch.installed or read_tables(asked[node]), None
                steps[node] = plan_changes(held, tables[node])
            except RunError as error:
                failed(switch, None, error)
        due_steps = sorted({s for each in steps.values() for s in each if s.stage not in without})
        unneeded = [step for step in due_steps if Stage.OLD_GROUPS <= step.stage < Stage.EXTRAS]
        for step in due_steps:
            if [step] == unneeded[:1]:
                self._clock.sleep(DRAIN_S)
            due = [node for node in steps if step in steps[node]]
            for node, exchange in [(n, switches[n].apply(steps[n][step])) for n in due]:
                try:
                    exchange.result()
                except RunError as error:
                    if not failed(switches[node], step.stage if exchange.refused else None, error):
                        del steps[node]
        for node, planned in steps.items():
            is_all = not any(step.stage in without for step in planned)
            switches[node].confirm(tables[node], is_all=is_all)
            if is_all and node < 0:
                self._registry.release(switches[node])
        return list(steps)

    def _report_links(
        self, before: frozenset[Ends], unused: frozenset[Ends], states: Mapping[Ends, LinkState]
    ) -> None:
        for ends in sorted(before ^ unused):
            a, b = (self._topology.names[node] for node in ends)
            change = f"is {states[ends]}, and out of use" if ends in unused else "is back in use"
            self._journal.event(f"the link between {a} and {b} {change}")
