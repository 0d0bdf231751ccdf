"""The mode `overlay`: weighted paths for the video between caches, beside all other traffic.

Nothing waits for a switch here. What cannot be steered is left to the network's own forwarding.
"""

from collections.abc import Collection, Mapping
from functools import partial

import networkx as nx

from controller.clock import Clock
from controller.forwarding import LinkState, Survey
from controller.journal import Journal
from controller.openflow.connection import Switch
from controller.openflow.discovery import LinkDiscovery
from controller.openflow.registry import SwitchRegistry
from controller.openflow.switched import Switched
from controller.rules.diff import OLD_ROUTES, Stage
from controller.rules.overlay import PROBE_MAC, overlay_rules
from telcocdn.errors import RunError
from telcocdn.formats.inventory import Inventory
from telcocdn.formats.site_plan import FAILURE_WINDOW_S
from telcocdn.model.plan import Routes
from telcocdn.model.topology import Ends, Topology

_RENEWALS_PER_LIFETIME = 4
_FIRST_PROBES, _FIRST_PROBE_S = 4, 0.25
_RETRY_S = 10.0
_STEADY_S = 5.0
"""After a fault a spanning tree opens other links. Rules follow at once, and plans after this."""
_SUSPENSION_S = 3600.0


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
        self._steady_at_s = self._excused_until_s = 0.0
        self._excused: set[tuple[int, int]] = set()
        self._suspended: dict[tuple[int, int], float] = {}
        """Until when each route that lost its video is left to the network."""

    def lead(self, routes: Routes, generation: int | None, last: Survey) -> None:
        # The master role may be another application's, and a spanning tree may have moved.
        super().lead(routes, None, last)
        self._dead = last.dead

    def survey(self) -> Survey:
        known = super().survey()
        return known._replace(
            unused=self._unused,
            dead=self._dead,
            suspended=tuple(self._suspended),
            is_settled=self._is_settled,
        )

    def suspect(self, routes: Collection[tuple[int, int]]) -> None:
        """Stop steering these routes. A probe shows that a link works, but not that a path does."""
        now_s = self._clock.now().monotonic_s
        if not self._is_settled:
            # These failed under earlier rules, which a reload may just have put right.
            self._excused, self._excused_until_s = set(routes), now_s + FAILURE_WINDOW_S
        self._excused.intersection_update(routes if now_s < self._excused_until_s else ())
        found = self.rules.steered.intersection(routes) - self._excused - self._suspended.keys()
        if not found:
            return
        self._suspended = self._suspended | dict.fromkeys(found, now_s + _SUSPENSION_S)
        self._renew_at_s, names = 0, self._topology.names
        self._task.wake()
        for src, dst in sorted(found):
            self._journal.error(
                f"video from {names[src]} to {names[dst]} is lost on our paths, so it is left "
                "to the network for an hour, or until a reload; check the cache's `mac` and "
                "`port`, the links' MTU, and rules above our `priority`"
            )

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
            now_s = self._clock.now().monotonic_s
            is_due = self._audit(now_s) or now_s >= self._renew_at_s
            is_due |= self._available() != self._served
            if not self._first_probes:
                self._follow_links(now_s, is_due=is_due)
            elif is_due:
                self._reconcile({}, set())
            return max(self._renew_at_s - self._clock.now().monotonic_s, 0)

    def _follow_links(self, now_s: float, *, is_due: bool) -> None:
        """Keep the routes on the links that are up, and tell plans of those that are not."""
        states = self.discovery.states()
        unused = frozenset(ends for ends, state in states.items() if state is not LinkState.UP)
        if is_due or unused != self._unused or not self._is_settled:
            self._suspended = {k: at_s for k, at_s in self._suspended.items() if at_s > now_s}
            routes = {k: v for k, v in self._routes.items() if k not in self._suspended}
            self._reconcile(routes, states.keys() - unused)
        self._report_links(self._unused, unused, states)
        if unused != self._unused and self._is_settled:
            self._steady_at_s = now_s + _STEADY_S
        if now_s >= self._steady_at_s:
            self._dead = dispensable_links(self._topology, states)
        self._unused, self._is_settled = unused, True

    def _probing(self) -> dict[int, Switch]:
        # Until it is served, a switch may return probes by an earlier rule in another table.
        return {node: each for node, each in self.ready().items() if self._served.get(node) is each}

    def packet_in(self, switch: Switch, port: int, frame: bytes) -> None:
        if self._served.get(self._node_of[switch.dpid]) is switch:
            super().packet_in(switch, port, frame)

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
        switches = self.connected() | self._former()
        return {node: each for node, each in switches.items() if failed.get(each, 0) <= now_s}

    def _reconcile(self, routes: Routes, links: set[Ends]) -> None:
        """Install or renew the rules. When a switch fails, begin again without it."""
        self._renew_at_s = self._clock.now().monotonic_s + self._renewal_s
        self._retry_at_s = {s: at_s for s, at_s in self._retry_at_s.items() if not s.closed}
        refused_once: set[Switch] = set()
        while True:
            switches = self._available()
            capabilities = {node: each.capabilities for node, each in switches.items() if node >= 0}
            rules = overlay_rules(self.inventory, routes, links, capabilities)
            # A switch that is away may still label packets, so old paths are left to lapse.
            is_partial = len(switches) < len(self.names) + len(self._registry.former)
            kept = OLD_ROUTES if self._first_probes else (Stage.OLD_PATHS,) * is_partial
            try:
                self._apply(rules, switches, partial(self._failed, refused_once), kept)
            except _Interrupted:
                continue
            self.rules, self._served = rules, switches
            return

    def _failed(
        self, refused_once: set[Switch], switch: Switch, refused: Stage | None, error: RunError
    ) -> bool:
        if refused is not None and switch not in refused_once:
            refused_once.add(switch)  # Someone may have changed its tables, which are read again.
        elif refused is Stage.FAILOVERS and switch.capabilities.fails_over:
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
