"""The controller's OpenFlow side as a whole: the port for switches, and the mode that uses them."""

import ssl
from collections.abc import Callable

from controller.clock import Clock
from controller.forwarding import Forwarding
from controller.journal import Journal
from controller.openflow.app import start_app
from controller.openflow.channel import Listener
from controller.openflow.fabric import Fabric
from controller.openflow.framework import NAME
from controller.openflow.overlay import Overlay
from controller.openflow.registry import SwitchRegistry
from controller.openflow.withdrawal import withdraw_overlay
from telcocdn.formats.inventory import Inventory
from telcocdn.formats.inventory.schema import Mode


class Endpoint:
    """The OpenFlow app and its port, which can be opened and closed. A process has at most one."""

    framework = NAME

    def __init__(
        self, address: tuple[str, int], tls: Callable[[], ssl.SSLContext | None], journal: Journal
    ) -> None:
        self.registry = SwitchRegistry(journal)
        self._address, self._tls, self._journal = address, tls, journal
        self._serve = start_app(self.registry, journal)
        self._listener: Listener | None = None

    def open(self) -> None:
        if not self._listener:
            self._listener = Listener(*self._address, self._tls)
            self._listener.start(self._serve, self._journal)

    def close(self) -> None:
        """Remove our rules from the switches that are connected, and give up the port."""
        if self._listener:
            withdraw_overlay(self.registry, self._journal)
            self._listener.close()
            self._listener = None

    def forwarding(self, inventory: Inventory, clock: Clock, secret: str) -> Forwarding:
        mode = Overlay if inventory.forwarding is Mode.OVERLAY else Fabric
        return mode(inventory, self.registry, self._journal, clock, secret)
