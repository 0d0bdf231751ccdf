"""The rollout's state machine: from the need for a new plan to that plan being complete.

    IDLE or READY
      | a `Reason` arises
    PLANNING      caches report their demand, and the planner runs
      | the new plan is stored as the target
    PREPARING     caches fetch the target's copies; skipped if the plan cannot wait
    WAITING       a fabric's switch is not connected
    INSTALLING    the caller puts the target's routes on the switches, and calls `switch_over`
      | the target becomes the plan in force
    FILLING       caches follow it, and fetch what had no room before; WAITING if none answers
    RELEASING     caches drop the old copies
    READY

An error up to INSTALLING leads to FAILED: the plan in force stays, and planning is tried again
after a back-off. A new reason restarts at PLANNING from any phase, and a rollback at PREPARING.

Each step takes the time as an argument and never waits. It derives the phase from the stored state
and from what caches and switches have, so a new controller picks up at any point.
"""

from collections.abc import Mapping, Sequence
from enum import StrEnum
from typing import Any, NamedTuple

from controller.caches.client import CacheClient, Orders, fill_failure
from controller.clock import Now
from controller.control.forecast import forecast
from controller.control.inputs import demand_by_site, with_real_sizes
from controller.control.planner_process import PlannerJob, StartPlanner
from controller.forwarding import Forwarding
from controller.journal import Journal
from controller.state.records import PlanRecord, Reason, StateStore, outage_fields, site_numbers
from telcocdn.errors import RunError, TelcoCDNError
from telcocdn.formats.inventory import Inventory
from telcocdn.formats.site_plan import FillState
from telcocdn.model.outage import Outage, cut_off, degraded, without_links

_FIRST_RETRY_S, _LAST_RETRY_S = 10.0, 3600.0
_CANNOT_WAIT_FOR_NIGHT = {Reason.FAULT, Reason.RECOVERY, Reason.DRAIN, Reason.ROLLBACK}


class Phase(StrEnum):
    """A state of the rollout, as `/status` spells it."""

    STANDBY = "standby"
    """Another controller leads, and this one has no rollout."""
    IDLE = "idle"
    PLANNING = "planning"
    PREPARING = "preparing"
    WAITING = "waiting"
    INSTALLING = "installing"
    FILLING = "filling"
    RELEASING = "releasing"
    READY = "ready"
    FAILED = "failed"


class Conflict(TelcoCDNError):
    """The error for a sound request that the present state does not allow."""


class _Attempt(NamedTuple):
    reason: Reason
    outage: Outage
    job: PlannerJob | None = None
    """None while the caches are asked for their demand."""


class Rollout:
    """The state machine. It is not thread-safe: the control loop holds a lock around each call."""

    def __init__(
        self,
        inventory: Inventory,
        forwarding: Forwarding,
        caches: Mapping[int, Sequence[CacheClient]],
        store: StateStore,
        journal: Journal,
        start_planner: StartPlanner,
    ) -> None:
        self.failures = 0
        self._error = ""
        self.progress: list[dict[str, Any]] = []
        """How far each cache is with the plan that it is filling."""
        self._forwarding, self._caches, self._store = forwarding, caches, store
        self._servers = [cache for servers in caches.values() for cache in servers]
        self._inventory, self._journal = inventory, journal
        self._topology, self._start_planner = inventory.scenario.topology, start_planner
        self._stage = Phase.IDLE
        """The phase of the newest plan that exists. A still newer one may be in the making."""
        self._attempt: _Attempt | None = None
        self._backoff_s = self._retry_at_s = 0.0
        self._failed_for: Outage | None = None
        self._out_since_s: dict[int, float] = {}
        self._left_out_of: dict[int, tuple[PlanRecord, frozenset[int]]] = {}
        self._announced: PlanRecord | None = None

    @property
    def phase(self) -> Phase:
        state = self._store.state
        if self._attempt or (state.request and not self._backoff_s):
            return Phase.PLANNING
        return Phase.FAILED if self._backoff_s and not state.target else self._stage

    @property
    def problem(self) -> str | None:
        """The last failure, until the rollout has got past it."""
        return self._error if self._backoff_s or self._stage is Phase.FAILED else None

    @property
    def is_at_rest(self) -> bool:
        return not self._attempt and self._stage is Phase.READY

    def dead_servers(self) -> set[str]:
        """Return the labels of the caches that do not answer, or whose switch port is down."""
        silent = {cache.name for cache in self._servers if cache.healthy is False}
        return silent | self._forwarding.survey().unplugged

    def dead_caches(self) -> set[int]:
        """Return the sites at which every server is dead."""
        dead = self.dead_servers()
        return self._caches.keys() - {each.site for each in self._servers if each.name not in dead}

    def drained(self) -> set[int]:
        return self._caches.keys() & site_numbers(self._topology, self._store.state.drained)

    # Transitions

    def step(self, now: Now) -> PlanRecord | None:
        """Advance as far as possible. Return the target if its routes are to be installed now.

        Raises TelcoCDNError if the planner fails, or a cache cannot prepare the target. The caller
        passes that, like an error in installing, to `fail`.
        """
        self._plan(now)
        current, target = self._store.state.current, self._store.state.target
        self._stage = self._approach(current, target) if target else self._complete(current)
        return target if self._stage is Phase.INSTALLING else None

    def switch_over(self, target: PlanRecord) -> None:
        """Make the target the plan in force, once the switches have its routes."""
        self._stage, state = Phase.FILLING, self._store.state
        # A stopgap for a cache that has returned is no plan to go back to.
        stopgap = state.current and self._left_out(state.current) - self._left_out(target)
        previous = state.previous if stopgap else state.current
        self._store.change(previous=previous, current=target, target=None)
        self._backoff_s = self._retry_at_s = 0
        self._journal.event(f"plan {target.number} is in force")

    def fail(self, error: TelcoCDNError, now: Now) -> None:
        """Give up the attempt or the target, and wait twice as long as last time to try again."""
        self._end_attempt()
        self.failures += 1
        self._backoff_s = min(max(2 * self._backoff_s, _FIRST_RETRY_S), _LAST_RETRY_S)
        self._retry_at_s, self._failed_for = now.monotonic_s + self._backoff_s, self._outage()
        self._stage, self._error = Phase.FAILED, str(error)
        self._journal.error(f"{error}; the plan in force stays")
        if target := self._store.state.target:
            again = None if target.reason is Reason.ROLLBACK else target.reason
            self._store.change(target=None, request=self._store.state.request or again)

    def restart(self) -> None:
        """Drop the attempt and any back-off, because an operator has asked for something else."""
        self._end_attempt()
        self._backoff_s = self._retry_at_s = 0

    def carry_on(self, before: "Rollout") -> None:
        """Continue from the rollout that a reload has replaced.

        Its planner goes on, or frequent reloads would starve it. If the scenario has changed, the
        caller restarts before the next step.
        """
        self._attempt = before._attempt if before._attempt and before._attempt.job else None
        self.failures, self._announced = before.failures, before._announced
        for site, since_s in before._out_since_s.items():
            for now_at in site_numbers(self._topology, [before._topology.names[site]]):
                self._out_since_s[now_at] = since_s

    def roll_back(self) -> None:
        """Give up the plan that is asked for or under way, or else go back to the one before."""
        state, outage = self._store.state, self._outage()
        if self._stage is Phase.INSTALLING:
            raise Conflict("the switches are being changed; try again in a moment")
        returning = (
            state.target if state.target and state.target.reason is Reason.ROLLBACK else None
        )
        is_pending = state.request or self._attempt or (state.target and not returning)
        if is_pending and (back := returning or state.current):
            target = returning
            if back.outage(self._topology) != outage:
                raise Conflict("the plan in force is for other links or caches than work now")
        elif state.previous:
            # Its outage is taken to be today's, or a new plan would replace it at once.
            today = {"reason": Reason.ROLLBACK, **outage_fields(self._topology, outage)}
            back = target = state.previous.model_copy(update=today)
            if self._left_out(state.previous) - self._left_out(back):
                raise Conflict("the earlier plan would empty a cache that is in service")
        else:
            raise Conflict("there is no earlier plan")
        self._store.change(target=target, request=None, paused=True, planner=back.planner)
        self._journal.event(f"rolling back to plan {back.number}; periodic planning is paused")
        self._stage = Phase.PREPARING
        self.restart()

    # PLANNING

    def _plan(self, now: Now) -> None:
        outage, since_s = self._outage(), self._out_since_s
        self._out_since_s = {site: since_s.get(site, now.monotonic_s) for site in outage.caches}
        if not (attempt := self._attempt):
            self._begin_attempt(outage, now)
        elif attempt.job:
            if made := attempt.job.poll(now.monotonic_s):
                record = self._store.set_target(made, attempt.reason, attempt.outage, now.wall_s)
                self._end_attempt()
                self._journal.event(
                    f"plan {record.number} is made by {record.planner}, for {record.reason}"
                )
        elif not any(cache.owes_demand for cache in self._servers):
            reason = self._reason(outage, now) or attempt.reason
            self._attempt = _Attempt(reason, outage, self._run_planner(outage, now))

    def _begin_attempt(self, outage: Outage, now: Now) -> None:
        backing_off = now.monotonic_s < self._retry_at_s and outage == self._failed_for
        is_unknown = any(cache.healthy is None for cache in self._servers)
        if backing_off or is_unknown or not self._forwarding.survey().is_settled:
            return
        if reason := self._reason(outage, now):
            self._attempt = _Attempt(reason, outage)
            for cache in self._servers:
                if cache.site not in outage.caches:
                    cache.ask_demand()
        elif not self._store.state.target:
            self._backoff_s = 0  # The need for the plan that failed has passed.

    def _end_attempt(self) -> None:
        if self._attempt and self._attempt.job:
            self._attempt.job.stop()
        self._attempt = None

    def _outage(self) -> Outage:
        """Return what is out of service. With every cache dead there is nothing to plan around."""
        drained = self.drained()
        out = self.dead_caches() | drained
        caches = out if len(out) < len(self._caches) else drained
        return Outage(self._forwarding.survey().dead, frozenset(caches))

    def _reason(self, outage: Outage, now: Now) -> Reason | None:
        """Return why a new plan is needed, if one is."""
        state = self._store.state
        if not (latest := state.target or state.current):
            return state.request or Reason.START
        known = latest.outage(self._topology)
        if outage.links - known.links or outage.caches - known.caches - self.drained():
            return Reason.FAULT
        if state.request or outage != known:
            return state.request or Reason.RECOVERY
        due = now.wall_s >= latest.made_at_s + self._inventory.scenario.planning.period_s
        wanted = self._inventory.periodic and not state.paused
        return Reason.PERIOD if due and wanted and self._stage is Phase.READY else None

    def _run_planner(self, outage: Outage, now: Now) -> PlannerJob:
        state, now_s = self._store.state, now.monotonic_s
        out_for_s = {site: now_s - since_s for site, since_s in self._out_since_s.items()}
        measured = demand_by_site(self._inventory.scenario, self._caches)
        told = with_real_sizes(forecast(self._inventory, measured, out_for_s), self._store.inputs)
        outage = outage._replace(caches=outage.caches | self._inventory.without_cache)
        previous = (
            self._store.plans[state.current.number].plan if state.current else self._store.holdings
        )
        limit_s = self._inventory.planner_limit_s
        return self._start_planner(degraded(told, outage), state.planner, previous, now_s, limit_s)

    # PREPARING, WAITING and INSTALLING

    def _approach(self, current: PlanRecord | None, target: PlanRecord) -> Phase:
        # Caches fetch on demand what a plan could not wait for.
        urgent = _CANNOT_WAIT_FOR_NIGHT if self._inventory.fill.window else {Reason.FAULT}
        prepare = current is not None and target.reason not in urgent
        self._order(current, target if prepare else None, release=False)
        if prepare and not self._is_filled(target, preparing=True):
            return Phase.PREPARING
        can_install = self._forwarding.can_install(urgent=target.reason is Reason.FAULT)
        return Phase.INSTALLING if can_install else Phase.WAITING

    # FILLING, RELEASING and READY

    def _complete(self, current: PlanRecord | None) -> Phase:
        if current and not self._working(current):
            self._order(current, None, release=False)
            return Phase.WAITING
        try:
            filled = current is not None and self._is_filled(current)
        except RunError as error:
            self._order(current, None, release=False)
            self._error = str(error)
            self._journal.error(self._error)
            return Phase.FAILED
        self._order(current, None, release=filled)
        if not current:
            return Phase.IDLE
        if not filled:
            return Phase.FILLING
        if not all(cache.released for cache in self._working(current)):
            return Phase.RELEASING
        if current != self._announced:
            self._announced = current
            self._journal.event(f"plan {current.number} is complete")
            for cache in self._working(current):
                for problem in cache.status["problems"][:3]:
                    self._journal.error(f"cache {cache.name}: {problem}")
        return Phase.READY

    # The caches' part in a plan

    def _order(
        self, current: PlanRecord | None, upcoming: PlanRecord | None, *, release: bool
    ) -> None:
        for cache in self._servers:
            plans = [
                self._store.plans[record.number].plan
                if record and cache.site not in self._left_out(record)
                else None
                for record in (current, upcoming)
            ]
            cache.order(Orders(plans[0], plans[1], release and plans[0] is not None))

    def _is_filled(self, record: PlanRecord, *, preparing: bool = False) -> bool:
        plan, caches = self._store.plans[record.number].plan, self._working(record)
        # A cache that follows no plan gets no viewers, so its failure need not hold up the others.
        idle = {cache.name for cache in caches if preparing and not cache.status.get("in_force")}
        answers = [(cache.name, cache.progress(plan)) for cache in caches]
        if len(idle) < len(caches):
            answers = [
                (name, progress)
                for name, progress in answers
                if not (name in idle and progress and progress["state"] == FillState.FAILED)
            ]
        self.progress = [progress for _, progress in answers if progress]
        for name, progress in answers:
            if progress and progress["state"] == FillState.FAILED:
                raise RunError(f"cache {name}: {fill_failure(progress)}")
        return all(progress and progress["state"] == FillState.READY for _, progress in answers)

    def _working(self, record: PlanRecord) -> list[CacheClient]:
        out, dead = self._left_out(record), self.dead_servers()
        return [each for each in self._servers if each.name not in dead and each.site not in out]

    def _left_out(self, record: PlanRecord) -> frozenset[int]:
        """Return the sites that a plan does without. Their caches keep what they have."""
        known = self._left_out_of.get(record.number)
        if not known or known[0] != record:
            outage = record.outage(self._topology)
            known = record, outage.caches | cut_off(without_links(self._topology, outage.links))
            self._left_out_of = {**dict([*self._left_out_of.items()][-2:]), record.number: known}
        return known[1]
