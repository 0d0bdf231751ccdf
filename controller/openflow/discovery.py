"""Link discovery: which links work, from port states and LLDP. It does no I/O."""

import hmac
import struct
import threading
from collections import Counter
from collections.abc import Collection, Iterable

from controller.forwarding import LinkState
from controller.rules.tables import LLDP
from telcocdn.formats.inventory import Inventory
from telcocdn.model.topology import Ends

LOST_PROBES = 4

_NEAREST_BRIDGE = bytes.fromhex("0180c200000e")
_CHASSIS, _PORT, _TTL, _DESCRIPTION = 1, 2, 3, 6
_LOCALLY_ASSIGNED = b"\x07"

_End = tuple[int, int]
"""A node, and the neighbour that its port should lead to."""


class LinkDiscovery:
    """The state of every link. It counts lost probes, and so needs no clock."""

    def __init__(self, inventory: Inventory, secret: str, mac: str) -> None:
        self._inventory, self._names = inventory, inventory.scenario.topology.names
        self._links = inventory.cabled_links()
        ends = [end for a, b in self._links for end in ((a, b), (b, a))]
        self._frames = {end: self._frame(end, secret, mac) for end in ends}
        self._senders = {frame: end for end, frame in self._frames.items()}
        self._ends = {(end[0], inventory.port(*end)): end for end in ends}
        self._lock = threading.Lock()
        self._ports: dict[_End, LinkState] = {}
        self._verified: set[_End] = set()
        self._lost: Counter[_End] = Counter()
        self._miswired: dict[_End, str] = {}

    def _frame(self, end: _End, secret: str, mac: str) -> bytes:
        """Build a probe. Its description is a signature, so that no host can pass for a switch."""
        inventory = self._inventory
        chassis, port = (
            b"dpid:%016x" % inventory.switches[end[0]].dpid,
            b"%d" % inventory.port(*end),
        )
        signature = hmac.new(secret.encode(), chassis + b" " + port, "sha256").hexdigest()[:32]
        fields = [
            (_CHASSIS, _LOCALLY_ASSIGNED + chassis),
            (_PORT, _LOCALLY_ASSIGNED + port),
            (_TTL, LOST_PROBES.to_bytes(2)),
            (_DESCRIPTION, f"telcocdn {signature}".encode()),
            (0, b""),
        ]
        header = _NEAREST_BRIDGE + bytes.fromhex(mac.replace(":", "")) + LLDP.to_bytes(2)
        return header + b"".join(struct.pack("!H", k << 9 | len(v)) + v for k, v in fields)

    def resume(self, verified: Iterable[Ends], dead: Collection[Ends]) -> None:
        """Start from what an earlier controller knew."""
        with self._lock:
            self._verified |= {end for a, b in verified for end in ((a, b), (b, a))}
            down = {end for a, b in dead for end in ((a, b), (b, a))}
            self._ports |= dict.fromkeys(down, LinkState.DOWN)
            self._lost.update(dict.fromkeys(down & self._verified, LOST_PROBES + 1))

    def forget(self, node: int, port: int) -> None:
        """Require new probes for the link at a port."""
        with self._lock:
            if end := self._ends.get((node, port)):
                self._verified -= {end, end[::-1]}

    def probes(self, nodes: Collection[int]) -> list[tuple[int, int, bytes]]:
        """Return a node, a port and a frame for each probe that these switches are to send."""
        with self._lock:
            due = [end for end in self._frames if end[0] in nodes]
            self._lost.update(end for end in due if end[1] in nodes)
            return [(end[0], self._inventory.port(*end), self._frames[end]) for end in due]

    def heard(self, node: int, port: int, frame: bytes) -> str | None:
        """Take a probe that has arrived. Return the complaint, if it shows a new mismatch."""
        if not (end := self._senders.get(frame)):
            return None
        names, right = self._names, self._inventory.port(end[1], end[0])
        with self._lock:
            if (node, port) == (end[1], right):
                self._miswired.pop(end, None)
                self._verified.add(end)
                self._lost[end] = 0
                return None
            complaint = (
                f"port {self._inventory.port(*end)} of {names[end[0]]} should lead to port "
                f"{right} of {names[end[1]]}, but leads to port {port} of {names[node]}"
            )
            known, self._miswired[end] = self._miswired.get(end), complaint
            return complaint if known != complaint else None

    def set_port(self, node: int, port: int, state: LinkState) -> None:
        with self._lock:
            if end := self._ends.get((node, port)):
                self._ports[end] = state

    def states(self) -> dict[Ends, LinkState]:
        with self._lock:
            return {(a, b): self._state({(a, b), (b, a)}) for a, b in self._links}

    def _state(self, ends: set[_End]) -> LinkState:
        for reported in LinkState.DOWN, LinkState.BLOCKED:
            if any(self._ports.get(end) is reported for end in ends):
                return reported
        if ends & self._miswired.keys():
            return LinkState.MISWIRED
        if not ends <= self._verified:
            return LinkState.UNVERIFIED
        silent = any(self._lost[end] > LOST_PROBES for end in ends)
        return LinkState.SILENT if silent else LinkState.UP

    def verified(self) -> list[Ends]:
        with self._lock:
            return [(a, b) for a, b in self._links if {(a, b), (b, a)} <= self._verified]
