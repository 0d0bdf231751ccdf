"""The raw graph that every network reader produces, before missing values are filled in."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from telcocdn.errors import InputError, at
from telcocdn.formats.io.numbers import Numbers
from telcocdn.formats.scenario.topology import MAX_SITES
from telcocdn.model.topology import LIGHT_IN_FIBRE_M_PER_S, MAX_METRIC
from telcocdn.model.units import RATE, TIME, Dimension

MAX_EDGES = 200_000
MAX_TOKENS = 3_000_000

_LABELS = "label", "name"
_LATITUDES, _LONGITUDES = ("latitude", "lat"), ("longitude", "lon", "lng", "long")
_CAPACITIES = "linkspeedraw", "capacity", "bandwidth", "bw", "speed"
_DELAYS = "delay", "latency"
_WITH_UNIT = re.compile(r"([a-z]+)[\s_(\[]+([^\s_()\[\]]+)[)\]]?", re.IGNORECASE)

_SPEED = re.compile(
    r"(?:(\d{1,2})\s?[x*]\s?)?(?<![\d.,])(\d{1,6}(?:\.\d{1,6})?)\s*([kKmMgGtT])"
    r"(?:bits?(?:/s)?|bps|b/s|b?E|igE|(?<=[A-Z]))(?![A-Za-z])"
)
_PORT_SPEED = re.compile(r"\d{1,6}(?:\.\d{1,6})?[MGT]E?")
_CARRIER = re.compile(r"(?:(\d{1,2})\s?[x*]\s?|\b)(OC|STM|DS|T|E)-?(\d{1,3})c?\b")
_CARRIER_BPS = {"T1": 1.544e6, "E1": 2.048e6, "E3": 34.368e6, "T3": 44.736e6}
_LEVEL_BPS = {"OC": 51.84e6, "STM": 155.52e6}


class Node(NamedTuple):
    """A node as a network file describes it: label, coordinates and role."""

    label: str = ""
    place: tuple[float, float] | None = None
    """Latitude and longitude."""
    junction: bool = False
    external: bool = False


class Edge(NamedTuple):
    """A link as a network file describes it. Capacity, delay and metric may be missing."""

    a: str
    b: str
    capacity_bps: float | None = None
    delay_s: float | None = None
    metric: int | None = None


class Note(NamedTuple):
    """An assumption of the importer, to be told unless the user replaces what was assumed."""

    text: str
    about: str = ""
    """What was assumed: `sites`, `links`, or one key of links, as in `links.capacity`."""
    links: frozenset[tuple[int, int]] | None = None
    """The links whose key was assumed, by their ends. None stands for all."""
    otherwise: str = ""
    """What is left to tell once that key is replaced."""


@dataclass
class Graph:
    """The nodes and links read from a network file, with notes for the user."""

    units: dict[str, str]
    """The units of numbers that have none, under the keys `capacity` and `delay`."""
    directed: bool | None = False
    """None if the format does not say."""
    nodes: dict[str, Node] = field(default_factory=dict)
    edges: list[Edge] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    from_labels: int = 0
    """The edges whose speed was read from a description."""

    def add_node(self, key: str, node: Node) -> None:
        if key in self.nodes:
            raise InputError(f"the node {key!r:.60} appears twice; give each its own id")
        check_size(nodes=len(self.nodes) + 1)
        self.nodes[key] = node

    def add_edge(self, edge: Edge) -> None:
        check_size(links=len(self.edges) + 1)
        self.edges.append(edge)

    def add_ends(self, *ends: str) -> None:
        """Add a link's endpoints as nodes, for formats that have no list of nodes."""
        for end in ends:
            if end not in self.nodes:
                self.add_node(end, Node(end))

    def take_units(self, attributes: Mapping[str, Any]) -> None:
        """Read default units from the graph's attributes, where FNSS puts them."""
        for name in "capacity", "delay":
            self.units.setdefault(name, _text(_folded(attributes), f"{name}_unit"))

    def describe_node(self, key: object, attributes: Mapping[str, Any]) -> None:
        given = _folded(attributes)
        with at(f"node {_id(key, 'id'):.60}"):
            north, east = _text(given, *_LATITUDES), _text(given, *_LONGITUDES)
            place = (coordinate(north), coordinate(east)) if north and east else None
        if place is None and isinstance(pos := given.get("pos"), list) and len(pos) == 2:
            with suppress(InputError):
                place = coordinate(str(pos[1])), coordinate(str(pos[0]))
        junction = _flag(given, "hyperedge") is True or "waypoint" in _text(given, "type").lower()
        node = Node(_text(given, *_LABELS), place, junction, _flag(given, "internal") is False)
        self.add_node(_id(key, "id"), node)

    def describe_edge(self, a: object, b: object, attributes: Mapping[str, Any]) -> None:
        ends, given = (_id(a, "source"), _id(b, "target")), _folded(attributes)
        with at(f"link {ends[0]:.60} to {ends[1]:.60}"):
            capacity = self._amount(attributes, _CAPACITIES, RATE, "capacity")
            delay = self._amount(attributes, _DELAYS, TIME, "delay")
        if not capacity:
            stated = f"{_text(given, 'linkspeed')} {_text(given, 'linkspeedunits')}"
            texts = stated, *(_text(given, key) for key in ("linklabel", "label", "linktype"))
            capacity = next(filter(None, map(speed_in, texts)), None)
            self.from_labels += bool(capacity)
        if delay is None and "ecmp_fwd" in given:  # Only topohub's `dist` is known to be in km.
            with suppress(InputError):
                delay = abs(coordinate(_text(given, "dist"))) * 1e3 / LIGHT_IN_FIBRE_M_PER_S
        self.add_edge(Edge(*ends, capacity, delay))

    def _amount(
        self, attributes: Mapping[str, Any], names: tuple[str, ...], kind: Dimension, what: str
    ) -> float | None:
        for key, value in attributes.items():
            name, unit = key.strip().lower(), self.units.get(what, "")
            if (found := _WITH_UNIT.fullmatch(key.strip()[:60])) and kind.resembles(found[2]):
                name, unit = found[1].lower(), found[2]
            if name in names and (text := _scalar(value)):
                if kind is RATE and _PORT_SPEED.fullmatch(text):
                    return speed_in(text)
                with at(key):
                    numbers = Numbers(decimal_comma=False)
                    number, own = numbers.split(text)
                    numbers.check()
                    if number and not (unit := own or ("bps" if name == "linkspeedraw" else unit)):
                        example = kind.example.split()[1]
                        raise InputError(f"{text} needs a unit; set {what}_unit, as to {example}")
                    return number and kind.scaled(number, unit)
        return None


def check_size(*, nodes: int = 0, links: int = 0) -> None:
    if nodes > MAX_SITES:
        raise InputError(f"has more nodes than the limit of {MAX_SITES:,}")
    if links > MAX_EDGES:
        raise InputError(f"has more links than the limit of {MAX_EDGES:,}")


def data_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield the lines that are neither empty nor comments, with their numbers."""
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if line and line[0] != "#":
            yield number, line


def metric_in(cell: str) -> int | None:
    found = re.fullmatch(r"([0-9]{1,8})(?:[.,]00?)?", cell)
    return int(found[1]) if found and 1 <= int(found[1]) <= MAX_METRIC else None


def speed_in(label: str) -> float | None:
    """Read a label such as `< 155 Mbps`, `1-2.5 Gb/s` or `2 x STM-4`. The last speed counts."""
    label = label[:200].replace("×", "x")
    if "+" in label and all(parts := [speed_in(part) or 0 for part in label.split("+")]):
        return sum(parts)
    if several := re.fullmatch(r"(.+?)\s?[x*]\s?(\d{1,2})", label.strip()):
        return (each := speed_in(several[1])) and each * int(several[2])
    if found := _SPEED.findall(label):
        times, number, prefix = found[-1]
        return int(times or 1) * RATE.parse(f"{number} {prefix}bps")
    for times, kind, level in reversed(_CARRIER.findall(label)):
        fixed = _CARRIER_BPS.get(kind.replace("DS", "T") + level, 0)
        if bps := _LEVEL_BPS.get(kind, 0) * int(level) or fixed:
            return int(times or 1) * bps
    return None


def coordinate(text: str) -> float:
    with suppress(ValueError):
        if math.isfinite(value := float(text.replace(",", "."))):
            return value
    raise InputError(f"the coordinate {text!r:.40} is not a number of degrees")


def _folded(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {key.strip().lower(): value for key, value in attributes.items()}


def _scalar(value: object) -> str:
    text = "" if isinstance(value, list | dict) else str(value).strip()
    return "" if text in ("None", "nan", "NAN", "NaN") else text


def _text(given: Mapping[str, Any], *names: str) -> str:
    return next(filter(None, (_scalar(given.get(name)) for name in names)), "")


def _flag(given: Mapping[str, Any], name: str) -> bool | None:
    text = _text(given, name).lower().removesuffix(".0")
    return {"1": True, "true": True, "0": False, "false": False}.get(text)


def _id(value: object, name: str) -> str:
    if value is None or not (text := str(value).strip()):
        raise InputError(f"a {'node' if name == 'id' else 'link'} has no {name}")
    return text
