"""The inventory file, which maps a scenario's sites to real caches, viewers and switches."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from telcocdn.errors import InputError, at, caution
from telcocdn.formats.inventory.equipment import CacheEntry, Equipment, SwitchEntry, refuse, require
from telcocdn.formats.inventory.schema import Document, Fill, Gateway, Mode, NodeEntry, Steering
from telcocdn.formats.io.documents import read_document
from telcocdn.formats.io.schema import check_version, validate
from telcocdn.formats.scenario.loader import load_scenario
from telcocdn.formats.scenario.lookup import locate
from telcocdn.formats.viewer_prefixes import ViewerPrefixes
from telcocdn.model.catalog import Video
from telcocdn.model.scenario import Scenario
from telcocdn.model.topology import Ends, Topology

INVENTORY_VERSION = 2

_AS_BROWSERS = "/!$&'()*+,;=:@"
"""The reserved characters, which a browser sends as they are."""
_OVERLAY_KEYS = "labels", "table", "priority", "fallback_table", "rule_lifetime"
_FABRIC_KEYS = "gateway", "origin"


class Allotment(NamedTuple):
    """The part of the switches that the operator gives to an overlay."""

    labels: range
    table: int
    priority: int
    fallback_table: int | None
    """The table of the network's own forwarding, or None for the action NORMAL."""
    lifetime_s: int
    """How long a rule goes on steering video if no controller renews it."""


@dataclass(frozen=True, eq=False)
class Inventory:
    """The controller's validated configuration: a scenario, its equipment and planner settings."""

    scenario: Scenario
    forwarding: Mode
    caches: Mapping[int, tuple[CacheEntry, ...]]
    """By site, for those that have any."""
    switches: Mapping[int, SwitchEntry]
    """By node, for those that have one. In a fabric all do, the origin too."""
    prefixes: ViewerPrefixes
    gateway: Gateway | None
    """Only a fabric has one."""
    allotment: Allotment | None
    """Only an overlay has one."""
    routing: str
    """How the network's own forwarding chooses paths: `shortest` or `ecmp`."""
    manifests: tuple[str, ...]
    planner: str
    planner_limit_s: float
    periodic: bool
    fill: Fill
    steering: Steering | None
    demand_is_known: bool
    """Whether planners may count on the scenario's demand, and leave no room for surprises."""

    @property
    def without_cache(self) -> frozenset[int]:
        return frozenset(range(self.scenario.topology.origin)).difference(self.caches)

    @property
    def servers(self) -> list[CacheEntry]:
        """The caches of all sites."""
        return [cache for caches in self.caches.values() for cache in caches]

    def port(self, node: int, neighbour: int) -> int:
        return self.switches[node].ports[self.scenario.topology.names[neighbour]]

    def has_port(self, node: int, neighbour: int) -> bool:
        name = self.scenario.topology.names[neighbour]
        return node in self.switches and name in self.switches[node].ports

    def cabled_links(self) -> list[Ends]:
        """Return the links that have a port of our switches at each end."""
        topology = self.scenario.topology
        ends = [link.ends for link in topology.links + topology.ingress]
        return [(a, b) for a, b in ends if self.has_port(a, b) and self.has_port(b, a)]

    def describe_forwarding(self) -> str:
        """Say what the controller takes over."""
        if self.forwarding is Mode.FABRIC:
            return (
                "forwarding is fabric: the controller takes over all ARP and IPv4 forwarding on "
                f"{len(self.switches)} switches, ahead of routers, VLANs, spanning trees and "
                "other rules, and its rules stay when it stops. Use it only on switches that "
                "carry nothing else; `telcocdn withdraw` removes the rules"
            )
        if given := self.allotment:
            return (
                "forwarding is overlay: the controller steers only the video between caches, "
                f"with the VLAN labels {given.labels[0]}-{given.labels[-1]} in table {given.table} "
                f"at priority {given.priority}, by rules that lapse "
                f"{given.lifetime_s} s after it stops"
            )
        return "forwarding is none: the controller touches no switch, and opens no OpenFlow port"

    def manifest_path(self, video: Video) -> str:
        """Return the path of a video's first manifest, by which caches know the video."""
        return self.manifest_paths(video)[0]

    def manifest_paths(self, video: Video) -> list[str]:
        if self.manifests:
            return [
                each.replace("{video}", quote(video.name, _AS_BROWSERS)) for each in self.manifests
            ]
        return video.manifests


def is_inventory(document: Mapping[str, Any]) -> bool:
    keys = document.keys()
    return bool(keys & {"scenario", "gateway", "forwarding"}) and not keys & {"topology", "runs"}


def load_inventory(path: Path) -> Inventory:
    document = read_document(path)
    with at(path):
        block = _validated(document)
        with at("scenario"):
            scenario = load_scenario(locate(block.scenario, path.parent))
        return _resolved(block, replace(scenario, trace=None), path.parent)


def read_inventory(
    document: dict[str, Any], scenario: Scenario, folder: Path = Path()
) -> Inventory:
    """Build an inventory for a loaded scenario. The table of prefixes is looked for in `folder`."""
    return _resolved(_validated(document), scenario, folder)


def _validated(document: dict[str, Any]) -> Document:
    check_version(document, "inventory", INVENTORY_VERSION)
    block = validate(Document, document)
    if block.version == 1 and block.forwarding not in (None, Mode.FABRIC):
        raise InputError("forwarding: version 1 is always a fabric; write `version: 2`")
    if block.version > 1 and not block.forwarding:
        raise InputError(
            "forwarding: missing; write `none` for ordinary routers, `overlay` to steer video "
            "beside other traffic, or `fabric` for switches that carry nothing else"
        )
    return block


def _resolved(block: Document, scenario: Scenario, folder: Path) -> Inventory:
    mode, topology = block.forwarding or Mode.FABRIC, scenario.topology
    if mode is Mode.FABRIC:
        refuse(block, mode, "routing", *_OVERLAY_KEYS)
        require(block, mode, *_FABRIC_KEYS)
    else:
        refuse(block, mode, *_FABRIC_KEYS, *(_OVERLAY_KEYS if mode is Mode.NONE else ()))
    allotment = _allotment(block) if mode is Mode.OVERLAY else None
    equipment = Equipment(mode, topology, _entries(block, mode, topology))
    equipment.check_addresses(*([block.gateway.ip] if block.gateway else []))
    if block.prefixes is not None:
        with at("prefixes"):
            before = len(equipment.prefixes)
            equipment.prefixes.read_table(folder / block.prefixes)
        if len(equipment.prefixes) == before:
            caution(f"{folder / block.prefixes} adds no prefix")
    return Inventory(
        scenario=scenario,
        forwarding=mode,
        caches=equipment.caches,
        switches=equipment.switches,
        prefixes=equipment.prefixes,
        gateway=block.gateway,
        allotment=allotment,
        routing=block.routing,
        manifests=tuple(block.manifests or ()),
        planner=block.planner,
        planner_limit_s=block.planner_limit,
        periodic=block.periodic,
        fill=block.fill,
        steering=block.steering,
        demand_is_known=block.demand_is_known,
    )


def _entries(block: Document, mode: Mode, topology: Topology) -> dict[int, NodeEntry]:
    with at("sites"):
        entries = {topology.site(name): each or NodeEntry() for name, each in block.sites.items()}
        missing = [site.name for number, site in enumerate(topology.sites) if number not in entries]
        if missing and mode is Mode.FABRIC:
            raise InputError(f"the scenario's site {missing[0]!r} is missing; add it")
    return entries | ({topology.origin: block.origin} if block.origin else {})


def _allotment(block: Document) -> Allotment:
    if not block.labels:
        raise InputError(
            "labels: missing; `forwarding: overlay` needs VLAN ids that nothing else uses, "
            "like 3900-3999"
        )
    if block.fallback_table is not None and block.fallback_table <= block.table:
        raise InputError(f"fallback_table: must come after our own table, which is {block.table}")
    labels = range(block.labels[0], block.labels[1] + 1)
    lifetime_s = math.ceil(block.rule_lifetime)
    return Allotment(labels, block.table, block.priority, block.fallback_table, lifetime_s)
