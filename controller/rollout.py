"""Taking the network to the plan that the state aims for, one safe step after another.

Each call looks at what caches and switches have, so a new controller picks up at any step.
"""

from collections.abc import Callable, Sequence
from typing import Any

from controller.caches import CacheAgent, Orders
from controller.fabric import Fabric
from controller.state import Memory, Record
from telcocdn.errors import RunError
from telcocdn.model.outage import cut_off, without_links

_CANNOT_WAIT_FOR_NIGHT = {"a fault", "a recovery", "a drain", "a rollback"}


class Rollout:
    def __init__(self, fabric: Fabric, agents: Sequence[CacheAgent], memory: Memory) -> None:
        self.phase = "idle"
        """Or `preparing`, `waiting`, `installing`, `filling`, `releasing`, `ready` or `failed`."""
        self.progress: list[dict[str, Any]] = []
        self._fabric, self._agents, self._memory = fabric, agents, memory
        self._topology, self._journal = fabric.inventory.scenario.topology, fabric.journal
        self._left_out: dict[int, tuple[Record, frozenset[int]]] = {}
        self._announced: Record | None = None

    def left_out(self, record: Record) -> frozenset[int]:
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
        current, target = self._memory.state.current, self._memory.state.target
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
        self.phase, routes = "installing", self._memory.plans[target.number].plan.routes
        return lambda: self._fabric.install(routes)

    def _settle(self, current: Record | None) -> None:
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
        elif not all(agent.released for agent in self._working(current)):
            self.phase = "releasing"
        else:
            if current != self._announced:
                self._announce(current)
            self.phase = "ready"

    def _announce(self, current: Record) -> None:
        self._announced = current
        self._journal.event(f"plan {current.number} is complete")
        for agent in self._working(current):
            for problem in agent.status["problems"][:3]:
                self._journal.error(f"cache {agent.name}: {problem}")

    def _order(self, current: Record | None, upcoming: Record | None, *, release: bool) -> None:
        for site, agent in enumerate(self._agents):
            plans = [
                self._memory.plans[record.number].plan
                if record and site not in self.left_out(record)
                else None
                for record in (current, upcoming)
            ]
            agent.order(Orders(plans[0], plans[1], release and plans[0] is not None))

    def _working(self, record: Record) -> list[CacheAgent]:
        out = self.left_out(record)
        return [
            a for site, a in enumerate(self._agents) if a.healthy is not False and site not in out
        ]

    def _done(self, record: Record) -> bool:
        plan = self._memory.plans[record.number].plan
        answers = [(agent.name, agent.progress(plan)) for agent in self._working(record)]
        self.progress = [progress for _, progress in answers if progress]
        for name, progress in answers:
            if progress and progress["state"] == "failed":
                raise RunError(f"cache {name}: {progress['problems'][0]}")
        return all(progress and progress["state"] == "ready" for _, progress in answers)
