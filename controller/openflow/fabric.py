"""The mode `fabric`: the controller is the only router of switches that carry nothing else."""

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
from telcocdn.model.topology import Ends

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
        self._dead = self._unusable()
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
            audit_at_s, switches = self._audit(now_s), self.connected()
            if self._unusable() != self._dead or not all(s.installed for s in switches.values()):
                self._reconcile(self._routes, switches, strict=False)
        return audit_at_s - now_s

    def packet_in(self, switch: Switch, port: int, frame: bytes) -> None:
        if reply := arp_reply(self.inventory, port, self._node_of[switch.dpid], frame):
            switch.send_frame(port, reply)
        else:
            super().packet_in(switch, port, frame)

    def _unusable(self) -> frozenset[Ends]:
        states = self.discovery.states().items()
        return frozenset(ends for ends, state in states if state not in _USABLE)

    def _reconcile(self, routes: Routes, switches: dict[int, Switch], *, strict: bool) -> None:
        """Bring the switches to these routes. Unless `strict`, one that fails stops no other."""
        dead, errors = self._unusable(), list[RunError]()
        capabilities = {node: switch.capabilities for node, switch in switches.items()}
        live, away = without_links(self._topology, dead), self._behind - switches.keys()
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
        self._report_links(self._dead, dead)
        self.rules, self._dead = rules, dead
        self._release_dropped()
        if errors:
            raise errors[0]
