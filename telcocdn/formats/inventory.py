"""The inventory file, which maps a scenario's sites to real switches, ports and addresses."""

import re
from dataclasses import dataclass, replace
from ipaddress import IPv4Address, IPv4Network
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import quote

from pydantic import AfterValidator, BeforeValidator, Field

from telcocdn.errors import InputError, at, unknown
from telcocdn.formats.io.documents import read_document
from telcocdn.formats.io.schema import (
    Block,
    Name,
    PositiveRate,
    PositiveTime,
    Time,
    check_unique,
    check_version,
    validate,
)
from telcocdn.formats.scenario.loader import load_scenario
from telcocdn.formats.scenario.lookup import locate
from telcocdn.formats.site_plan import ServerUrl
from telcocdn.model.catalog import Video
from telcocdn.model.scenario import Scenario
from telcocdn.model.topology import Topology
from telcocdn.model.variation import DAY_S

INVENTORY_VERSION = 1


def _datapath_id(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    text = value.strip().lower()
    # Switches print sixteen hexadecimal digits with no prefix.
    if len(text) != 16 and len(text) > 1 and text[0] == "0" and text[1] != "x":
        raise InputError(f"{value!r:.40} could be decimal or hexadecimal; write it like 0x1a")
    try:
        return int(text, 16 if len(text) == 16 or text.startswith("0x") else 10)
    except ValueError:
        raise InputError(f"{value!r:.40} is not a datapath id; write it like 0x1a") from None


def _window(value: Any) -> tuple[float, float]:
    time = r"\s*([01]?[0-9]|2[0-4]):([0-5][0-9])\s*"
    if found := re.fullmatch(f"{time}[-–]{time}", str(value)):
        start_s, end_s = (int(found[at]) * 3600 + int(found[at + 1]) * 60 for at in (1, 3))
        if max(start_s, end_s) <= DAY_S and (end_s - start_s) % DAY_S:
            return start_s, end_s
    raise InputError(f"{value!r:.40} is not a part of the day; write it like 01:00-06:30")


Mac = Annotated[
    str, Field(pattern=r"^[0-9a-fA-F]{2}(:[0-9a-fA-F]{2}){5}$"), AfterValidator(str.lower)
]
SwitchPort = Annotated[int, Field(ge=1, le=0xFFFFFF00)]


class Gateway(Block):
    """The hosts' default gateway: a virtual router that the switches emulate."""

    ip: IPv4Address
    mac: Mac

    @property
    def mac_bytes(self) -> bytes:
        return bytes.fromhex(self.mac.replace(":", ""))


class Fill(Block):
    """Limits on prefetching: the maximum rate, and the time of day at which it may run."""

    rate: PositiveRate | None = None
    window: Annotated[tuple[float, float], BeforeValidator(_window)] | None = None


class Steering(Block):
    """The steering service's URL, and how long players may use one of its answers."""

    url: ServerUrl
    ttl: Time = Field(default=10, ge=1, le=DAY_S)


class Server(Block):
    """A cache or the origin server: its addresses, URLs and switch port."""

    ip: IPv4Address
    mac: Mac
    port: SwitchPort
    http_port: int = Field(default=8080, ge=1, le=65535)
    control_url: ServerUrl | None = None
    viewer_url: ServerUrl | None = None

    @property
    def url(self) -> str:
        return f"http://{self.ip}:{self.http_port}"

    @property
    def for_viewers(self) -> str:
        return self.viewer_url or self.url


class Viewers(Block):
    """A prefix of viewer addresses, and the switch port and next hop that reach it."""

    prefix: IPv4Network
    mac: Mac
    """Of the host or router that reaches the prefix."""
    port: SwitchPort


class Node(Block):
    """The equipment of one site or of the origin: its switch, its server and its viewers."""

    dpid: Annotated[int, BeforeValidator(_datapath_id), Field(ge=0, lt=2**64)]
    ports: dict[Name, SwitchPort]
    """By the neighbour at the other end."""
    server: Server
    viewers: list[Viewers] = []

    @property
    def access_ports(self) -> set[int]:
        return {self.server.port, *(viewers.port for viewers in self.viewers)}


class _Inventory(Block):
    version: int
    scenario: str
    planner: Name = "joint"
    planner_limit: PositiveTime = 900
    periodic: bool = True
    demand_is_known: bool = False
    fill: Fill = Fill()
    steering: Steering | None = None
    manifests: str | None = Field(default=None, pattern=r"^/.*\{video\}")
    gateway: Gateway
    sites: dict[Name, Node]
    origin: Node


@dataclass(frozen=True)
class Inventory:
    """The controller's validated configuration: a scenario, its equipment and planner settings."""

    scenario: Scenario
    nodes: tuple[Node, ...]
    """In the order of the topology's nodes: the sites, then the origin."""
    gateway: Gateway
    manifests: str | None
    planner: str
    planner_limit_s: float
    periodic: bool
    fill: Fill
    steering: Steering | None
    demand_is_known: bool = False
    """Whether planners may count on the scenario's demand, and leave no room for surprises."""

    def port(self, node: int, neighbour: int) -> int:
        return self.nodes[node].ports[self.scenario.topology.names[neighbour]]

    def manifest_path(self, video: Video) -> str:
        if video.manifest and not self.manifests:
            return video.manifest
        return (self.manifests or "/{video}/manifest.mpd").replace("{video}", quote(video.name))


def load_inventory(path: Path) -> Inventory:
    document = read_document(path)
    with at(path):
        check_version(document, "inventory", INVENTORY_VERSION)
        name = validate(_Inventory, document).scenario
        with at("scenario"):
            scenario = load_scenario(locate(name, path.parent))
        return read_inventory(document, replace(scenario, trace=None))


def read_inventory(document: dict[str, Any], scenario: Scenario) -> Inventory:
    block, topology = validate(_Inventory, document), scenario.topology
    with at("sites"):
        for name in block.sites:
            topology.site(name)
        if missing := [site.name for site in topology.sites if site.name not in block.sites]:
            raise InputError(f"the scenario's site {missing[0]!r} is missing; add it")
    nodes = (*(block.sites[site.name] for site in topology.sites), block.origin)
    for number, node in enumerate(nodes):
        with at("origin" if number == topology.origin else f"sites.{topology.names[number]}"):
            _check_ports(topology, number, node)
    check_unique("datapath id", [hex(node.dpid) for node in nodes])
    check_unique("address", [str(block.gateway.ip), *(str(node.server.ip) for node in nodes)])
    prefixes = [viewers.prefix for node in nodes for viewers in node.viewers]
    prefixes += [IPv4Network(node.server.ip) for node in nodes]
    check_unique("prefix", [str(prefix) for prefix in prefixes])
    settings = block.planner, block.planner_limit, block.periodic, block.fill, block.steering
    return Inventory(
        scenario, nodes, block.gateway, block.manifests, *settings, block.demand_is_known
    )


def _check_ports(topology: Topology, number: int, node: Node) -> None:
    ends = [(link.a, link.b) for link in topology.links + topology.ingress]
    neighbours = [topology.names[b if a == number else a] for a, b in ends if number in (a, b)]
    with at("ports"):
        for name in node.ports:
            if name not in neighbours:
                raise unknown("neighbour", name, neighbours)
        if missing := [name for name in neighbours if name not in node.ports]:
            raise InputError(f"the port to {missing[0]!r} is missing; add it")
    check_unique("port", [str(port) for port in (*node.ports.values(), *node.access_ports)])
