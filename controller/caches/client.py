"""The controller's client for one cache: health checks, plans, purges and measured demand."""

import hashlib
import json
import math
import ssl
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import quote

import requests
from requests.adapters import HTTPAdapter

from controller.caches.site_plans import site_plan
from controller.clock import Clock
from controller.journal import BackgroundTask, Journal
from telcocdn.errors import RunError
from telcocdn.formats.http.measured_demand import MeasuredDemand
from telcocdn.formats.inventory import Inventory
from telcocdn.formats.site_plan import (
    CONTROL_PATH,
    GENERATION_HEADER,
    SITE_HEADER,
    FillState,
    without_password,
)
from telcocdn.model.plan import Plan
from telcocdn.tls import client_context, connection_failure

_IDLE_S, _BUSY_S = 1.0, 0.2
_POLLS_TO_CHANGE = 3
_POLL_TIMEOUT_S, _TIMEOUT_S = 3.0, 30.0
_RETRY_S = _RECONNECT_S = 10.0
_READINGS = 10


class Orders(NamedTuple):
    """What the rollout wants of a cache: the plans that it should have, and whether to release."""

    current: Plan | None = None
    upcoming: Plan | None = None
    release: bool = False


class _Part(NamedTuple):
    plan: Plan
    id: str
    body: bytes


class Reading(NamedTuple):
    """A cache's status at one monotonic time."""

    time_s: float
    status: dict[str, Any]


class Credentials(NamedTuple):
    """What the controller shows to caches, and whose certificates it accepts from them."""

    token: str
    generation: int | None = None
    """The leader's number, which every later leader's exceeds."""
    tls: ssl.SSLContext | None = None


class _Https(HTTPAdapter):
    """An adapter that trusts what one context does, and not the files that requests would add."""

    def __init__(self, context: ssl.SSLContext | None) -> None:
        super().__init__()
        self._context = context or client_context(None)

    def build_connection_pool_key_attributes(
        self, request: Any, verify: Any, cert: Any = None
    ) -> Any:
        host, _ = super().build_connection_pool_key_attributes(request, verify, cert)
        return host, {"ssl_context": self._context}

    def cert_verify(self, conn: Any, url: Any, verify: Any, cert: Any) -> None:
        pass


class CacheClient:
    """The client that polls one cache and keeps it on the ordered plans.

    Three failed polls in a row make the cache dead, and three answers make it healthy again.
    """

    def __init__(
        self,
        inventory: Inventory,
        site: int,
        journal: Journal,
        clock: Clock,
        changed: Callable[[], None],
    ) -> None:
        self.name = inventory.scenario.topology.names[site]
        self.healthy: bool | None = None
        """None until the first verdict."""
        self.silence: str | None = None
        """Why the last poll that failed did so."""
        self.silent_at_s = -math.inf
        self.refusal: str | None = None
        """Why it does not take its orders, if it answers and does not."""
        self.status: dict[str, Any] = {}
        self.readings: deque[Reading] = deque(maxlen=_READINGS)
        self.demand = MeasuredDemand()
        self._url = inventory.caches[site].control_url
        self._inventory, self._site, self._journal = inventory, site, journal
        self._clock, self._changed = clock, changed
        self.task = BackgroundTask(self.step, journal)
        self._orders, self._parts = Orders(), list[_Part]()
        self._headers: dict[str, str] = {}
        self._http = requests.Session()
        self._http.trust_env = False  # A proxy must not see the token.
        self._contrary_polls, self._retry_at_s = 0, 0.0
        self._reconnect_at_s = 0.0
        self._demand_due = False
        self.purged: set[str] = set()
        self._purges: Mapping[str, str] = {}

    def lead(self, credentials: Credentials, before: "CacheClient | None" = None) -> None:
        """Begin to give orders. `before` is the same site's client from before a reload."""
        token, generation, tls = credentials
        self._headers = {"Authorization": f"Bearer {token}", SITE_HEADER: quote(self.name, "")}
        if generation is not None:
            self._headers[GENERATION_HEADER] = str(generation)
        if self._url.lower().startswith("https:"):
            self._http.mount("https://", _Https(tls))
        if before:
            self.demand = before.demand
        if before and before._url == self._url:
            self.healthy, self.silence, self.status = before.healthy, before.silence, before.status
            self.silent_at_s = before.silent_at_s
            self.readings.extend([*before.readings])

    def stop(self) -> None:
        """Give no more orders. One that is on its way is put right by the next client's poll."""
        self.task.stop(wait=False)
        self._orders = Orders()
        self._http.close()

    def order(self, orders: Orders) -> None:
        if orders != self._orders:
            self._orders = orders
            self.task.wake()

    def purge(self, manifests: Mapping[str, str]) -> None:
        """Set the manifests to purge, by id. An id moves to `purged` when the cache confirms."""
        if manifests != self._purges:
            self._purges = manifests
            self.task.wake()

    def ask_demand(self) -> None:
        self._demand_due = True
        self.task.wake()

    @property
    def owes_demand(self) -> bool:
        return self._demand_due and self.healthy is not False

    def progress(self, plan: Plan) -> dict[str, Any] | None:
        """Return how far the cache is with a plan, if it has it."""
        status, ids = self.status, [part.id for part in self._parts if part.plan is plan]
        return next((p for p in (status, status.get("next")) if p and p["id"] in ids), None)

    @property
    def released(self) -> bool:
        return not (self.status.get("next") or self.status.get("lingering_bytes"))

    def step(self) -> float:
        """Check the cache's health, send what it lacks, and return how long to rest."""
        if (now_s := self._clock.now().monotonic_s) >= self._reconnect_at_s:
            # Only a new connection shows a certificate that has expired or been replaced.
            self._reconnect_at_s = now_s + _RECONNECT_S
            self._http.close()
        try:
            self.status = self._call("GET", "status", _POLL_TIMEOUT_S)
        except RunError as error:
            self.silence, self.silent_at_s = str(error), self._clock.now().monotonic_s
            self._update_health(False, f"cache {self.name} is out of service: {error}")
            return _IDLE_S if self.healthy is False else _BUSY_S
        self._deliver_purges()
        self._update_health(True, f"cache {self.name} is healthy")
        now_s = self._clock.now().monotonic_s
        if not self.readings or now_s >= self.readings[-1].time_s + _IDLE_S:
            self.readings.append(Reading(now_s, self.status))
        if self._demand_due:
            with suppress(RunError, ValueError):  # Its last answer is the best guess.
                self.demand = MeasuredDemand.model_validate(self._call("GET", "demand"))
            self._demand_due = False
        try:
            self._instruct(self._orders, now_s)
            self.refusal = None
        except RunError as error:
            self.refusal = str(error)
            self._journal.error(f"cache {self.name}: {error}")
        self._changed()
        states = self.status["state"], (self.status["next"] or {}).get("state")
        return _BUSY_S if FillState.FILLING in states or not self.healthy else _IDLE_S

    def _deliver_purges(self) -> None:
        purges = self._purges
        self.purged = self.purged & purges.keys()
        for each in purges.keys() - self.purged:
            try:
                self._call("POST", "purge", body=json.dumps({"manifest": purges[each]}).encode())
            except RunError as error:
                self._journal.error(f"cache {self.name}: {error}")
                return
            self.purged = self.purged | {each}

    def _update_health(self, answered: bool, verdict: str) -> None:
        self._contrary_polls = 0 if answered == self.healthy else self._contrary_polls + 1
        if self._contrary_polls >= _POLLS_TO_CHANGE or (answered and self.healthy is None):
            if self.healthy is not None or not answered:
                self._journal.event(verdict)
            self.healthy, self._contrary_polls = answered, 0
            self._changed()

    def _instruct(self, orders: Orders, now_s: float) -> None:
        parts = [self._part(plan) for plan in (orders.current, orders.upcoming) if plan]
        try:
            for part in parts:
                in_force = part.plan is orders.current
                progress = self.status if in_force else self.status["next"] or {}
                # A new plan can have the id of one that the cache has failed to prepare.
                is_new = not any(part is each for each in self._parts)
                is_due = is_new or (in_force and now_s > self._retry_at_s)
                if progress.get("id") != part.id or (
                    progress["state"] == FillState.FAILED and is_due
                ):
                    self._retry_at_s = now_s + _RETRY_S
                    self.status = self._call("PUT", "plan" if in_force else "next", body=part.body)
        finally:
            self._parts = parts
        if orders.release and not self.released and self.status["state"] == FillState.READY:
            self.status = self._call("POST", "release")

    def _part(self, plan: Plan) -> _Part:
        """Return the site plan. Its id is a hash, so any controller can tell if a cache has it."""
        for part in self._parts:
            if part.plan is plan:
                return part
        made = site_plan(self._inventory, plan, self._site)
        made.id = hashlib.sha256(made.model_dump_json().encode()).hexdigest()[:16]
        return _Part(plan, made.id, made.model_dump_json(by_alias=True).encode())

    def _call(
        self, method: str, route: str, timeout_s: float = _TIMEOUT_S, body: bytes | None = None
    ) -> dict[str, Any]:
        url = f"{self._url}{CONTROL_PATH}/{route}"
        shown = without_password(url)
        options: dict[str, Any] = {"timeout": timeout_s, "allow_redirects": False}
        try:
            response = self._http.request(method, url, data=body, headers=self._headers, **options)
            if response.status_code not in (200, 202):
                cause = response.text[:300].strip()
                if "unknown key" in cause:
                    cause = f"upgrade this cache, which says: {cause.splitlines()[0]}"
                raise RunError(f"{shown} refused: {cause}")
            answer = response.json()
        except requests.JSONDecodeError:
            answer = None
        except requests.RequestException as error:
            raise RunError(f"{shown}: {connection_failure(error)}") from None
        if not isinstance(answer, dict) or (route != "demand" and "in_force" not in answer):
            raise RunError(f"{shown} is not a telcocdn cache")
        return answer
