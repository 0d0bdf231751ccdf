"""From what a switch holds to what it should hold, in an order that breaks no path. It is pure."""

from typing import NamedTuple

from controller.tables import Bucket, Flow, Installed, Role, Table, role_of


class SetGroup(NamedTuple):
    group_id: int
    buckets: tuple[Bucket, ...]
    exists: bool


class RemoveGroup(NamedTuple):
    group_id: int


class RemoveFlow(NamedTuple):
    cookie: int


Change = Flow | SetGroup | RemoveGroup | RemoveFlow


class Phases(NamedTuple):
    """Every switch must confirm one phase before any starts the next."""

    paths: list[Change]
    groups: list[Change]
    entries: list[Change]
    old_entries: list[Change]
    leftovers: list[Change]


def plan_changes(installed: Installed, wanted: Table) -> Phases:
    cookies = {flow.cookie: flow for flow in wanted.flows}
    new = [flow for cookie, flow in cookies.items() if cookie not in installed.cookies]
    old = sorted(installed.cookies - set(cookies))
    return Phases(
        paths=[flow for flow in new if flow.role != Role.ENTRY],
        groups=[
            SetGroup(group_id, buckets, group_id in installed.groups)
            for group_id, buckets in wanted.groups.items()
            if installed.groups.get(group_id) != buckets
        ],
        entries=[flow for flow in new if flow.role == Role.ENTRY],
        old_entries=[RemoveFlow(cookie) for cookie in old if role_of(cookie) == Role.ENTRY],
        leftovers=[
            *(RemoveFlow(cookie) for cookie in old if role_of(cookie) != Role.ENTRY),
            *map(RemoveGroup, sorted(set(installed.groups) - set(wanted.groups))),
        ],
    )
