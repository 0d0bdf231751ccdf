"""Conversion of a raw imported graph into a valid `topology` block."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from statistics import median_low
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from telcocdn.errors import InputError, unknown
from telcocdn.formats.io.schema import plain_name
from telcocdn.formats.networks.graph import Edge, Graph, Node, Note
from telcocdn.model.arrays import Floats
from telcocdn.model.delivery import ORIGIN
from telcocdn.model.topology import Ends, Site, fibre_delay_s
from telcocdn.model.units import RATE, TIME

_UNSTATED = {"storage": "1 TB", "cores": 4, "ingress_delay": "20 ms"}
_USUAL_BPS, _USUAL_DELAY_S, _SHORTEST_DELAY_S = 10e9, 2e-3, 1e-4
_SITES_PER_INGRESS, _MOST_INGRESS = 5, 3
_CAPACITY = "links.capacity"


class _Link(NamedTuple):
    capacity_bps: float
    delay_s: float | None
    metric: int | None = None


class Repair:
    """A clean-up of an imported graph, which records each assumption.

    It makes names unique, merges parallel links, connects isolated parts, fills in missing
    capacities, delays and coordinates, and chooses ingress sites.
    """

    def __init__(self, graph: Graph, missing_bps: float | None) -> None:
        if not graph.nodes:
            raise InputError("has no nodes")
        self._notes = list(graph.notes)
        self._nodes = list(graph.nodes.values())
        self._names = list(self._unique_names(graph.nodes))
        self._transit = self._find_transit()
        known = [edge.capacity_bps for edge in graph.edges if edge.capacity_bps]
        self._usual_bps = missing_bps or (median_low(known) if known else _USUAL_BPS)
        self._note(
            "Links with a speed only in their label", graph.from_labels, "take that", _CAPACITY
        )
        numbers = {key: number for number, key in enumerate(graph.nodes)}
        slow = [
            (numbers.get(e.a, 0), numbers.get(e.b, 0)) for e in graph.edges if not e.capacity_bps
        ]
        self._note(
            "Links without a speed",
            len(slow),
            f"get {RATE.rounded(self._usual_bps)}"
            + ", the median of the others" * bool(known and not missing_bps),
            _CAPACITY,
            slow,
        )
        self._links = self._merged(graph)
        self._graph: nx.Graph[int] = nx.empty_graph(len(self._nodes))
        self._graph.add_edges_from(sorted(self._links))
        self._places = self._find_places()
        self._connect()

    def _note(
        self,
        what: str,
        count: int,
        rule: str,
        about: str = "sites",
        links: Iterable[Ends] | None = None,
        otherwise: str = "",
    ) -> None:
        if count:
            ends = None if links is None else frozenset((min(each), max(each)) for each in links)
            text, rest = (each and f"{what} ({count:,}) {each}." for each in (rule, otherwise))
            self._notes.append(Note(text, about, ends, rest))

    def _unique_names(self, nodes: dict[str, Node]) -> Iterator[str]:
        wanted = []
        for key, node in nodes.items():
            stem = "junction " * node.junction
            wanted.append(plain_name(node.label) or plain_name(stem + key) or "node")
        taken, seen, changed = {*wanted, ORIGIN}, Counter([ORIGIN]), []
        for name in wanted:
            seen[name] += 1
            if seen[name] > 1:
                while f"{name} {seen[name]}" in taken:
                    seen[name] += 1
                taken.add(name := f"{name} {seen[name]}")
                changed.append(name)
            yield name
        if changed:
            self._note("Names that are taken", len(changed), f"get a number, as {changed[0]!r}")

    def _find_transit(self) -> list[bool]:
        transit = [node.junction or node.external for node in self._nodes]
        if all(transit):
            return [False] * len(transit)
        junctions, rule = sum(node.junction for node in self._nodes), "have no cache or viewers"
        self._note("Junctions", junctions, rule)
        self._note("Nodes of other networks", sum(transit) - junctions, rule)
        return transit

    def _merged(self, graph: Graph) -> dict[Ends, _Link]:
        numbers = {key: number for number, key in enumerate(graph.nodes)}
        arcs: defaultdict[Ends, list[Edge]] = defaultdict(list)
        for edge in graph.edges:
            for end in edge.a, edge.b:
                if end not in numbers:
                    raise InputError(f"a link has the {unknown('node', end, numbers)}")
            arcs[numbers[edge.a], numbers[edge.b]].append(edge)
        loops = sum(len(arcs.pop((a, b))) for a, b in list(arcs) if a == b)
        self._note("Links from a node to itself", loops, "are left out", "links")
        directed = graph.directed
        if directed is None:
            directed = all((b, a) in arcs for a, b in arcs)
        links, parallel, paired, uneven = {}, 0, 0, 0
        for a, b in sorted({(min(ends), max(ends)) for ends in arcs}):
            there, back = arcs.get((a, b), []), arcs.get((b, a), [])
            ways = [way for way in ((there, back) if directed else (there + back,)) if way]
            total = min(math.fsum(e.capacity_bps or self._usual_bps for e in way) for way in ways)
            delays = [edge.delay_s for edge in there + back if edge.delay_s is not None]
            metrics = {edge.metric for edge in there + back if edge.metric}
            links[a, b] = _Link(total, min(delays, default=None), min(metrics, default=None))
            uneven += len(metrics) > 1
            parallel += max(map(len, ways)) > 1
            paired += len(ways) > 1
        for what, count, rule, speed in [
            ("Links listed in both directions", paired, "count once", "at the lower speed"),
            ("Bundles of parallel links", parallel, "each become one", "of their total speed"),
        ]:
            self._note(what, count, f"{rule}, {speed}", _CAPACITY, otherwise=rule)
        self._note("Links with several metrics", uneven, "get the lowest", "links.metric")
        return links

    def _find_places(self) -> dict[int, tuple[float, float]]:
        places = {number: node.place for number, node in enumerate(self._nodes) if node.place}
        if any(abs(north) > 90 or abs(east) > 180 for north, east in places.values()):
            self._notes.append(
                Note("Some coordinates are not on the globe, so none is used.", "sites")
            )
            return {}
        stated, rim = len(places), set(places)
        while rim := {b for a in rim for b in self._graph[a]} - places.keys():
            around = {a: [places[b] for b in self._graph[a] if b in places] for a in sorted(rim)}
            places |= {site: _middle(others) for site, others in around.items()}
        if stated and len(places) < len(self._nodes):
            places = dict.fromkeys(self._graph, _middle(list(places.values()))) | places
        self._note("Nodes without coordinates", len(places) - stated, "lie amid their neighbours")
        return places

    def _connect(self) -> None:
        """Make the network connected, by linking each component to the larger ones."""
        parts = sorted(map(sorted, nx.connected_components(self._graph)), key=len, reverse=True)
        vectors = _vectors([self._places[site] for site in self._graph]) if self._places else None
        joined, added = parts[0], []
        for part in parts[1:]:
            if vectors is None:
                a, b = (max(each, key=self._graph.degree) for each in (parts[0], part))
            else:
                closeness = vectors[joined] @ vectors[part].T
                row, column = np.unravel_index(closeness.round(12).argmax(), closeness.shape)
                a, b = joined[row], part[column]
            self._links[min(a, b), max(a, b)] = _Link(self._usual_bps, None)
            added.append((b, a))
            joined = joined + part
        if added:
            rest = "to the rest, as " + " to ".join(repr(self._names[end]) for end in added[0])
            rule, otherwise = (
                f"get a link of {RATE.rounded(self._usual_bps)} {rest}",
                f"get a link {rest}",
            )
            self._note("Parts that are cut off", len(added), rule, _CAPACITY, added, otherwise)

    def _delays_s(self) -> dict[Ends, float]:
        known = [link.delay_s for link in self._links.values() if link.delay_s is not None]
        usual_s = median_low(known) if known else _USUAL_DELAY_S
        rule = "that of a straight fibre" if self._places else TIME.rounded(usual_s)
        missing = [ends for ends, link in self._links.items() if link.delay_s is None]
        self._note("Links without a delay", len(missing), f"get {rule}", "links.delay", missing)

        def estimate_s(ends: Ends) -> float:
            by_distance = fibre_delay_s(*(Site("", 0, 0, *self._places.get(n, ())) for n in ends))
            return usual_s if by_distance is None else max(by_distance, _SHORTEST_DELAY_S)

        return {
            ends: estimate_s(ends) if link.delay_s is None else round(link.delay_s, 9)
            for ends, link in self._links.items()
        }

    def notes_unless(self, given: Collection[str]) -> list[str]:
        """Return the notes that hold once the user has set these keys, such as `links.0.delay`."""
        place = {ends: number for number, ends in enumerate(sorted(self._links))}
        texts = []
        for text, about, links, otherwise in self._notes:
            entries, _, key = about.partition(".")
            if entries in given:
                continue
            own = [f"links.{place[ends]}" for ends in (links or place) if ends in place]
            each_set = own and all(link in given or f"{link}.{key}" in given for link in own)
            texts.append(otherwise if key and (f"link_{key}" in given or each_set) else text)
        return list(filter(None, texts))

    def block(self) -> dict[str, Any]:
        names, delays_s = self._names, self._delays_s()
        attached_bps, degree = [0.0] * len(names), Counter[int]()
        for ends, link in self._links.items():
            degree.update(ends)
            for site in ends:
                attached_bps[site] += link.capacity_bps
        own = [site for site, transit in enumerate(self._transit) if not transit]
        own.sort(key=lambda site: (-attached_bps[site], -degree[site]))
        ingress = own[: min(_MOST_INGRESS, math.ceil(len(own) / _SITES_PER_INGRESS))]
        sites = [
            {"name": name}
            | dict(zip(("latitude", "longitude"), self._places.get(site, ()), strict=False))
            | ({"transit": True} if self._transit[site] else {})
            for site, name in enumerate(names)
        ]
        links = [
            {"a": names[a], "b": names[b]}
            | {"capacity": RATE.exact(link.capacity_bps), "delay": TIME.exact(delays_s[a, b])}
            | ({"metric": link.metric} if link.metric else {})
            for (a, b), link in sorted(self._links.items())
        ]
        return _UNSTATED | {
            "sites": sites,
            "links": links,
            "ingress": [{"site": names[site]} for site in ingress],
            "ingress_capacity": RATE.exact(attached_bps[own[0]] or self._usual_bps),
        }


def _vectors(places: list[tuple[float, float]]) -> Floats:
    north, east = np.radians(places).T
    return np.column_stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )


def _middle(places: list[tuple[float, float]]) -> tuple[float, float]:
    """Return the centre of points on the globe. Averaging degrees would fail at the date line."""
    x, y, z = _vectors(places).sum(axis=0)
    north, east = math.atan2(z, math.hypot(x, y)), math.atan2(y, x)
    return round(math.degrees(north), 5), round(math.degrees(east), 5)
