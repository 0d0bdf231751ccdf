"""The control loop: the thread that drives the rollout, and the requests that operators make."""

import threading

from controller.caches.client import CacheClient
from controller.caches.connection import Credentials
from controller.caches.site_plans import Parts
from controller.clock import Clock
from controller.control.inputs import current_inputs, differences, repackaged, scenario_digest
from controller.control.planner_process import PlannerProcess, StartPlanner
from controller.control.purges import Purges
from controller.control.rollout import Conflict, Phase, Rollout
from controller.control.steering import SteeringAnswers
from controller.forwarding import Forwarding, Survey
from controller.journal import BackgroundTask, Journal
from controller.state.records import Inputs, Reason, StateStore, link_ends, link_names
from telcocdn.errors import InputError, RunError, TelcoCDNError
from telcocdn.formats.inventory import Inventory
from telcocdn.formats.site_plan import FAILURE_WINDOW_S
from telcocdn.planners import check_planners
from telcocdn.plugins import plugin_names
from telcocdn.tls import TIMED_OUT

_BUSY_S, _IDLE_S = 0.1, 0.5


class ControlLoop:
    """The leader's control of caches and paths under one inventory. A reload makes a new one.

    One lock guards the state and the rollout.
    """

    def __init__(
        self,
        inventory: Inventory,
        forwarding: Forwarding,
        store: StateStore,
        journal: Journal,
        clock: Clock,
        start_planner: StartPlanner = PlannerProcess,
    ) -> None:
        self.inventory, self.forwarding, self.store = inventory, forwarding, store
        self._journal, self._clock = journal, clock
        self._topology, self.digest = inventory.scenario.topology, scenario_digest(inventory)
        self._lock, self._task = threading.RLock(), BackgroundTask(self._gather_and_step, journal)
        parts, names, wake = Parts(inventory), self._topology.names, self._task.wake
        self.caches = {
            site: [
                CacheClient(each, site, names[site], parts, journal, clock, wake)
                for each in entries
            ]
            for site, entries in inventory.caches.items()
        }
        self.servers = [cache for servers in self.caches.values() for cache in servers]
        self.rollout = Rollout(inventory, forwarding, self.caches, store, journal, start_planner)
        self._purges = Purges(inventory, self.servers, store, journal)
        self._steering = SteeringAnswers(inventory)
        self._reported: list[str] = []
        self.planners = list(
            dict.fromkeys([*plugin_names("planner"), *inventory.scenario.planners])
        )

    def lead(self, credentials: Credentials, before: "ControlLoop | None" = None) -> None:
        """Take over the network and the caches where the stored state, or a stopped loop, was."""
        state, topology = self.store.state, self._topology
        last = Survey(
            verified=tuple(link_ends(topology, state.verified_links)),
            dead=frozenset(link_ends(topology, state.dead_links)),
        )
        routes = self.store.plans[state.current.number].plan.routes if state.current else {}
        self.forwarding.lead(routes, credentials.generation, last)
        earlier = before.servers if before else []
        by_url = {(cache.site_name, cache.entry.control_url): cache for cache in earlier}
        by_label = {cache.name: cache for cache in earlier}
        for cache in self.servers:
            # A server's label changes when it gets its first sibling, or loses its last.
            same = by_url.get((cache.site_name, cache.entry.control_url))
            cache.lead(credentials, same or by_label.get(cache.name))
        self._purges.hand_out()
        if before:
            self.rollout.carry_on(before.rollout)
            for name in repackaged(
                before.inventory.scenario.catalog, self.inventory.scenario.catalog
            ):
                self._journal.event(f"the video {name} has changed; if its files have, purge it")

    def start(self) -> None:
        """Repeat the steps of the forwarding, the caches' clients and this loop, in threads."""
        self.forwarding.start()
        for task in *(cache.task for cache in self.servers), self._task:
            task.start()

    def stop(self) -> None:
        """End the threads, and leave caches, switches and a running planner to the next loop."""
        self._task.stop()
        for cache in self.servers:
            cache.stop()
        self.forwarding.stop()

    def step(self) -> float:
        """Advance purges and the rollout, and return how long to rest."""
        try:
            with self._lock:
                self.store.retry()
                self._remember_links()
                self._follow_inputs()
                self._purges.advance()
                failing = self.failing_routes().items()
                self.forwarding.suspect([route for route, cause in failing if cause == TIMED_OUT])
                target = self.rollout.step(self._clock.now())
                routes = self.store.plans[target.number].plan.routes if target else {}
            if target:
                # This waits for every switch, so the API must not wait for the lock meanwhile.
                self.forwarding.install(routes)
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

    def failing_routes(self) -> dict[tuple[int, int], str]:
        """Return why fetches fail, by sender and receiver, where the sender has answered us."""
        since_s = self._clock.now().monotonic_s - FAILURE_WINDOW_S
        sound = {
            self._topology.names[site]: site
            for site, servers in self.caches.items()
            if all(each.silent_at_s < since_s for each in servers)
        }
        unplugged = self.forwarding.survey().unplugged
        doubtful = {cache.site for cache in self.servers if cache.name in unplugged}
        return {
            (sound[peer], cache.site): cause
            for cache in self.servers
            for peer, cause in cache.status.get("failing_peers", {}).items()
            if cache.healthy and peer in sound and not doubtful & {sound[peer], cache.site}
        }

    def steering(self, query: str) -> bytes:
        """Return the steering table. It avoids a cache with no plan, which has only the origin."""
        if any(cache.healthy is None for cache in self.servers):
            raise RunError("the caches' health is not known yet")
        dead, drained = self.rollout.dead_servers(), self.rollout.drained()
        out = dead | {cache.name for cache in self.servers if cache.site in drained}
        unplanned = {cache.name for cache in self.servers if not cache.status.get("in_force")}
        return self._steering.answer(
            self.forwarding.survey().dead, [out | unplanned, out, dead], query
        )

    def request_plan(self, planner: str | None) -> None:
        with self._lock:
            planner = planner or self.store.state.planner
            check_planners(self.inventory.scenario, planner)
            self.store.change(planner=planner, request=Reason.REQUEST, paused=False)
            self.rollout.restart()
        self._task.wake()

    def set_drained(self, name: str, drained: bool) -> None:
        if (site := self._topology.site(name)) not in self.caches:
            raise InputError(f"the site {name} has no cache")
        with self._lock:
            others = [each for each in self.store.state.drained if each != name]
            serving = (self.caches.keys() - self.rollout.drained()) | {site}
            if drained and (serving - self.rollout.dead_caches() or serving) == {site}:
                raise Conflict("this is the last site in service")
            if drained != (name in self.store.state.drained):
                self.store.change(drained=others + [name] * drained, request=Reason.DRAIN)
                change = "drained" if drained else "back in service"
                self._journal.event(f"site {name} is {change}")
                self.rollout.restart()
        self._task.wake()

    def purge(self, name: str, tenant: str | None = None) -> None:
        with self._lock:
            self._purges.add(name, tenant)

    def roll_back(self) -> None:
        with self._lock:
            self._follow_inputs()  # The plan that a reload calls for is cancelled too.
            self.rollout.roll_back()
        self._task.wake()

    def _gather_and_step(self) -> float:
        # Every cache's client wakes the loop, and one step serves them all.
        self._clock.sleep(_BUSY_S / 2)
        return self.step()

    def _remember_links(self) -> None:
        survey = self.forwarding.survey()
        self.store.change(
            verified_links=link_names(self._topology, survey.verified),
            dead_links=link_names(self._topology, survey.dead),
        )

    def _follow_inputs(self) -> None:
        """Ask for a new plan if the planner, the scenario or a cache's size has changed."""
        store, scenario, planner = self.store, self.inventory.scenario, self.inventory.planner
        if store.state.configured_planner != planner or store.state.planner not in self.planners:
            store.change(planner=planner, configured_planner=planner, request=Reason.NEW_INVENTORY)
            self.rollout.restart()
        names = {cache.site_name for cache in self.servers}
        for name in (each for each in store.state.drained if each not in names):
            self._journal.event(f"the drain of {name} has ended, as it has no cache now")
        store.change(drained=[name for name in store.state.drained if name in names])
        last = store.inputs or Inputs(scenario=self.digest)
        inputs = current_inputs(scenario, self.digest, self.caches, last)
        if (inputs.scenario, inputs.caches) != (last.scenario, last.caches):
            if store.state.plans_made:
                store.change(request=store.state.request or Reason.NEW_INVENTORY)
            self.rollout.restart()
        if inputs != store.inputs:
            store.set_inputs(inputs)
        found = [*differences(self.inventory, inputs)]
        for difference in (each for each in found if each not in self._reported):
            self._journal.event(difference)
        self._reported = found
