"""A running controller: its configuration, its role, and the reload that replaces its loop."""

import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from controller.caches.connection import Credentials
from controller.clock import Clock
from controller.control.health import Verdict, judge
from controller.control.history import EVERY_S, History, observe
from controller.control.loop import ControlLoop
from controller.control.whereabouts import Whereabouts
from controller.forwarding import Forwarding
from controller.journal import BackgroundTask, Journal
from controller.sockets import Contexts
from controller.state.backend import Backend
from controller.state.records import StateStore
from telcocdn.errors import InputError, RunError, TelcoCDNError
from telcocdn.formats.inventory import Inventory
from telcocdn.formats.inventory.schema import Mode

if TYPE_CHECKING:
    from controller.openflow.endpoint import Endpoint


class Configuration(NamedTuple):
    """Everything that the controller reads from files."""

    inventory: Inventory
    tls: Contexts


class Runtime:
    """The parts of a controller that outlive a reload. It starts as a standby."""

    def __init__(
        self,
        configuration: Configuration,
        read: Callable[[], Configuration],
        backend: Backend,
        token: str,
        openflow_address: tuple[str, int],
    ) -> None:
        self.configuration, self.token, self.journal = configuration, token, Journal()
        self.leading: ControlLoop | None = None
        self.history, self.whereabouts = History(), Whereabouts()
        self.reload_error: str | None = None
        self.election_error: str | None = None
        self.changing = threading.RLock()
        """Held while the loop is replaced, and by whoever gives it an order."""
        self._read, self._backend, self._address = read, backend, openflow_address
        self._reading, self._clock = threading.Lock(), Clock()
        self._generation: int | None = None
        self._openflow: Endpoint | None = None
        self._listen_for_switches(configuration.inventory)

    @property
    def loop(self) -> ControlLoop:
        if not self.leading:
            raise RunError("this controller is a standby; ask the leader")
        return self.leading

    def verdict(self) -> Verdict:
        problems = {
            "the last reload was refused, and the earlier files stay in force": self.reload_error,
            "it cannot stand for election": self.election_error,
        }
        return judge(self.leading, [f"{what}: {why}" for what, why in problems.items() if why])

    def lead(self, generation: int | None) -> None:
        with self.changing:
            inventory, self._generation = self.configuration.inventory, generation
            self._run(self._new_loop(inventory, StateStore(self._backend, inventory, self.journal)))
            BackgroundTask(self._record, self.journal).start()
            framework = f", on {self._openflow.framework}" if self._openflow else ""
            self.journal.event(f"leading{framework}, with the state in {self._backend}")
            self.journal.event(inventory.describe_forwarding())

    def reload(self) -> None:
        """Read the files again. If one is bad, raise the error and change nothing."""
        with self._reading:
            try:
                self._replace(self._read())
            except TelcoCDNError as error:
                self.reload_error = str(error)
                self.journal.error(f"the reload is refused: {error}")
                raise
            self.reload_error = None
            self.journal.event("the files are reloaded")

    def _record(self) -> float:
        self.history.record(time.time(), observe(self.loop))
        return EVERY_S

    def _replace(self, new: Configuration) -> None:
        inventory, was = new.inventory, self.configuration.inventory.forwarding
        if inventory.forwarding is not was and Mode.FABRIC in (inventory.forwarding, was):
            raise InputError(
                f"forwarding: a change from {was} to {inventory.forwarding} affects all traffic, "
                "and takes a restart"
            )
        with self.changing:
            self._listen_for_switches(inventory)
            before = self.leading
            loop = self._new_loop(inventory, before.store) if before else None
            self.configuration = new
            if before and loop:
                before.stop()
                if loop.digest != before.digest:  # Reading a large plan again takes seconds.
                    before.store.adopt(inventory)
                self._run(loop)
            if self._openflow and inventory.forwarding is Mode.NONE:
                self._openflow.close()
            if inventory.forwarding is not was:
                self.journal.event(inventory.describe_forwarding())

    def _listen_for_switches(self, inventory: Inventory) -> None:
        if inventory.switches:
            from controller.openflow.endpoint import Endpoint  # Mode `none` does without os-ken.

            self._openflow = self._openflow or Endpoint(
                self._address, lambda: self.configuration.tls.switches, self.journal
            )
            self._openflow.open()

    def _new_loop(self, inventory: Inventory, store: StateStore) -> ControlLoop:
        forwarding = Forwarding()
        if inventory.switches and self._openflow:
            forwarding = self._openflow.forwarding(inventory, self._clock, self.token)
        return ControlLoop(inventory, forwarding, store, self.journal, self._clock)

    def _run(self, loop: ControlLoop) -> None:
        loop.lead(
            Credentials(self.token, self._generation, self.configuration.tls.caches), self.leading
        )
        loop.start()
        self.leading = loop
