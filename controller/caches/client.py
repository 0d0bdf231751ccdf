"""The controller's client for one cache server: health checks, plans, purges and demand."""

import json
import math
import threading
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from typing import Any, NamedTuple
from urllib.parse import urlencode

from controller.caches.connection import Connection, Credentials
from controller.caches.site_plans import Parts
from controller.clock import Clock
from controller.journal import BackgroundTask, Journal
from telcocdn.errors import RunError
from telcocdn.formats.http.measured_demand import MeasuredDemand
from telcocdn.formats.inventory.equipment import CacheEntry
from telcocdn.formats.site_plan import FillState
from telcocdn.model.plan import Plan

_IDLE_S, _BUSY_S = 1.0, 0.2
_POLLS_TO_CHANGE = 3
_POLL_TIMEOUT_S = 3.0
_PATIENCE_S = 2.0
"""How long the polls wait for orders that are under way."""
_RETRY_S = _RECONNECT_S = 10.0
_READINGS = 10


class Orders(NamedTuple):
    """What the rollout wants of a cache: the plans that it should have, and whether to release."""

    current: Plan | None = None
    upcoming: Plan | None = None
    release: bool = False


class Reading(NamedTuple):
    """A cache's status at one monotonic time."""

    time_s: float
    status: dict[str, Any]


def fill_failure(progress: Mapping[str, Any]) -> str:
    """Say why a fill has failed. Its problems begin with any remarks on single videos."""
    problems = progress.get("problems") or ["it gives no cause"]
    return "; ".join(dict.fromkeys([problems[0], problems[-1]]))


class CacheClient:
    """The client that polls one cache and keeps it on the ordered plans.

    Three failed polls in a row make the cache dead, and three answers make it healthy again.
    Orders have a thread and a connection of their own, so that a slow one holds up no poll.
    """

    def __init__(
        self,
        entry: CacheEntry,
        site: int,
        site_name: str,
        parts: Parts,
        journal: Journal,
        clock: Clock,
        changed: Callable[[], None],
    ) -> None:
        self.entry, self.name, self.site, self.site_name = entry, entry.label, site, site_name
        self.healthy: bool | None = None
        """None until the first verdict."""
        self.silence: str | None = None
        """Why the last poll that failed did so."""
        self.silent_at_s = self.answered_at_s = -math.inf
        self.refusal: str | None = None
        """Why it does not take its orders, if it answers and does not."""
        self.status: dict[str, Any] = {}
        self.readings: deque[Reading] = deque(maxlen=_READINGS)
        self.demand = MeasuredDemand()
        self._parts, self._journal = parts, journal
        self._clock, self._changed = clock, changed
        self.task = BackgroundTask(self.step, journal)
        self._orders = Orders()
        self._sent: dict[Plan, str] = {}
        """The plans of the last orders, each with the id of this cache's part."""
        lines = (Connection(entry.control_url, site_name) for _ in range(3))
        self._polls, self._commands, self._questions = lines
        self._errand = threading.Thread()
        self._contrary_polls, self._retry_at_s = 0, 0.0
        self._reconnect_at_s = 0.0
        self._demand_due = False
        self.purged: set[str] = set()
        self._purges: Mapping[str, tuple[str | None, str]] = {}
        self._offered: set[str] = set()
        """The purges that were tried since it was last silent, whether or not it confirmed them."""

    def lead(self, credentials: Credentials, before: "CacheClient | None" = None) -> None:
        """Begin to give orders. `before` is the same server's client from before a reload."""
        self._polls.authorize(credentials)
        self._commands.authorize(credentials)
        self._questions.authorize(credentials)
        if before:
            self.demand, self.answered_at_s = before.demand, before.answered_at_s
        if before and before.entry.control_url == self.entry.control_url:
            self.healthy, self.silence, self.status = before.healthy, before.silence, before.status
            self.silent_at_s, self.purged = before.silent_at_s, before.purged
            self.readings.extend([*before.readings])

    def stop(self) -> None:
        """Give no more orders. One that is on its way is put right by the next client's poll."""
        self.task.stop(wait=False)
        self._orders, self._purges = Orders(), {}
        self._polls.close()
        self._commands.close()

    def order(self, orders: Orders) -> None:
        if orders != self._orders:
            self._orders = orders
            self.task.wake()

    def purge(self, manifests: Mapping[str, tuple[str | None, str]]) -> None:
        """Set each purge's tenant and manifest, by id. An id moves to `purged` once confirmed."""
        if manifests != self._purges:
            self._purges = manifests
            self.task.wake()

    def ask(self, route: str) -> dict[str, Any]:
        """Ask a question for the API, which must not ask two at once."""
        with closing(self._questions):
            return self._questions.call("GET", route, _POLL_TIMEOUT_S)

    def ask_demand(self) -> None:
        self._demand_due = True
        self.task.wake()

    @property
    def owes_demand(self) -> bool:
        return self._demand_due and self.healthy is not False

    def progress(self, plan: Plan) -> dict[str, Any] | None:
        """Return how far the cache is with a plan, if it has it."""
        status, wanted = self.status, self._sent.get(plan)
        return next((p for p in (status, status.get("next")) if p and p["id"] == wanted), None)

    @property
    def is_opening(self) -> bool:
        return self.status.get("store_state") == "opening"

    @property
    def released(self) -> bool:
        return not (self.status.get("next") or self.status.get("lingering_bytes"))

    def step(self) -> float:
        """Check the cache's health, send what it lacks, and return how long to rest."""
        is_free = not self._errand.is_alive()
        if (now_s := self._clock.now().monotonic_s) >= self._reconnect_at_s:
            # Only a new connection shows a certificate that has expired or been replaced.
            self._reconnect_at_s = now_s + _RECONNECT_S
            self._polls.close()
        try:
            status = self._polls.call("GET", "status", _POLL_TIMEOUT_S)
        except RunError as error:
            self.silence, self.silent_at_s = str(error), self._clock.now().monotonic_s
            self._offered = set()
            self._update_health(False, f"cache {self.name} is out of service: {error}")
            return _IDLE_S if self.healthy is False else _BUSY_S
        if is_free or self._errand.is_alive():  # Or else an order's answer may be the newer.
            self.status = status
        self.answered_at_s = now_s = self._clock.now().monotonic_s
        if not self.readings or now_s >= self.readings[-1].time_s + _IDLE_S:
            self.readings.append(Reading(now_s, status))
        if is_free:
            self._errand = threading.Thread(target=self._journal.guard, args=[self._give_orders])
            self._errand.daemon = True
            self._errand.start()
            self._errand.join(_PATIENCE_S)
        # A cache that returns gets no viewers before it has heard of the purges that it missed.
        if self.healthy or self._purges.keys() <= self._offered | self.purged:
            self._update_health(True, f"cache {self.name} is healthy")
        self._changed()
        states = self.status["state"], (self.status["next"] or {}).get("state")
        is_busy = FillState.FILLING in states or not self.healthy or self._errand.is_alive()
        return _BUSY_S if is_busy else _IDLE_S

    def _give_orders(self) -> None:
        try:
            self._deliver_purges()
            if self._demand_due:
                with suppress(RunError, ValueError):  # Its last answer is the best guess.
                    answer = self._commands.call("GET", "demand")
                    self.demand = MeasuredDemand.model_validate(answer)
                self._demand_due = False
            self._instruct(self._clock.now().monotonic_s)
            self.refusal = None
        except RunError as error:
            self.refusal = str(error)
            self._journal.error(f"cache {self.name}: {error}")
        finally:
            self._commands.close()

    def _deliver_purges(self) -> None:
        purges = self._purges
        self.purged, self._offered = self.purged & purges.keys(), self._offered & purges.keys()
        for each in purges.keys() - self.purged:
            tenant, manifest = purges[each]
            body = json.dumps({"manifest": manifest}).encode()
            # Older caches skip the query, and would refuse a key in the body.
            route = f"purge?{urlencode({'tenant': tenant})}" if tenant else "purge"
            was_opening = self.is_opening
            try:
                if not was_opening:
                    self._commands.call("POST", route, body=body)
                elif each in self._offered:
                    continue
                else:
                    # It takes effect at once, but may be confirmed only when the store is open.
                    self._commands.call("POST", route, _PATIENCE_S, body)
                self.purged = self.purged | {each}
            except RunError as error:
                if not (was_opening or self.is_opening):
                    self._journal.error(f"cache {self.name}: {error}")
                    self._offered = set(purges)
                    return
            self._offered = self._offered | {each}

    def _update_health(self, answered: bool, verdict: str) -> None:
        self._contrary_polls = 0 if answered == self.healthy else self._contrary_polls + 1
        if self._contrary_polls >= _POLLS_TO_CHANGE or (answered and self.healthy is None):
            if self.healthy is not None or not answered:
                self._journal.event(verdict)
            self.healthy, self._contrary_polls = answered, 0
            self._changed()

    def _instruct(self, now_s: float) -> None:
        orders = self._orders
        plans = filter(None, (orders.current, orders.upcoming))
        parts = {plan: self._parts.of(plan, self.site, self.entry) for plan in plans}
        if orders != self._orders:
            return  # They were replaced or withdrawn while the parts were built.
        try:
            for plan, part in parts.items():
                in_force = plan is orders.current
                progress = self.status if in_force else self.status["next"] or {}
                # A new plan can have the id of one that the cache has failed to prepare.
                is_new = plan not in self._sent
                # Sending the plan in force again would cancel the next, which may be the cure.
                is_due = is_new or (in_force and not orders.upcoming and now_s > self._retry_at_s)
                if progress.get("id") != part.id or (
                    progress["state"] == FillState.FAILED and is_due
                ):
                    self._retry_at_s = now_s + _RETRY_S
                    route = "plan" if in_force else "next"
                    self.status = self._commands.call("PUT", route, body=part.body)
        finally:
            self._sent = {plan: part.id for plan, part in parts.items()}
        if orders.release and not self.released and self.status["state"] == FillState.READY:
            self.status = self._commands.call("POST", "release")
