"""The controller's persistent state, from which the next controller resumes."""

import json
import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from controller.journal import Journal
from controller.state.backend import Backend
from telcocdn.errors import InputError, RunError, at
from telcocdn.formats.inventory import Inventory
from telcocdn.formats.io.documents import parse_json
from telcocdn.formats.io.schema import Block, BlockT, check_version, validate
from telcocdn.formats.plan import read_holdings, read_plan
from telcocdn.model.outage import Outage
from telcocdn.model.plan import Plan
from telcocdn.model.topology import Ends, Topology

STATE_VERSION = INPUTS_VERSION = 1

_STATE, _INPUTS = "state.json", "inputs.json"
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
    tenant: str | None = Field(default=None, exclude_if=lambda name: name is None)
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


class Resources(Block):
    """The size of a cache's store, and its cores for transcoding."""

    storage_bytes: float = Field(ge=0)
    cores: float = Field(ge=0)


class Inputs(Block):
    """The content of inputs.json: what plans are made from, apart from demand and outages."""

    version: int = INPUTS_VERSION
    scenario: str
    """A hash of the scenario, and of what the inventory adds to it."""
    caches: dict[str, Resources] = {}
    """By site, what plans can use, where that differs from the scenario."""
    servers: dict[str, Resources] = Field(default={}, exclude_if=lambda value: not value)
    """By label, what each server of a site with several last reported."""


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

    def __init__(self, backend: Backend, inventory: Inventory, journal: Journal) -> None:
        self._backend, self._journal = backend, journal
        self.failure: str | None = None
        """Why the last write failed, if it did."""
        self.holdings: Plan | None = None
        """The copies of a plan in force that no longer fits, for the next plan to start from."""
        self._unfit: set[str] = set()
        fresh = State(planner=inventory.planner, configured_planner=inventory.planner)
        self.state = self._read(_STATE, "controller state", STATE_VERSION, State) or fresh
        self.inputs = self._read(_INPUTS, "record of inputs", INPUTS_VERSION, Inputs)
        self._fit(inventory, {r.number: backend.get(r.blob) or b"" for r in self.state.records()})

    def _read(self, name: str, kind: str, version: int, schema: type[BlockT]) -> BlockT | None:
        if (data := self._backend.get(name)) is None:
            return None
        with at(f"{self._backend}: {name}"):
            check_version(document := _document(data), kind, version)
            return validate(schema, document)

    def adopt(self, inventory: Inventory) -> None:
        """Read the plans again for a new inventory. This needs no back end, and cannot fail."""
        self._fit(inventory, {number: made.document for number, made in self.plans.items()})

    def _fit(self, inventory: Inventory, documents: dict[int, bytes]) -> None:
        """Keep the plans that can still be carried out, and forget the others."""
        self._topology, self.holdings = inventory.scenario.topology, None
        plans: dict[int, PlanResult] = {}
        for slot in _SLOTS:
            if not (record := getattr(self.state, slot)):
                continue
            data = documents[record.number]
            try:
                if record.number not in plans:
                    plans[record.number] = PlanResult(_fitted(_document(data), inventory), data)
                continue
            except InputError as error:
                unused = f"{record.blob} is unused: {str(error).splitlines()[0]}"
            self.state = self.state.model_copy(update={slot: None})
            try:
                held, _ = read_holdings(_document(data), inventory.scenario)
            except InputError:
                self._journal.error(unused)  # It is damaged, and is left for someone to look at.
            else:
                self._journal.event(f"the inventory has changed, and {unused}")
                self._unfit.add(record.blob)
                self.holdings = held if slot == "current" else self.holdings
        self.plans: dict[int, PlanResult] = plans

    def set_inputs(self, inputs: Inputs) -> None:
        self._put(_INPUTS, inputs.model_dump_json(indent=1).encode())
        self.inputs = inputs

    def retry(self) -> None:
        """Find out whether a back end that has failed works again."""
        if self.failure:
            with suppress(RunError):
                self._put(_STATE, self.state.model_dump_json(indent=1).encode())

    def _put(self, name: str, data: bytes) -> None:
        try:
            self._backend.put(name, data)
        except RunError as error:
            self.failure = str(error)
            raise
        self.failure = None

    def _remove(self, blob: str) -> None:
        with suppress(RunError, OSError):
            self._backend.remove(blob)

    def change(self, **fields: Any) -> None:
        old, new = self.state, self.state.model_copy(update=fields)
        if new != old:
            self._put(_STATE, new.model_dump_json(indent=1).encode())
            self.state = new
            kept = {record.number for record in new.records()}
            for record in (each for each in old.records() if each.number not in kept):
                self.plans.pop(record.number, None)
                self._remove(record.blob)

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
        self._put(record.blob, made.document)
        self.plans[record.number] = made
        self.change(target=record, plans_made=record.number, request=None)
        while self._unfit:
            self._remove(self._unfit.pop())
        return record


def _fitted(document: dict[str, Any], inventory: Inventory) -> Plan:
    """Read a plan. It kept the limits of the demand and the caches that it was made for."""
    scenario, names = inventory.scenario, inventory.scenario.topology.names
    roomy = tuple(replace(site, storage_bytes=math.inf) for site in scenario.topology.sites)
    idle = np.zeros(scenario.demand_bps.shape)
    # The end of a channel is no reason to give up the plan for all else.
    if isinstance(trees := document.get("channels"), dict):
        kept = {each.name: trees[each.name] for each in scenario.channels if each.name in trees}
        document = document | {"channels": kept}
    plan = read_plan(
        document,
        replace(scenario, topology=replace(scenario.topology, sites=roomy), demand_bps=idle),
    )
    for site in inventory.without_cache:
        holds = plan.lru_bytes.get(site) or any(
            site in t.room_bytes for t in plan.channels.values()
        )
        if holds or plan.stored[site].any() or site in plan.ways.transcode_at:
            raise InputError(f"it uses the cache at {names[site]}")
    return plan


def _document(data: bytes) -> dict[str, Any]:
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        raise InputError("not UTF-8 text") from None
    if not isinstance(document := parse_json(text), dict):
        raise InputError("expected keys with values")
    return document
