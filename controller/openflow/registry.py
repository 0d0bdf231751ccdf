"""The registry of connected switches, which turns away unknown and duplicate datapath ids.

It outlives a reload: the connections stay, and only their owner changes.
"""

import threading
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from controller.forwarding import LinkState
from controller.journal import Journal
from controller.openflow.capabilities import read_capabilities
from controller.openflow.connection import Switch, SwitchTimeout
from controller.openflow.framework import ofp, parser
from controller.openflow.messages import describe_error, read_port
from telcocdn.errors import RunError

_TWIN_TIMEOUT_S = 2.0
_PING_S = 2.0


class Owner:
    """Whoever the admitted switches belong to. Its methods must not wait for a switch."""

    names: Mapping[int, str] = {}
    """The switches to admit, by datapath id."""

    def admitted(self, switch: Switch) -> None: ...

    def left(self, switch: Switch) -> None: ...

    def port_changed(self, switch: Switch, port: int) -> None: ...

    def packet_in(self, switch: Switch, port: int, frame: bytes) -> None: ...


class SwitchRegistry:
    """The connected switches. Until it has an owner, it changes none of them."""

    def __init__(self, journal: Journal) -> None:
        self.admitted: dict[int, Switch] = {}
        """By datapath id. It is replaced, never changed, so any thread may read it."""
        self.former: dict[int, str] = {}
        """The switches that an earlier owner had and this one has not. They are still admitted,
        until our rules are off them."""
        self._journal, self._seen = journal, set[int]()
        self._connections: dict[Any, Switch] = {}
        self._lock = threading.Lock()
        self._admitting: dict[int, threading.Lock] = defaultdict(threading.Lock)
        self._owner: Owner | None = None
        self._generation: int | None = None

    def hand_to(self, owner: Owner, generation: int | None = None) -> None:
        """Admit an owner's switches, and with a generation claim the master role on each."""
        with self._lock:
            before = self._wanted()
            self._owner, self._generation = owner, generation
            dropped = self._seen - owner.names.keys()
            self.former = {dpid: name for dpid, name in before.items() if dpid in dropped}
            for switch in self._connections.values():
                switch.name = owner.names.get(switch.dpid, switch.name)
                if not self._is_admitted(switch):
                    self._greet(switch)
                elif self._owner_of(switch):
                    owner.admitted(switch)

    def release(self, switch: Switch) -> None:
        """Let go of a former switch, which has no rules of ours now."""
        with self._lock:
            self.former = {dpid: name for dpid, name in self.former.items() if dpid != switch.dpid}
            self.admitted = {n: each for n, each in self.admitted.items() if each is not switch}
            self._seen.discard(switch.dpid)
        self._journal.event(
            f"switch {switch.name} has left the inventory, and our rules are off it"
        )

    def keep_alive(self) -> float:
        """Ask every switch for a sign of life, and return how long to rest."""
        for switch in [*self._connections.values()]:
            switch.ping()
        return _PING_S

    def _is_admitted(self, switch: Switch) -> bool:
        return self.admitted.get(switch.dpid) is switch

    def _wanted(self) -> dict[int, str]:
        return self.former | dict(self._owner.names if self._owner else {})

    def _owner_of(self, switch: Switch) -> Owner | None:
        is_owned = self._owner and switch.dpid in self._owner.names and self._is_admitted(switch)
        return self._owner if is_owned else None

    # The app's event thread calls these five, and they never wait for a reply.

    def connected(self, datapath: Any) -> None:
        with self._lock:
            switch = Switch(datapath, self._wanted().get(datapath.id, f"{datapath.id:#x}"))
            self._connections[datapath] = switch
            if self._owner:
                self._greet(switch)

    def disconnected(self, datapath: Any) -> None:
        with self._lock:
            if not (switch := self._connections.pop(datapath, None)):
                return
            switch.close()
            if self._is_admitted(switch):
                owner = self._owner_of(switch)
                self.admitted = {n: each for n, each in self.admitted.items() if each is not switch}
                self._journal.event(f"switch {switch.name} disconnected")
                if owner:
                    owner.left(switch)
                for twin in self._connections.values():
                    if twin.dpid == switch.dpid:
                        self._greet(twin)

    def replied(self, message: Any) -> None:
        if not (switch := self._connections.get(message.datapath)):
            return
        if switch.receive(message):
            if isinstance(message, parser.OFPPortDescStatsReply):
                # Here they stay in order with the port changes that follow.
                switch.ports |= {port.port_no: read_port(port) for port in message.body}
        elif message.msg_type == ofp.OFPT_ERROR:
            self._journal.error(f"switch {switch.name} reported {describe_error(message)}")

    def port_changed(self, message: Any) -> None:
        with self._lock:
            if switch := self._connections.get(message.datapath):
                port, is_gone = message.desc.port_no, message.reason == ofp.OFPPR_DELETE
                switch.ports[port] = LinkState.DOWN if is_gone else read_port(message.desc)
                if owner := self._owner_of(switch):
                    owner.port_changed(switch, port)

    def packet_in(self, datapath: Any, port: int, frame: bytes) -> None:
        with self._lock:
            if not (
                (switch := self._connections.get(datapath)) and (owner := self._owner_of(switch))
            ):
                return
        owner.packet_in(switch, port, frame)

    def _greet(self, switch: Switch) -> None:
        if switch.dpid not in self._wanted():
            self._journal.error(f"ignoring the switch {switch.dpid:#x}: it is not in the inventory")
            return
        turn = self._admitting[switch.dpid]

        def admit() -> None:
            try:
                with turn:
                    if not self._is_admitted(switch):
                        self._displace(switch)
                        self._examine(switch)
                        self._admit(switch)
            except RunError as error:
                if not switch.closed:
                    self._journal.error(str(error))
                if isinstance(error, SwitchTimeout):
                    switch.hang_up()  # It connects again, and gets another chance.

        threading.Thread(target=admit, daemon=True).start()

    def _displace(self, switch: Switch) -> None:
        """Close the old connection of a restarted switch, or refuse the new one if it answers."""
        if not (old := self.admitted.get(switch.dpid)):
            return
        if old.ping().done.wait(_TWIN_TIMEOUT_S) and not old.closed:
            raise RunError(
                f"ignoring a second switch with the datapath id {switch.dpid:#x}, at "
                f"{switch.datapath.address[0]}: {old.name} has that id and still answers"
            )
        old.hang_up()

    def _examine(self, switch: Switch) -> None:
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
        switch.capabilities = able = read_capabilities(group_features)
        switch.lists_groups = bool(able.groups or able.fails_over)

    def _admit(self, switch: Switch) -> None:
        with self._lock:
            if switch.dpid in self._wanted() and not switch.closed:
                self.admitted = self.admitted | {switch.dpid: switch}
                self._seen.add(switch.dpid)
                self._journal.event(f"switch {switch.name} connected")
                if owner := self._owner_of(switch):
                    owner.admitted(switch)
