"""The inventory's keys as they are written, and the types of their values."""

import re
from enum import StrEnum
from ipaddress import IPv4Address, IPv4Network
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, IPvAnyAddress

from telcocdn.errors import InputError, unknown
from telcocdn.formats.io.schema import Block, Name, PositiveRate, PositiveTime, Time
from telcocdn.formats.site_plan import ServerUrl
from telcocdn.model.variation import DAY_S

ALL_LABELS = range(1, 4095)


class Mode(StrEnum):
    """The value of `forwarding`: how much of the network is the controller's."""

    NONE = "none"
    OVERLAY = "overlay"
    FABRIC = "fabric"


def _mode(value: Any) -> Mode:
    try:
        return Mode(str(value).strip().lower())
    except ValueError:
        raise unknown("mode", str(value), map(str, Mode)) from None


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


def _labels(value: Any) -> tuple[int, int]:
    if found := re.fullmatch(r"\s*([0-9]{1,4})\s*(?:[-–]\s*([0-9]{1,4})\s*)?", str(value)):
        first, last = int(found[1]), int(found[2] or found[1])
        if first <= last and first in ALL_LABELS and last in ALL_LABELS:
            return first, last
    raise InputError(
        f"{value!r:.40} is not a range of VLAN ids from 1 to 4094; write it like 3900-3999"
    )


def _manifests(given: object) -> object:
    paths = given if isinstance(given, list) else [given]
    for path in (each for each in paths if isinstance(each, str)):
        if not path.startswith("/") or "{video}" not in path:
            raise InputError(f"{path!r:.60} is not a path like /{{video}}/manifest.mpd")
    return paths


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else [] if value is None else value


Mac = Annotated[
    str, Field(pattern=r"^[0-9a-fA-F]{2}(:[0-9a-fA-F]{2}){5}$"), AfterValidator(str.lower)
]
SwitchPort = Annotated[int, Field(ge=1, le=0xFFFFFF00)]
_TableId = Annotated[int, Field(ge=0, le=254)]


class Gateway(Block):
    """The hosts' default gateway: a virtual router that the switches of a fabric emulate."""

    ip: IPv4Address
    mac: Mac


class Fill(Block):
    """Limits on prefetching: the maximum rate, and the time of day at which it may run."""

    rate: PositiveRate | None = None
    window: Annotated[tuple[float, float], BeforeValidator(_window)] | None = None


class Steering(Block):
    """The steering service's URL, and how long players may use one of its answers."""

    url: ServerUrl
    ttl: Time = Field(default=10, ge=1, le=DAY_S)


class Viewers(Block):
    """A prefix of viewer addresses, and the port and next hop by which a fabric reaches it."""

    prefix: IPv4Network
    mac: Mac
    """Of the host or router that reaches the prefix."""
    port: SwitchPort


class ServerEntry(Block):
    """A cache or the origin server. Its `url` and its `ip` with `http_port` imply each other."""

    url: ServerUrl | None = None
    ip: IPvAnyAddress | None = None
    http_port: int | None = Field(default=None, ge=1, le=65535)
    mac: Mac | None = None
    port: SwitchPort | None = None
    control_url: ServerUrl | None = None
    viewer_url: ServerUrl | None = None
    name: Name | None = None
    weight: float = Field(default=1, ge=1e-6, le=1e18)


class NodeEntry(Block):
    """The equipment of one site or of the origin: its switch, its servers and its viewers."""

    dpid: Annotated[int, BeforeValidator(_datapath_id), Field(ge=0, lt=2**64)] | None = None
    ports: dict[Name, SwitchPort] | None = None
    caches: list[ServerEntry] = []
    server: ServerEntry | None = None
    viewers: Annotated[list[Any], BeforeValidator(_listed)] = []
    """Each is a prefix, or the keys of `Viewers`."""


class Document(Block):
    """The top level of an inventory of any version."""

    version: int
    scenario: str
    forwarding: Annotated[Mode, BeforeValidator(_mode)] | None = None
    planner: Name = "joint"
    planner_limit: PositiveTime = 900
    periodic: bool = True
    demand_is_known: bool = False
    fill: Fill = Fill()
    steering: Steering | None = None
    manifests: Annotated[list[str], BeforeValidator(_manifests)] | None = None
    prefixes: str | None = None
    sites: dict[Name, NodeEntry | None]

    routing: Literal["shortest", "ecmp"] = "shortest"

    labels: Annotated[tuple[int, int], BeforeValidator(_labels)] | None = None
    table: _TableId = 0
    priority: int = Field(default=20, ge=1, le=65535)
    fallback_table: _TableId | None = None
    rule_lifetime: Time = Field(default=20, ge=4, le=3600)

    gateway: Gateway | None = None
    origin: NodeEntry | None = None
