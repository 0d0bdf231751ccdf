"""From what a switch holds to what it should hold, in an order that breaks no path. It is pure."""

from collections import defaultdict
from enum import IntEnum
from typing import NamedTuple

from controller.rules.tables import Bucket, Flow, Installed, Role, Table, role_of


class SetGroup(NamedTuple):
    group_id: int
    buckets: tuple[Bucket, ...]
    exists: bool


class RemoveGroup(NamedTuple):
    group_id: int


class RemoveFlow(NamedTuple):
    cookie: int


Change = Flow | SetGroup | RemoveGroup | RemoveFlow


class Phase(IntEnum):
    DEFAULTS = 0
    PATHS = 1
    GROUPS = 2
    ENTRIES = 3
    OLD_ENTRIES = 4
    LEFTOVERS = 5
    EXTRAS = 6


class Step(NamedTuple):
    """Every switch must confirm one step before any starts the next.

    Paths change from their ends backwards, so that a changed switch forwards only to changed ones.
    """

    phase: Phase
    hops_left: int = 0


_PHASES = {
    Role.BASE: Phase.DEFAULTS,
    Role.TRANSIT: Phase.PATHS,
    Role.ENTRY: Phase.ENTRIES,
    Role.EXTRA: Phase.EXTRAS,
}


def plan_changes(installed: Installed, wanted: Table) -> dict[Step, list[Change]]:
    cookies = {flow.cookie: flow for flow in wanted.flows}
    steps: defaultdict[Step, list[Change]] = defaultdict(list)
    for cookie, flow in cookies.items():
        if cookie not in installed.cookies:
            steps[Step(_PHASES[flow.role], flow.hops_left)].append(flow)
    for group_id, buckets in wanted.groups.items():
        if installed.groups.get(group_id) != buckets:
            change = SetGroup(group_id, buckets, group_id in installed.groups)
            steps[Step(Phase.GROUPS)].append(change)
    for cookie in sorted(installed.cookies - set(cookies)):
        phase = Phase.OLD_ENTRIES if role_of(cookie) == Role.ENTRY else Phase.LEFTOVERS
        steps[Step(phase)].append(RemoveFlow(cookie))
    for group_id in sorted(set(installed.groups) - set(wanted.groups)):
        steps[Step(Phase.LEFTOVERS)].append(RemoveGroup(group_id))
    return dict(steps)
