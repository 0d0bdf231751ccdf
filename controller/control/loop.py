"""The control loop: the thread that drives the rollout, and the requests that operators make."""

import threading

from controller.caches.client import CacheClient
from controller.control.planner_process import PlannerProcess, StartPlanner
from controller.control.purges import Purges
from controller.control.rollout import Conflict, Phase, Rollout
from controller.journal import BackgroundTask
from controller.openflow.fabric import Fabric
from controller.state.backend import Backend
from controller.state.records import Reason, StateStore, link_ends, link_names, site_numbers
from telcocdn.errors import TelcoCDNError
from telcocdn.planners import check_planners

_BUSY_S, _IDLE_S = 0.1, 0.5


class ControlLoop:
    """The leader's control of caches and switches. One lock guards the state and the rollout."""

    def __init__(
        self, fabric: Fabric, backend: Backend, start_planner: StartPlanner = PlannerProcess
    ) -> None:
        inventory, journal, self._clock = fabric.inventory, fabric.journal, fabric.clock
        self._fabric, self._scenario = fabric, inventory.scenario
        self._topology = inventory.scenario.topology
        self._lock, self._task = threading.RLock(), BackgroundTask(self._gather_and_step, journal)
        self.store = StateStore(backend, self._scenario, inventory.planner, journal)
        self.caches = [
            CacheClient(inventory, site, journal, self._clock, self._task.wake)
            for site in range(self._topology.origin)
        ]
        self.rollout = Rollout(fabric, self.caches, self.store, start_planner)
        self._purges = Purges(inventory, self.caches, self.store, journal)

    def lead(self, token: str, generation: int | None) -> None:
        """Take over switches and caches where the stored state left them."""
        state, topology = self.store.state, self._topology
        known = (link_ends(topology, links) for links in (state.verified_links, state.dead_links))
        self._fabric.discovery.resume(*known)
        routes = self.store.plans[state.current.number].plan.routes if state.current else {}
        self._fabric.lead(routes, generation)
        self._purges.advance()
        for cache in self.caches:
            cache.lead(token, generation)

    def start(self) -> None:
        """Repeat the `step` of the fabric, of each cache's client and of this loop, in threads."""
        for task in self._fabric.task, *(cache.task for cache in self.caches), self._task:
            task.start()

    def step(self) -> float:
        """Advance purges and the rollout, and return how long to rest."""
        try:
            with self._lock:
                self._remember_links()
                self._purges.advance()
                target = self.rollout.step(self._clock.now())
                routes = self.store.plans[target.number].plan.routes if target else {}
            if target:
                # This waits for every switch, so the API must not wait for the lock meanwhile.
                self._fabric.install(routes)
                with self._lock:
                    self.rollout.switch_over(target)
        except TelcoCDNError as error:
            with self._lock:
                self.rollout.fail(error, self._clock.now())
        return _IDLE_S if self.rollout.is_at_rest else _BUSY_S

    @property
    def phase(self) -> Phase:
        with self._lock:
            return self.rollout.phase

    def request_plan(self, planner: str | None) -> None:
        with self._lock:
            planner = planner or self.store.state.planner
            check_planners(self._scenario, planner)
            self.store.change(planner=planner, request=Reason.REQUEST, paused=False)
            self.rollout.restart()
        self._task.wake()

    def set_drained(self, name: str, drained: bool) -> None:
        site = self._topology.site(name)
        with self._lock:
            others = [each for each in self.store.state.drained if each != name]
            serving = set(range(len(self.caches))) - set(site_numbers(self._topology, others))
            if drained and (serving - self.rollout.dead_caches() or serving) == {site}:
                raise Conflict("this is the last site in service")
            if drained != (name in self.store.state.drained):
                self.store.change(drained=others + [name] * drained, request=Reason.DRAIN)
                change = "drained" if drained else "back in service"
                self._fabric.journal.event(f"site {name} is {change}")
                self.rollout.restart()
        self._task.wake()

    def purge(self, name: str) -> None:
        with self._lock:
            self._purges.add(name)

    def roll_back(self) -> None:
        with self._lock:
            self.rollout.roll_back()
        self._task.wake()

    def _gather_and_step(self) -> float:
        # Every cache's client wakes the loop, and one step serves them all.
        self._clock.sleep(_BUSY_S / 2)
        return self.step()

    def _remember_links(self) -> None:
        self.store.change(
            verified_links=link_names(self._topology, self._fabric.discovery.verified()),
            dead_links=link_names(self._topology, self._fabric.dead_links),
        )
