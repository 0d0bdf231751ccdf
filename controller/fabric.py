"""All the switches together: keeping their tables as the rules say, and reading their counters."""

import logging
import threading
import time
from collections import deque
from contextlib import suppress
from typing import Any

from controller.arp import arp_reply
from controller.changes import Phases, plan_changes
from controller.messages import describe_error
from controller.rules import Rules, compile_rules
from controller.switch import Counters, Switch, read_counters, read_tables
from telcocdn.errors import RunError
from telcocdn.formats.inventory import Inventory

_DRAIN_S = 0.25

log = logging.getLogger(__name__)


class Fabric:
    def __init__(self, inventory: Inventory) -> None:
        self.inventory = inventory
        self.rules = compile_rules(inventory, {})
        self.errors: deque[str] = deque(maxlen=50)
        self._names = inventory.scenario.topology.names
        self._node_of = {node.dpid: number for number, node in enumerate(inventory.nodes)}
        self._switches: dict[int, Switch] = {}
        self._ready: set[Switch] = set()
        self._changing = threading.Lock()

    def report(self, problem: str) -> None:
        log.error("%s", problem)
        self.errors.append(problem)

    def missing(self) -> list[str]:
        """Return the nodes whose switch is not connected, or has yet to confirm its rules."""
        names = enumerate(self._names)
        return [name for node, name in names if self._switches.get(node) not in self._ready]

    # The app's event thread calls these four, and they never wait for a reply.

    def connected(self, datapath: Any) -> None:
        node = self._node_of.get(datapath.id)
        if node is None:
            self.report(f"ignoring the switch {datapath.id:#x}, which is not in the inventory")
            return
        if old := self._switches.get(node):
            self.disconnected(old.datapath)
            old.datapath.send(b"", close_socket=True)
        switch = self._switches[node] = Switch(datapath, self._names[node])
        threading.Thread(target=self._welcome, args=(node, switch), daemon=True).start()

    def disconnected(self, datapath: Any) -> None:
        if switch := self._switch(datapath):
            node = self._node_of[datapath.id]
            log.warning("switch %s disconnected", self._names[node])
            del self._switches[node]
            self._ready.discard(switch)
            switch.close()

    def replied(self, message: Any) -> None:
        switch = self._switch(message.datapath)
        is_error = message.msg_type == message.datapath.ofproto.OFPT_ERROR
        if switch and not switch.receive(message) and is_error:
            name = self._names[self._node_of[message.datapath.id]]
            self.report(f"switch {name} reported {describe_error(message)}")

    def packet_in(self, datapath: Any, port: int, frame: bytes) -> None:
        switch = self._switch(datapath)
        if switch and (reply := arp_reply(self.inventory, port, self._node_of[datapath.id], frame)):
            switch.send_frame(port, reply)

    def _switch(self, datapath: Any) -> Switch | None:
        switch = self._switches.get(self._node_of.get(datapath.id, -1))
        return switch if switch and switch.datapath is datapath else None

    def _welcome(self, node: int, switch: Switch) -> None:
        try:
            with self._changing:
                _reconcile({node: switch}, self.rules)
                self._ready.add(switch)
            log.info("switch %s is ready", self._names[node])
        except RunError as error:
            self.report(str(error))

    def install(self, rules: Rules) -> None:
        """Put new rules in force. If a switch refuses them, go back to the old ones."""
        with self._changing:
            switches = dict(self._switches)
            if missing := [name for node, name in enumerate(self._names) if node not in switches]:
                raise RunError(f"switch {missing[0]} is not connected")
            try:
                _reconcile(switches, rules)
            except RunError:
                with suppress(RunError):
                    _reconcile(dict(self._switches), self.rules)
                raise
            self.rules = rules

    def counters(self) -> dict[int, Counters]:
        asked = {node: switch.ask_counters() for node, switch in dict(self._switches).items()}
        return {node: read_counters(exchange) for node, exchange in asked.items()}


def _reconcile(switches: dict[int, Switch], rules: Rules) -> None:
    asked = {node: switch.ask_tables() for node, switch in switches.items()}
    phases = {node: plan_changes(read_tables(asked[node]), rules.tables[node]) for node in asked}
    for phase in Phases._fields:
        due = {node: changes for node in phases if (changes := getattr(phases[node], phase))}
        if due and phase == "leftovers":
            time.sleep(_DRAIN_S)  # Labelled packets are still on their way along the old paths.
        for exchange in [switches[node].apply(changes) for node, changes in due.items()]:
            exchange.result()
