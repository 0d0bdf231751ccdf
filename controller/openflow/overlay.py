"""The mode `overlay`: weighted paths for the video between caches, beside all other traffic.

Nothing waits for a switch here. What cannot be steered is left to the network's own forwarding.
"""

from collections.abc import Mapping

import networkx as nx

from controller.clock import Clock
from controller.forwarding import LinkState, Survey
from controller.journal import Journal
from controller.openflow.connection import Switch
from controller.openflow.discovery import LinkDiscovery
from controller.openflow.registry import SwitchRegistry
from controller.openflow.switched import Switched
from controller.rules.diff import REMOVALS, Stage
from controller.rules.overlay import PROBE_MAC, overlay_rules
from telcocdn.errors import RunError
from telcocdn.formats.inventory import Inventory
from telcocdn.model.plan import Routes
from telcocdn.model.topology import Ends, Topology

_RENEWALS_PER_LIFETIME = 4
_FIRST_PROBES, _FIRST_PROBE_S = 4, 0.25
_RETRY_S = 10.0


class _Interrupted(Exception):
    """A switch has failed, so no traffic may be sent onto the paths through it."""


class Overlay(Switched):
    """The installer of an overlay's rules, which lapse unless it renews them."""

    def __init__(
        self,
        inventory: Inventory,
        registry: SwitchRegistry,
        journal: Journal,
        clock: Clock,
        secret: str,
    ) -> None:
        assert inventory.allotment
        discovery = LinkDiscovery(inventory, secret, PROBE_MAC)
        super().__init__(inventory, registry, journal, clock, discovery)
        self._renewal_s = inventory.allotment.lifetime_s / _RENEWALS_PER_LIFETIME
        self._renew_at_s = 0.0
        self._first_probes = _FIRST_PROBES
        """Rounds of probes still to be sent before the links are judged. Until then, the rules of
        an earlier controller stay as they are."""
        self._is_settled = False
        self._unused = self._dead = frozenset[Ends]()
        self._served: dict[int, Switch] = {}
        self._retry_at_s: dict[Switch, float] = {}
        """The switches that have failed."""

    def lead(self, routes: Routes, generation: int | None, last: Survey) -> None:
        # The master role may be another application's, and a spanning tree may have moved.
        super().lead(routes, None, last)
        self._dead = last.dead

    def survey(self) -> Survey:
        known = super().survey()
        return known._replace(unused=self._unused, dead=self._dead, is_settled=self._is_settled)

    def install(self, routes: Routes) -> None:
        with self._changing:
            self._routes, self._renew_at_s = routes, 0
        self.step()

    def probe(self) -> float:
        rest_s = super().probe()
        if self._first_probes and not self._gathering_s(self._clock.now().monotonic_s):
            # A switch returns probes only once it has our rule for them.
            self._first_probes -= self._available() == self._served
        return rest_s if self._is_settled else _FIRST_PROBE_S

    def step(self) -> float:
        with self._changing:
            now_s, states = self._clock.now().monotonic_s, self.discovery.states()
            self._audit(now_s)
            unused = frozenset(ends for ends, state in states.items() if state is not LinkState.UP)
            is_due = now_s >= self._renew_at_s or self._available() != self._served
            if self._first_probes:
                if is_due:
                    self._reconcile({}, set())
            else:
                if is_due or unused != self._unused or not self._is_settled:
                    self._reconcile(self._routes, states.keys() - unused)
                    self._release_dropped()
                self._report_links(self._unused, unused)
                self._unused, self._dead = unused, dispensable_links(self._topology, states)
                self._is_settled = True
            return max(self._renew_at_s - self._clock.now().monotonic_s, 0)

    def left(self, switch: Switch) -> None:
        node = self._node_of[switch.dpid]
        for port in self.inventory.switches[node].ports.values():
            self.discovery.forget(node, port)
        super().left(switch)

    def port_changed(self, switch: Switch, port: int) -> None:
        # A port that comes back may be blocked, which Open vSwitch does not report.
        if switch.ports.get(port) is not LinkState.UP:
            self.discovery.forget(self._node_of[switch.dpid], port)
        super().port_changed(switch, port)

    def _available(self) -> dict[int, Switch]:
        now_s, failed = self._clock.now().monotonic_s, self._retry_at_s
        return {n: each for n, each in self.connected().items() if failed.get(each, 0) <= now_s}

    def _reconcile(self, routes: Routes, links: set[Ends]) -> None:
        """Install or renew the rules. When a switch fails, begin again without it."""
        self._renew_at_s = self._clock.now().monotonic_s + self._renewal_s
        self._retry_at_s = {s: at_s for s, at_s in self._retry_at_s.items() if not s.closed}
        while True:
            switches = self._available()
            capabilities = {node: switch.capabilities for node, switch in switches.items()}
            rules = overlay_rules(self.inventory, routes, links, capabilities)
            # A switch that is away may still label packets, so old paths are left to lapse.
            kept = REMOVALS[-1:] if len(switches) < len(self.inventory.switches) else ()
            try:
                self._apply(rules, switches, self._failed, REMOVALS if self._first_probes else kept)
            except _Interrupted:
                continue
            self.rules, self._served = rules, switches
            return

    def _failed(self, switch: Switch, refused: Stage | None, error: RunError) -> bool:
        if refused is Stage.FAILOVERS and switch.capabilities.fails_over:
            switch.capabilities = switch.capabilities._replace(fails_over=False)
            self._journal.error(
                f"{error}; only the controller can take video off a dead link there"
            )
        else:
            switch.ready = False
            self._retry_at_s[switch] = self._clock.now().monotonic_s + _RETRY_S
            if not switch.closed:
                self._journal.error(f"{error}; no video is steered through it")
        raise _Interrupted


def dispensable_links(topology: Topology, states: Mapping[Ends, LinkState]) -> frozenset[Ends]:
    """Return the links that cannot be steered over, and that the planner can do without.

    The network joins its sites somehow, so the links between parts that would fall apart are
    kept, and the video planned for them is left to it. Links that are down are kept last.
    """
    parts: nx.utils.UnionFind[int] = nx.utils.UnionFind()
    left = {link.ends: states.get(link.ends, LinkState.UNVERIFIED) for link in topology.links}
    for admitted in {LinkState.UP}, {LinkState.UNVERIFIED, LinkState.SILENT}, set(LinkState):
        joining = [
            ends
            for ends, state in left.items()
            if state is LinkState.UP or (state in admitted and parts[ends[0]] != parts[ends[1]])
        ]
        for ends in joining:
            parts.union(*ends)
            del left[ends]
    return frozenset(left)
