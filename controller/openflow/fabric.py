"""The mode `fabric`: the controller is the only router of switches that carry nothing else."""

from collections.abc import Mapping
from contextlib import suppress

from controller.clock import Clock
from controller.forwarding import LinkState, Survey
from controller.journal import Journal
from controller.openflow.arp import arp_reply
from controller.openflow.connection import Switch
from controller.openflow.discovery import LinkDiscovery
from controller.openflow.registry import SwitchRegistry
from controller.openflow.switched import Switched
from controller.rules.diff import Stage
from controller.rules.fabric import fabric_rules
from telcocdn.errors import RunError
from telcocdn.formats.inventory import Inventory
from telcocdn.model.outage import cut_off, without_links
from telcocdn.model.plan import Routes
from telcocdn.model.topology import Ends, Topology

_USABLE = LinkState.UP, LinkState.UNVERIFIED


class Fabric(Switched):
    """The installer and auditor of a fabric's rules. They stay when the controller stops."""

    def __init__(
        self,
        inventory: Inventory,
        registry: SwitchRegistry,
        journal: Journal,
        clock: Clock,
        secret: str,
    ) -> None:
        assert inventory.gateway
        discovery = LinkDiscovery(inventory, secret, inventory.gateway.mac)
        super().__init__(inventory, registry, journal, clock, discovery)
        self._dead: frozenset[Ends] = frozenset()
        """The links that the installed rules avoid."""
        self._behind = set(inventory.switches)
        """Switches that may lack the routes' labels. No path crosses one while it is away."""

    def lead(self, routes: Routes, generation: int | None, last: Survey) -> None:
        self.discovery.resume(last.verified, last.dead)
        self._dead = _unusable(self.discovery.states())
        super().lead(routes, generation, last)

    def survey(self) -> Survey:
        return super().survey()._replace(unused=self._dead, dead=self._dead)

    def can_install(self, *, urgent: bool) -> bool:
        ready, unreachable = self.ready(), cut_off(without_links(self._topology, self._dead))
        return self.inventory.switches.keys() <= {*ready, *unreachable} or (urgent and bool(ready))

    def install(self, routes: Routes) -> None:
        with self._changing:
            try:
                self._behind |= self.inventory.switches.keys() - self.ready().keys()
                self._reconcile(routes, self.ready(), strict=True)
                self._routes = routes
            except RunError:
                with suppress(RunError):
                    self._reconcile(self._routes, self.connected(), strict=False)
                raise
            finally:
                self._task.wake()

    def step(self) -> float:
        now_s = self._clock.now().monotonic_s
        # Changing a few switches while the others are still connecting could break paths.
        if wait_s := self._gathering_s(now_s):
            return wait_s
        with self._changing:
            self._audit(now_s)
            switches = self.connected() | self._former()
            if _unusable(self.discovery.states()) != self._dead or not all(
                s.installed for s in switches.values()
            ):
                self._reconcile(self._routes, switches, strict=False)
        return self._audit_at_s - now_s

    def packet_in(self, switch: Switch, port: int, frame: bytes) -> None:
        if reply := arp_reply(self.inventory, port, self._node_of[switch.dpid], frame):
            switch.send_frame(port, reply)
        else:
            super().packet_in(switch, port, frame)

    def _without_newcomers(self, live: Topology, away: set[int]) -> Topology:
        """Keep default paths from passing through a switch that is away and has never had rules.

        No probe has crossed its links, though probes cross others. It keeps one link, as a leaf.
        """
        seen = {node for ends in self.discovery.verified() for node in ends}
        for node in sorted(away - seen) if seen else ():
            own = [link.ends for link in live.links + live.ingress if node in link.ends]
            if cut_off(pruned := without_links(live, own[1:])) <= cut_off(live) | {node}:
                live = pruned
        return live

    def _reconcile(self, routes: Routes, switches: dict[int, Switch], *, strict: bool) -> None:
        """Bring the switches to these routes. Unless `strict`, one that fails stops no other."""
        states, errors = self.discovery.states(), list[RunError]()
        capabilities = {node: switch.capabilities for node, switch in switches.items() if node >= 0}
        dead, away = _unusable(states), self._behind - switches.keys()
        live = self._without_newcomers(without_links(self._topology, dead), away)
        rules = fabric_rules(self.inventory, routes, live, capabilities, away)

        def failed(switch: Switch, refused: Stage | None, error: RunError) -> bool:
            if refused is Stage.EXTRAS:
                switch.capabilities = switch.capabilities._replace(answers_arp=False)
                self._journal.error(
                    f"switch {switch.name} cannot answer ARP, so its hosts need a running "
                    "controller or a static entry for the gateway"
                )
            elif strict:
                raise error
            elif not switch.closed:
                errors.append(error)
            return refused is Stage.EXTRAS

        self._behind.difference_update(self._apply(rules, switches, failed))
        self._report_links(self._dead, dead, states)
        self.rules, self._dead = rules, dead
        if errors:
            raise errors[0]


def _unusable(states: Mapping[Ends, LinkState]) -> frozenset[Ends]:
    return frozenset(ends for ends, state in states.items() if state not in _USABLE)
