"""Taking the network to the plan that the state aims for, one safe step after another.

Each call looks at what caches and switches have, so a new controller picks up at any step.
"""

from collections.abc import Callable, Sequence
from typing import Any

from controller.caches.client import CacheClient, Orders
from controller.openflow.fabric import Fabric
from controller.state.records import PlanRecord, StateStore
from telcocdn.errors import RunError
from telcocdn.model.outage import cut_off, without_links

_CANNOT_WAIT_FOR_NIGHT = {"a fault", "a recovery", "a drain", "a rollback"}


class Rollout:
    def __init__(self, fabric: Fabric, caches: Sequence[CacheClient], store: StateStore) -> None:
        self.phase = "idle"
        """Or `preparing`, `waiting`, `installing`, `filling`, `releasing`, `ready` or `failed`."""
        self.progress: list[dict[str, Any]] = []
        self._fabric, self._caches, self._store = fabric, caches, store
        self._topology, self._journal = fabric.inventory.scenario.topology, fabric.journal
        self._left_out: dict[int, tuple[PlanRecord, frozenset[int]]] = {}
        self._announced: PlanRecord | None = None

    def left_out(self, record: PlanRecord) -> frozenset[int]:
        """Return the sites that a plan does without. Their caches keep what they have."""
        known = self._left_out.get(record.number)
        if not known or known[0] != record:
            outage = record.outage(self._topology)
            known = record, outage.caches | cut_off(without_links(self._topology, outage.links))
            self._left_out = {**dict([*self._left_out.items()][-2:]), record.number: known}
        return known[1]

    def advance(self) -> Callable[[], None] | None:
        """Order the caches. If the switches' turn has come, return the slow work of changing them.

        Raises RunError if a cache cannot prepare the target.
        """
        current, target = self._store.state.current, self._store.state.target
        if not target:
            self._settle(current)
            return None
        # Caches fetch on demand what a plan could not wait for.
        hurried = _CANNOT_WAIT_FOR_NIGHT if self._fabric.inventory.fill.window else {"a fault"}
        prepare = current is not None and target.reason not in hurried
        self._order(current, target if prepare else None, release=False)
        if prepare and not self._done(target):
            self.phase = "preparing"
            return None
        apart = cut_off(without_links(self._topology, self._fabric.dead_links))
        missing = set(self._fabric.missing()) - apart
        if missing and not (target.reason == "a fault" and self._fabric.ready()):
            self.phase = "waiting"
            return None
        self.phase, routes = "installing", self._store.plans[target.number].plan.routes
        return lambda: self._fabric.install(routes)

    def _settle(self, current: PlanRecord | None) -> None:
        try:
            done = current is not None and self._done(current)
        except RunError as error:
            self._order(current, None, release=False)
            self._journal.error(str(error))
            self.phase = "failed"
            return
        self._order(current, None, release=done)
        if not current:
            self.phase = "idle"
        elif not done:
            self.phase = "filling"
        elif not all(cache.released for cache in self._working(current)):
            self.phase = "releasing"
        else:
            if current != self._announced:
                self._announce(current)
            self.phase = "ready"

    def _announce(self, current: PlanRecord) -> None:
        self._announced = current
        self._journal.event(f"plan {current.number} is complete")
        for cache in self._working(current):
            for problem in cache.status["problems"][:3]:
                self._journal.error(f"cache {cache.name}: {problem}")

    def _order(
        self, current: PlanRecord | None, upcoming: PlanRecord | None, *, release: bool
    ) -> None:
        for site, cache in enumerate(self._caches):
            plans = [
                self._store.plans[record.number].plan
                if record and site not in self.left_out(record)
                else None
                for record in (current, upcoming)
            ]
            cache.order(Orders(plans[0], plans[1], release and plans[0] is not None))

    def _working(self, record: PlanRecord) -> list[CacheClient]:
        out = self.left_out(record)
        return [
            a for site, a in enumerate(self._caches) if a.healthy is not False and site not in out
        ]

    def _done(self, record: PlanRecord) -> bool:
        plan = self._store.plans[record.number].plan
        answers = [(cache.name, cache.progress(plan)) for cache in self._working(record)]
        self.progress = [progress for _, progress in answers if progress]
        for name, progress in answers:
            if progress and progress["state"] == "failed":
                raise RunError(f"cache {name}: {progress['problems'][0]}")
        return all(progress and progress["state"] == "ready" for _, progress in answers)
