"""The table differ: the changes from installed to wanted rules, in an order that breaks no path."""

from collections import defaultdict
from enum import IntEnum
from typing import NamedTuple

from controller.rules.tables import Bucket, Flow, Installed, Role, Table, is_select, role_of


class SetGroup(NamedTuple):
    """A change that adds or modifies a group."""

    group_id: int
    buckets: tuple[Bucket, ...]
    exists: bool


class RemoveGroup(NamedTuple):
    """A change that deletes a group."""

    group_id: int


class RemoveFlow(NamedTuple):
    """A change that deletes the flow with this cookie."""

    cookie: int


Change = Flow | SetGroup | RemoveGroup | RemoveFlow


def describe(change: Change) -> str:
    """Name a change in the message that a switch has refused it."""
    if isinstance(change, Flow):
        match = ",".join(f"{field}={value}" for field, value in change.match)
        return f"the flow table={change.table},priority={change.priority},{match}"
    if isinstance(change, RemoveFlow):
        return f"to delete the flow with the cookie {change.cookie:#x}"
    return f"{'to delete ' * isinstance(change, RemoveGroup)}the group {change.group_id}"


class Stage(IntEnum):
    """The order of changes: what a new path needs comes before what sends traffic onto it."""

    DEFAULTS = 0
    PATHS = 1
    GROUPS = 2
    FAILOVERS = 3
    ENTRIES = 4
    OLD_ENTRIES = 5
    OLD_FAILOVERS = 6
    OLD_GROUPS = 7
    OLD_PATHS = 8
    OLD_DEFAULTS = 9
    EXTRAS = 10


OLD_ROUTES = Stage.OLD_ENTRIES, Stage.OLD_FAILOVERS, Stage.OLD_GROUPS, Stage.OLD_PATHS
DRAIN_S = 0.25
"""The pause before old groups and paths are removed, while packets are still on their way."""


class Step(NamedTuple):
    """One round of changes. Every switch must confirm it before any starts the next.

    Paths change from their ends backwards, so that a changed switch forwards only to changed ones.
    """

    stage: Stage
    hops_left: int = 0


_STAGES = {
    Role.BASE: Stage.DEFAULTS,
    Role.TRANSIT: Stage.PATHS,
    Role.ENTRY: Stage.ENTRIES,
    Role.EXTRA: Stage.EXTRAS,
}
_REMOVAL_STAGES: dict[int, Stage] = {Role.ENTRY: Stage.OLD_ENTRIES, Role.TRANSIT: Stage.OLD_PATHS}


def plan_changes(installed: Installed, wanted: Table) -> dict[Step, list[Change]]:
    """Return the changes by step. A flow with a lifetime is always added again, which renews it."""
    cookies = {flow.cookie: flow for flow in wanted.flows}
    steps: defaultdict[Step, list[Change]] = defaultdict(list)
    for cookie, flow in cookies.items():
        if flow.lifetime_s or cookie not in installed.cookies:
            steps[Step(_STAGES[flow.role], flow.hops_left)].append(flow)
    for group_id, buckets in wanted.groups.items():
        if installed.groups.get(group_id) != buckets:
            change = SetGroup(group_id, buckets, group_id in installed.groups)
            steps[Step(Stage.GROUPS if is_select(buckets) else Stage.FAILOVERS)].append(change)
    for cookie in sorted(installed.cookies - set(cookies)):
        stage = _REMOVAL_STAGES.get(role_of(cookie), Stage.OLD_DEFAULTS)
        steps[Step(stage)].append(RemoveFlow(cookie))
    for group_id in sorted(set(installed.groups) - set(wanted.groups)):
        stage = Stage.OLD_GROUPS if is_select(installed.groups[group_id]) else Stage.OLD_FAILOVERS
        steps[Step(stage)].append(RemoveGroup(group_id))
    return dict(steps)
