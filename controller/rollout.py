"""Putting a plan in force: run the planner, install the paths, then tell the caches."""

import logging
import threading
import time
from typing import Any

import requests

from controller.fabric import Fabric
from controller.planning import plan_in_process
from controller.rules import compile_rules
from controller.site_plans import control_url, site_plan
from telcocdn.errors import RunError, TelcoCDNError
from telcocdn.formats.site_plan import CONTROL_PATH
from telcocdn.model.plan import Plan
from telcocdn.planners import check_planners

_POLL_S = 0.25
_CACHE_PATIENCE_S = 30.0

log = logging.getLogger(__name__)


class Rollout:
    def __init__(self, fabric: Fabric, token: str) -> None:
        self.state = "idle"
        """Then `planning`, `waiting` for switches, `installing`, `filling`, `ready` or `failed`."""
        self.plan: Plan | None = None
        """The plan whose paths are in force."""
        self.caches: dict[str, dict[str, Any]] = {}
        """What each cache last said of its fill."""
        self._fabric, self._inventory, self._token = fabric, fabric.inventory, token
        self._busy = threading.Lock()

    def start(self, planner: str) -> bool:
        """Begin in the background, unless a rollout is under way."""
        check_planners(self._inventory.scenario, planner)
        if not self._busy.acquire(blocking=False):
            return False
        self.caches = {}
        self._enter("planning")
        threading.Thread(target=self._run, args=(planner,), daemon=True).start()
        return True

    def _enter(self, state: str) -> None:
        log.info("rollout: %s", state)
        self.state = state

    def _run(self, planner: str) -> None:
        outcome = "failed"
        try:
            self._roll_out(plan_in_process(self._inventory.scenario, planner))
            outcome = "ready"
        except TelcoCDNError as error:
            self._fabric.report(str(error))
        finally:
            self._enter(outcome)
            self._busy.release()

    def _roll_out(self, plan: Plan) -> None:
        self._enter("waiting")
        while self._fabric.missing():
            time.sleep(_POLL_S)
        self._enter("installing")
        self._fabric.install(compile_rules(self._inventory, plan.routes))
        self.plan = plan
        self._enter("filling")
        loaded: set[int] = set()

        def load(site: int) -> None:
            try:
                self._load(plan, site)
                loaded.add(site)
            except RunError as error:
                self._fabric.report(str(error))

        # A thread pool would keep the process alive until the last cache had filled.
        sites = range(len(self._inventory.scenario.topology.sites))
        threads = [threading.Thread(target=load, args=(site,), daemon=True) for site in sites]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        if len(loaded) < len(sites):
            raise RunError(f"only {len(loaded)} of {len(sites)} caches took the plan")

    def _load(self, plan: Plan, site: int) -> None:
        part = site_plan(self._inventory, plan, site)
        with requests.Session() as http:
            http.trust_env = False  # A proxy must not see the token.
            http.headers["Authorization"] = f"Bearer {self._token}"
            body = part.model_dump_json(by_alias=True).encode()
            status = self._call(http, site, "PUT", "plan", body)
            while status["state"] == "filling":
                time.sleep(_POLL_S)
                status = self.caches[part.site] = self._call(http, site, "GET", "status")
        problems = [f"cache {part.site}: {problem}" for problem in status["problems"]]
        if status["state"] != "ready":
            raise RunError(problems[0] if problems else f"cache {part.site} lost its plan")
        for problem in problems:
            self._fabric.report(problem)

    def _call(
        self, http: requests.Session, site: int, method: str, route: str, body: bytes | None = None
    ) -> dict[str, Any]:
        url = f"{control_url(self._inventory, site)}{CONTROL_PATH}/{route}"
        name = self._inventory.scenario.topology.names[site]
        deadline = time.monotonic() + _CACHE_PATIENCE_S
        while True:
            try:
                response = http.request(
                    method, url, data=body, timeout=_CACHE_PATIENCE_S, allow_redirects=False
                )
                if response.status_code not in (200, 202):
                    raise RunError(f"cache {name} refused: {response.text[:500].strip()}")
                answer: dict[str, Any] = response.json()
                return answer
            except requests.RequestException as error:
                if time.monotonic() > deadline:
                    raise RunError(f"cache {name} at {url}: {type(error).__name__}") from None
                time.sleep(_POLL_S)
