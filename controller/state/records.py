"""The controller's persistent state, from which the next controller resumes."""

import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from controller.journal import Journal
from controller.state.backend import Backend
from telcocdn.errors import InputError, RunError, at
from telcocdn.formats.io.documents import parse_json
from telcocdn.formats.io.schema import Block, check_version, validate
from telcocdn.formats.plan import read_plan
from telcocdn.model.outage import Outage
from telcocdn.model.plan import Plan
from telcocdn.model.scenario import Scenario
from telcocdn.model.topology import Ends, Topology

STATE_VERSION = 1

_STATE = "state.json"
_SLOTS = "current", "previous", "target"

_Link = tuple[str, str]


class Reason(StrEnum):
    """Why a plan is made. The values are stored in the state, served by the API and logged."""

    START = "the start"
    PERIOD = "the period"
    REQUEST = "a request"
    FAULT = "a fault"
    RECOVERY = "a recovery"
    DRAIN = "a drain"
    ROLLBACK = "a rollback"
    NEW_INVENTORY = "a new inventory"


class PlanResult(NamedTuple):
    """A planner's result: the plan, and its file."""

    plan: Plan
    document: bytes
    """The plan's file."""


class PlanRecord(Block):
    """A stored plan's number and reason, and the outage that it was made for.

    It holds names and not numbers, which keeps it valid when the inventory changes.
    """

    number: int
    planner: str
    reason: Reason
    made_at_s: float
    dead_links: list[_Link]
    caches_out: list[str]

    @property
    def blob(self) -> str:
        return f"plan-{self.number}.json"

    def outage(self, topology: Topology) -> Outage:
        caches = frozenset(site_numbers(topology, self.caches_out))
        return Outage(frozenset(link_ends(topology, self.dead_links)), caches)


class PendingPurge(Block):
    """A purge that some caches have yet to confirm."""

    id: str
    manifest: str
    sites: list[str]
    """Those that have yet to confirm it."""


class State(Block):
    """The content of state.json."""

    version: int = STATE_VERSION
    planner: str
    configured_planner: str
    """What the inventory said. If that changes, it takes the place of `planner`."""
    request: Reason | None = None
    """Why a new plan is wanted."""
    paused: bool = False
    drained: list[str] = []
    plans_made: int = 0
    current: PlanRecord | None = None
    previous: PlanRecord | None = None
    target: PlanRecord | None = None
    """The plan that is being rolled out."""
    verified_links: list[_Link] = []
    dead_links: list[_Link] = []
    purges: list[PendingPurge] = []

    def records(self) -> list[PlanRecord]:
        return [record for slot in _SLOTS if (record := getattr(self, slot))]


def link_names(topology: Topology, links: Iterable[Ends]) -> list[_Link]:
    return [(topology.names[a], topology.names[b]) for a, b in sorted(links)]


def link_ends(topology: Topology, names: Iterable[_Link]) -> list[Ends]:
    """Leave out the links that the topology no longer has."""
    found = []
    for a, b in names:
        with suppress(InputError):
            found.append(topology.link_between(a, b).ends)
    return found


def site_numbers(topology: Topology, names: list[str]) -> list[int]:
    return [number for number, site in enumerate(topology.sites) if site.name in names]


def outage_fields(topology: Topology, outage: Outage) -> dict[str, Any]:
    caches = [topology.names[site] for site in sorted(outage.caches)]
    return {"dead_links": link_names(topology, outage.links), "caches_out": caches}


class StateStore:
    """The state and its plans. A change takes effect once the back end has stored it.

    It is not thread-safe: the control loop's lock guards changes.
    """

    def __init__(
        self, backend: Backend, scenario: Scenario, planner: str, journal: Journal
    ) -> None:
        self.plans: dict[int, PlanResult] = {}
        self._backend, self._topology = backend, scenario.topology
        self.state = State(planner=planner, configured_planner=planner)
        if (data := backend.get(_STATE)) is not None:
            with at(f"{backend}: {_STATE}"):
                document = _document(data)
                check_version(document, "controller state", STATE_VERSION)
                self.state = validate(State, document)
        # A plan keeps the limits at the demand that it was made for, which is not remembered.
        idle = replace(scenario, demand_bps=np.zeros(scenario.demand_bps.shape))
        for slot in _SLOTS:
            if record := getattr(self.state, slot):
                try:
                    data = backend.get(record.blob) or b""
                    self.plans[record.number] = PlanResult(read_plan(_document(data), idle), data)
                except InputError as error:
                    cause = str(error).splitlines()[0]
                    journal.error(
                        f"{record.blob} does not fit the scenario, and is unused: {cause}"
                    )
                    setattr(self.state, slot, None)
        if self.state.configured_planner != planner:
            self.change(planner=planner, configured_planner=planner, request=Reason.NEW_INVENTORY)

    def change(self, **fields: Any) -> None:
        old, new = self.state, self.state.model_copy(update=fields)
        if new != old:
            self._backend.put(_STATE, new.model_dump_json(indent=1).encode())
            self.state = new
            kept = {record.number for record in new.records()}
            for record in (each for each in old.records() if each.number not in kept):
                self.plans.pop(record.number, None)
                with suppress(RunError, OSError):
                    self._backend.remove(record.blob)

    def set_target(
        self, made: PlanResult, reason: Reason, outage: Outage, made_at_s: float
    ) -> PlanRecord:
        """Store a new plan as the one to roll out."""
        record = PlanRecord(
            number=self.state.plans_made + 1,
            planner=made.plan.planner,
            reason=reason,
            made_at_s=made_at_s,
            **outage_fields(self._topology, outage),
        )
        self._backend.put(record.blob, made.document)
        self.plans[record.number] = made
        self.change(target=record, plans_made=record.number, request=None)
        return record


def _document(data: bytes) -> dict[str, Any]:
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        raise InputError("not UTF-8 text") from None
    if not isinstance(document := parse_json(text), dict):
        raise InputError("expected keys with values")
    return document
