"""Flow and group tables as plain values."""

import hashlib
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

CONTROLLER_PORT, NORMAL_PORT, IN_PORT = 0xFFFFFFFD, 0xFFFFFFFA, 0xFFFFFFF8
IPV4, IPV6, LLDP, TCP = 0x0800, 0x86DD, 0x88CC, 6
UNLABELLED, LABELLED = 0, 0x1000

# Flows and groups outside these ranges belong to other applications, and are left alone.
COOKIE_MARK, COOKIE_MASK = 0x7CD0 << 48, 0xFFF0 << 48
GROUP_IDS = range(0x7C000000, 0x7D000000)

Match = tuple[tuple[str, int | str], ...]
"""OpenFlow field names and values."""


class Action(NamedTuple):
    """An OpenFlow action."""

    kind: str
    """One of output, group, resubmit, push_label and pop_label, or a field to set."""
    value: int | str = 0


class Role(IntEnum):
    """The purpose of a flow, which its cookie carries."""

    BASE = 0
    """ARP, LLDP and the default paths."""
    TRANSIT = 1
    """Carries labelled packets along a path."""
    ENTRY = 2
    """Puts a server's responses on their planned paths."""
    EXTRA = 3
    """Answers ARP while no controller runs. A switch may refuse it."""


class Flow(NamedTuple):
    """A flow entry. `hops_left` orders its installation along its path."""

    role: Role
    priority: int
    match: Match
    actions: tuple[Action, ...]
    hops_left: int = 0
    table: int = 0
    lifetime_s: int = 0
    """Its hard time-out, or 0 if it has none."""

    @property
    def cookie(self) -> int:
        """Names the flow by its content, so that a switch's cookies say what it holds."""
        content = repr((self.priority, self.match, [tuple(action) for action in self.actions]))
        if self.table or self.lifetime_s:
            content += f"{self.table} {self.lifetime_s}"
        digest = hashlib.blake2b(content.encode(), digest_size=6).digest()
        return COOKIE_MARK | self.role << 48 | int.from_bytes(digest)


def role_of(cookie: int) -> int:
    return cookie >> 48 & 0xF


class Bucket(NamedTuple):
    """A group's bucket: an output port that it watches, and any VLAN label to push.

    A group whose buckets have weights is a select group. Any other is a fast-failover group.
    """

    weight: int
    port: int
    label: int | None = None
    onward: Action | None = None
    """What to do in place of output to the port. If that is a group, the group is watched."""

    @property
    def actions(self) -> tuple[Action, ...]:
        output = self.onward or Action("output", self.port)
        return (output,) if self.label is None else (Action("push_label", self.label), output)

    @property
    def watched_group(self) -> int | None:
        return int(self.onward.value) if self.onward and self.onward.kind == "group" else None


def is_select(buckets: tuple[Bucket, ...]) -> bool:
    return any(bucket.weight for bucket in buckets)


@dataclass
class Table:
    """The flows and groups that one switch should hold."""

    flows: list[Flow] = field(default_factory=list)
    groups: dict[int, tuple[Bucket, ...]] = field(default_factory=dict)


class Installed(NamedTuple):
    """The cookies and groups of ours that a switch says it holds."""

    cookies: set[int]
    groups: dict[int, tuple[Bucket, ...]]

    @classmethod
    def of(cls, table: Table) -> "Installed":
        return cls({flow.cookie for flow in table.flows}, dict(table.groups))


class Capabilities(NamedTuple):
    """The optional OpenFlow features that a switch supports."""

    groups: int = len(GROUP_IDS)
    """How many weighted select groups the switch can hold."""
    watches: bool = True
    answers_arp: bool = True
    fails_over: bool = True
    """Whether it has fast-failover groups that can hand packets to its own forwarding."""
