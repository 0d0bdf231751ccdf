"""The registry of connected switches, which turns away unknown and duplicate datapath ids."""

import threading
from collections.abc import Callable
from typing import Any

from controller.journal import Journal
from controller.openflow.capabilities import limitations, read_capabilities
from controller.openflow.connection import Switch, SwitchTimeout
from controller.openflow.discovery import LinkDiscovery
from controller.openflow.framework import ofp, parser
from controller.openflow.messages import describe_error
from telcocdn.errors import RunError
from telcocdn.formats.inventory import Inventory

_TWIN_TIMEOUT_S = 2.0


class SwitchRegistry:
    """The connected switches by node. Until `lead` is called, it changes none of them."""

    def __init__(
        self,
        inventory: Inventory,
        discovery: LinkDiscovery,
        journal: Journal,
        changed: Callable[[], None],
    ) -> None:
        self.admitted: dict[int, Switch] = {}
        """By node. It is replaced, never changed, so any thread may read it."""
        self._inventory, self._discovery = inventory, discovery
        self._journal, self._changed = journal, changed
        self._names = inventory.scenario.topology.names
        self._node_of = {node.dpid: number for number, node in inventory.switches.items()}
        self._connections: dict[Any, Switch] = {}
        self._lock = threading.Lock()
        self._admitting = [threading.Lock() for _ in inventory.switches]
        self._leading = False
        self._generation: int | None = None

    def lead(self, generation: int | None) -> None:
        """Start to admit switches. With a generation, claim the master role on each."""
        with self._lock:
            self._leading, self._generation = True, generation
            for switch in self._connections.values():
                self._greet(switch)

    def node(self, datapath: Any) -> int | None:
        node = self._node_of.get(datapath.id, -1)
        switch = self.admitted.get(node)
        return node if switch and switch.datapath is datapath else None

    def keep_alive(self) -> None:
        for switch in [*self._connections.values()]:
            switch.ping()

    # The app's event thread calls these four, and they never wait for a reply.

    def connected(self, datapath: Any) -> None:
        node = self._node_of.get(datapath.id)
        name = f"{datapath.id:#x}" if node is None else self._names[node]
        with self._lock:
            switch = self._connections[datapath] = Switch(datapath, name)
            if self._leading:
                self._greet(switch)

    def disconnected(self, datapath: Any) -> None:
        with self._lock:
            if switch := self._connections.pop(datapath, None):
                switch.close()
            if (node := self.node(datapath)) is not None:
                self.admitted = {n: each for n, each in self.admitted.items() if n != node}
                self._journal.event(f"switch {self._names[node]} disconnected")
                self._changed()
                for twin in self._connections.values():
                    if twin.datapath.id == datapath.id:
                        self._greet(twin)

    def replied(self, message: Any) -> None:
        if not (switch := self._connections.get(message.datapath)):
            return
        if switch.receive(message):
            if isinstance(message, parser.OFPPortDescStatsReply):
                # Here they stay in order with the port changes that follow.
                switch.ports |= {port.port_no: _is_up(port) for port in message.body}
        elif message.msg_type == ofp.OFPT_ERROR:
            self._journal.error(f"switch {switch.name} reported {describe_error(message)}")

    def port_changed(self, message: Any) -> None:
        with self._lock:
            if switch := self._connections.get(message.datapath):
                up = message.reason != ofp.OFPPR_DELETE and _is_up(message.desc)
                switch.ports[message.desc.port_no] = up
                if (node := self.node(message.datapath)) is not None:
                    self._discovery.set_port(node, message.desc.port_no, up=up)
                    self._changed()

    def _greet(self, switch: Switch) -> None:
        def admit() -> None:
            try:
                if (node := self._node_of.get(switch.datapath.id)) is None:
                    raise RunError(f"ignoring the switch {switch.name}: it is not in the inventory")
                with self._admitting[node]:
                    if self.admitted.get(node) is switch:
                        return
                    self._displace(node, switch)
                    self._examine(node, switch)
                    self._admit(node, switch)
            except RunError as error:
                if not switch.closed:
                    self._journal.error(str(error))
                if isinstance(error, SwitchTimeout):
                    switch.hang_up()  # It connects again, and gets another chance.

        threading.Thread(target=admit, daemon=True).start()

    def _displace(self, node: int, switch: Switch) -> None:
        """Close the old connection of a restarted switch, or refuse the new one if it answers."""
        if not (old := self.admitted.get(node)):
            return
        if old.ping().done.wait(_TWIN_TIMEOUT_S) and not old.closed:
            raise RunError(
                f"ignoring a second switch with the datapath id {switch.datapath.id:#x}, at "
                f"{switch.datapath.address[0]}: {old.name} has that id and still answers"
            )
        old.hang_up()

    def _examine(self, node: int, switch: Switch) -> None:
        if self._generation is not None:
            switch.claim(self._generation).result()
        basics, groups = switch.ask_basics(), switch.ask_group_features()
        features = next(r for r in basics.result() if isinstance(r, parser.OFPSwitchFeatures))
        if not features.capabilities & ofp.OFPC_FLOW_STATS:
            raise RunError(f"refusing the switch {switch.name}: it cannot list its flows")
        switch.counts = features.capabilities
        try:
            group_features = groups.result()[0].body
        except RunError:
            if switch.closed or not groups.done.is_set():
                raise
            group_features = None
        switch.capabilities = read_capabilities(group_features)
        for lack in limitations(switch.capabilities, len(self._names) - 2):
            self._journal.error(f"switch {switch.name} {lack}")
        here = self._inventory.switches[node]
        for port in sorted({*here.ports.values(), *here.access_ports} - switch.ports.keys()):
            self._journal.error(f"switch {switch.name} has no port {port}")

    def _admit(self, node: int, switch: Switch) -> None:
        with self._lock:
            if not switch.closed:
                for port in self._inventory.switches[node].ports.values():
                    self._discovery.set_port(node, port, up=switch.ports.get(port, False))
                self.admitted = self.admitted | {node: switch}
                self._journal.event(f"switch {switch.name} connected")
                self._changed()


def _is_up(port: Any) -> bool:
    return not (port.state & ofp.OFPPS_LINK_DOWN or port.config & ofp.OFPPC_PORT_DOWN)
