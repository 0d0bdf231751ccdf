"""Fault injection: failing and restoring links, caches, switches and the controller."""

import threading
import time
from collections.abc import Sequence

from emulation.network import layout
from emulation.system.tools import run
from emulation.testbed import Testbed
from telcocdn.model.scenario import Fault

Part = tuple[str, tuple[int, ...]]
"""A kind of fault, and the nodes that it strikes."""


class Faults:
    """A fault injector for a running testbed, which tracks the parts that are down."""

    def __init__(self, testbed: Testbed) -> None:
        self.broken: frozenset[Part] = frozenset()
        self._testbed, self._lock = testbed, threading.Lock()

    def set(self, kind: str, nodes: tuple[int, ...], *, broken: bool) -> None:
        testbed = self._testbed
        with self._lock:
            if broken == ((kind, nodes) in self.broken):
                return
            self.broken ^= {(kind, nodes)}
            match kind, broken:
                case "cache", True:
                    testbed.processes.kill(testbed.caches.pop(nodes[0]))
                case "cache", False:
                    testbed.start_cache(nodes[0])
                case "controller", True if testbed.leader:
                    testbed.processes.kill(testbed.leader)
                    testbed.leader = None
                case "controller", False:
                    testbed.leader = testbed.start_controller()
                case "switch", _:
                    self._set_links()
                    _set_power(layout.switch_name(nodes[0]), on=not broken)
                case "link", _:
                    self._set_links()

    def _set_links(self) -> None:
        commands = []
        for link in layout.all_links(self._testbed.scenario.topology):
            causes = {("link", link.ends), ("switch", (link.a,)), ("switch", (link.b,))}
            state = "down" if causes & self.broken else "up"
            for a, b in link.ends, link.ends[::-1]:
                commands.append(f"link set {layout.interface(a, b)} {state}\n")
        run("ip", "-batch", "-", stdin="".join(commands))

    def play(self, faults: Sequence[Fault], over: threading.Event) -> None:
        """Follow a schedule that starts now. Once the run is over, mend what is still broken."""
        started_s = time.monotonic()
        changes = [(each.start_s, True, each) for each in faults]
        changes += [(each.end_s, False, each) for each in faults]
        for time_s, broken, fault in sorted(changes):
            if over.wait(min(started_s + time_s - time.monotonic(), threading.TIMEOUT_MAX)):
                break
            self.set(fault.kind, fault.nodes, broken=broken)
        for kind, nodes in self.broken:
            self.set(kind, nodes, broken=False)


def _set_power(switch: str, *, on: bool) -> None:
    """Emulate powering a switch on or off.

    All bridges share one daemon, so "off" means removing the switch's controller and rules.
    """
    if on:
        run(
            "ovs-vsctl",
            *layout.controller_commands(switch, f"tcp:127.0.0.1:{layout.OPENFLOW_PORT}"),
        )
    else:
        run("ovs-vsctl", "del-controller", switch)
        for command in "del-flows", "del-groups":
            run("ovs-ofctl", "-O", "OpenFlow13", command, switch)
