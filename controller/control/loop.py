"""The control loop: deciding when to plan, and what an operator may ask of it."""

import threading
import time
from typing import NamedTuple

from controller.caches.client import CacheClient
from controller.control.forecast import forecast
from controller.control.planner_process import PlannerProcess
from controller.control.purges import Purges
from controller.control.rollout import Rollout
from controller.journal import BackgroundTask
from controller.openflow.fabric import Fabric
from controller.state.backend import Backend
from controller.state.records import (
    PlanRecord,
    StateStore,
    link_ends,
    link_names,
    outage_fields,
    site_numbers,
)
from telcocdn.errors import RunError, TelcoCDNError
from telcocdn.model.outage import Outage, degraded
from telcocdn.planners import check_planners

_TICK_S = 0.1
_FIRST_RETRY_S, _LAST_RETRY_S = 10.0, 3600.0


class Conflict(TelcoCDNError):
    """The request is sound, but not in this state."""


class _Attempt(NamedTuple):
    reason: str
    outage: Outage
    job: PlannerProcess | None = None
    """None while the caches are asked for their demand."""


class ControlLoop:
    def __init__(self, fabric: Fabric, backend: Backend) -> None:
        self._fabric, self._inventory, self._journal = fabric, fabric.inventory, fabric.journal
        self._scenario, self._topology = self._inventory.scenario, self._inventory.scenario.topology
        self.store = StateStore(backend, self._scenario, self._inventory.planner, self._journal)
        self._task = BackgroundTask(self._step, self._journal)
        self.caches = [
            CacheClient(self._inventory, site, self._journal, self._task.wake)
            for site in range(self._topology.origin)
        ]
        self.rollout = Rollout(fabric, self.caches, self.store)
        self._purges = Purges(self._inventory, self.caches, self.store, self._journal)
        self.failures = 0
        self._lock = threading.RLock()
        self._attempt: _Attempt | None = None
        self._out_since_s: dict[int, float] = {}
        self._retry_s = self._retry_at_s = 0.0
        self._failed_for: Outage | None = None

    def start(self, token: str, generation: int | None) -> None:
        state, topology = self.store.state, self._topology
        known = (link_ends(topology, links) for links in (state.verified_links, state.dead_links))
        self._fabric.discovery.resume(*known)
        routes = self.store.plans[state.current.number].plan.routes if state.current else {}
        self._fabric.start(routes, generation)
        self._purges.advance()
        for cache in self.caches:
            cache.start(token, generation)
        self._task.start()

    @property
    def phase(self) -> str:
        with self._lock:
            state = self.store.state
            if self._attempt or (state.request and not self._retry_s):
                return "planning"
            return "failed" if self._retry_s and not state.target else self.rollout.phase

    def dead_caches(self) -> set[int]:
        """A cache may answer on the management network while viewers cannot reach it."""
        silent = {site for site, cache in enumerate(self.caches) if cache.healthy is False}
        return silent | self._fabric.unplugged()

    def request_plan(self, planner: str | None) -> None:
        with self._lock:
            planner = planner or self.store.state.planner
            check_planners(self._scenario, planner)
            self.store.change(planner=planner, request="a request", paused=False)
            self._start_afresh()

    def set_drained(self, name: str, drained: bool) -> None:
        site = self._topology.site(name)
        with self._lock:
            others = [each for each in self.store.state.drained if each != name]
            serving = set(range(len(self.caches))) - set(site_numbers(self._topology, others))
            if drained and (serving - self.dead_caches() or serving) == {site}:
                raise Conflict("this is the last site in service")
            if drained != (name in self.store.state.drained):
                self.store.change(drained=others + [name] * drained, request="a drain")
                self._journal.event(f"site {name} is {'drained' if drained else 'back in service'}")
                self._start_afresh()

    def purge(self, name: str) -> None:
        with self._lock:
            self._purges.add(name)

    def roll_back(self) -> None:
        """Give up the plan that is being rolled out, or else go back to the one before."""
        with self._lock:
            state, now = self.store.state, outage_fields(self._topology, self._outage())
            if self.rollout.phase == "installing":
                raise Conflict("the switches are being changed; try again in a moment")
            if state.target and state.current and state.target.reason != "a rollback":
                back = state.current
                if back.outage(self._topology) != self._outage():
                    raise Conflict("the plan in force is for other links or caches than work now")
                self.store.change(target=None, request=None, paused=True, planner=back.planner)
            elif back_to := state.previous:
                if self.rollout.left_out(back_to) - self.rollout.left_out(
                    back_to.model_copy(update=now)
                ):
                    raise Conflict("the earlier plan would empty a cache that is in service")
                # Its outage is taken to be today's, or the loop would replace it at once.
                back = back_to.model_copy(update={"reason": "a rollback", **now})
                self.store.change(target=back, request=None, paused=True, planner=back.planner)
            else:
                raise Conflict("there is no earlier plan")
            self._journal.event(f"rolling back to plan {back.number}; periodic planning is paused")
            self.rollout.phase = "preparing"
            self._start_afresh()

    def _start_afresh(self) -> None:
        self._end_attempt()
        self._retry_s = self._retry_at_s = 0
        self._task.wake()

    def _end_attempt(self) -> None:
        if self._attempt and self._attempt.job:
            self._attempt.job.stop()
        self._attempt = None

    def _outage(self) -> Outage:
        """With no cache in service there is nothing to plan around."""
        out = self.dead_caches()
        drained = set(site_numbers(self._topology, self.store.state.drained))
        out = out | drained if len(out | drained) < len(self.caches) else drained
        return Outage(self._fabric.dead_links, frozenset(out))

    def _step(self) -> float:
        time.sleep(_TICK_S / 2)  # Every agent wakes the loop; one step serves them all.
        try:
            with self._lock:
                self._remember_links()
                self._purges.advance()
                self._plan()
                target, install = self.store.state.target, self.rollout.advance()
            if target and install:
                install()
                self._switch_over(target)
        except TelcoCDNError as error:
            self._fail(error)
        return _TICK_S if self._attempt or self.rollout.phase != "ready" else 0.5

    def _remember_links(self) -> None:
        self.store.change(
            verified_links=link_names(self._topology, self._fabric.discovery.verified()),
            dead_links=link_names(self._topology, self._fabric.dead_links),
        )

    def _switch_over(self, target: PlanRecord) -> None:
        with self._lock:
            self.rollout.phase = "filling"
            state, left_out = self.store.state, self.rollout.left_out
            # A stopgap for a cache that has returned is no plan to go back to.
            stopgap = state.current and left_out(state.current) - left_out(target)
            previous = state.previous if stopgap else state.current
            self.store.change(previous=previous, current=target, target=None)
            self._retry_s = self._retry_at_s = 0
            self._journal.event(f"plan {target.number} is in force")

    def _fail(self, error: TelcoCDNError) -> None:
        with self._lock:
            self._end_attempt()
            self.failures += 1
            self._retry_s = min(max(2 * self._retry_s, _FIRST_RETRY_S), _LAST_RETRY_S)
            self._retry_at_s, self._failed_for = time.monotonic() + self._retry_s, self._outage()
            self.rollout.phase = "failed"
            self._journal.error(f"{error}; the plan in force stays")
            if target := self.store.state.target:
                again = None if target.reason == "a rollback" else target.reason
                self.store.change(target=None, request=self.store.state.request or again)

    def _plan(self) -> None:
        outage, now_s = self._outage(), time.monotonic()
        self._out_since_s = {site: self._out_since_s.get(site, now_s) for site in outage.caches}
        if not (attempt := self._attempt):
            rested = now_s >= self._retry_at_s or outage != self._failed_for
            known = all(cache.healthy is not None for cache in self.caches)
            if rested and known and (reason := self._reason(outage)):
                self._attempt = _Attempt(reason, outage)
                for site, cache in enumerate(self.caches):
                    if site not in outage.caches:
                        cache.ask_demand()
            elif rested and known and not self.store.state.target:
                self._retry_s = 0  # The need for the plan that failed has passed.
        elif attempt.job:
            if made := attempt.job.poll():
                record = self.store.aim_for(made, attempt.reason, attempt.outage)
                self._end_attempt()
                self._journal.event(
                    f"{record.planner} made plan {record.number}, for {record.reason}"
                )
        elif not any(cache.owes_demand for cache in self.caches):
            self._attempt = _Attempt(
                self._reason(outage) or attempt.reason, outage, self._job(outage)
            )

    def _reason(self, outage: Outage) -> str | None:
        state = self.store.state
        if not (latest := state.target or state.current):
            return state.request or "the start"
        known, drained = latest.outage(self._topology), site_numbers(self._topology, state.drained)
        if outage.links - known.links or outage.caches - known.caches - set(drained):
            return "a fault"
        if state.request or outage != known:
            return state.request or "a recovery"
        due = time.time() >= latest.made_at_s + self._scenario.planning.period_s
        wanted = self._inventory.periodic and not state.paused
        return "the period" if due and wanted and self.rollout.phase == "ready" else None

    def _job(self, outage: Outage) -> PlannerProcess:
        state, now_s = self.store.state, time.monotonic()
        out_for_s = {site: now_s - since_s for site, since_s in self._out_since_s.items()}
        told = forecast(self._inventory, [cache.demand for cache in self.caches], out_for_s)
        previous = self.store.plans[state.current.number].plan if state.current else None
        try:
            return PlannerProcess(
                degraded(told, outage), state.planner, previous, self._inventory.planner_limit_s
            )
        except OSError as error:
            raise RunError(f"cannot start the planner: {error.strerror}") from None
