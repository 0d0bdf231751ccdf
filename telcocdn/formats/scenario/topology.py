"""The reader and writer of a scenario's `topology` block: sites, links and ingress links."""

import math
from typing import Annotated, Any, NamedTuple, TypeVar

import networkx as nx
from pydantic import BeforeValidator, Field, PlainValidator

from telcocdn.errors import InputError, at
from telcocdn.formats.io.schema import (
    Block,
    Name,
    PositiveRate,
    Time,
    check_unique,
    parse_fraction,
    validate,
)
from telcocdn.formats.scenario.background import background_document, with_background
from telcocdn.model.delivery import ORIGIN
from telcocdn.model.topology import MAX_METRIC, Link, Site, Topology, fibre_delay_s
from telcocdn.model.units import RATE, SIZE, TIME

MAX_SITES = 5000

DEFAULTS = {
    "storage": ("sites", "storage"),
    "cores": ("sites", "cores"),
    "link_capacity": ("links", "capacity"),
    "link_delay": ("links", "delay"),
    "ingress_capacity": ("ingress", "capacity"),
    "ingress_delay": ("ingress", "delay"),
}
"""The block-level defaults, each with the list and the per-entry key that it applies to."""


class _Storage(NamedTuple):
    size_bytes: float = 0
    catalog_share: float = 0

    def bytes_of(self, catalog_bytes: float) -> float:
        # Up to a whole byte, so that 100% holds the whole catalog.
        return self.size_bytes + math.ceil(round(self.catalog_share * catalog_bytes, 6))


def _parse_storage(value: object) -> _Storage:
    share = parse_fraction(value)
    if share is value or not isinstance(share, float):
        return _Storage(size_bytes=SIZE.parse(value))
    if not 0 <= share <= 1:
        raise InputError(f"{value!r} of the catalog is not between 0% and 100%")
    return _Storage(catalog_share=share)


Storage = Annotated[_Storage, PlainValidator(_parse_storage)]
Cores = Annotated[float, Field(ge=0, le=10**6)]
Metric = Annotated[int, Field(ge=1, le=MAX_METRIC)]


class _Site(Block):
    name: Name
    storage: Storage | None = None
    cores: Cores | None = None
    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    longitude: Annotated[float, Field(ge=-180, le=180)] | None = None
    transit: bool = False


class _Link(Block):
    a: Name
    b: Name
    capacity: PositiveRate | None = None
    delay: Time | None = None
    metric: Metric = Link.metric


class _Ingress(Block):
    site: Name
    capacity: PositiveRate | None = None
    delay: Time | None = None
    metric: Metric = Link.metric


def _named_site(entry: object) -> object:
    return {"site": entry} if isinstance(entry, str | int) else entry


class _Topology(Block):
    sites: list[_Site] = Field(min_length=1, max_length=MAX_SITES)
    links: list[_Link] = Field(default_factory=list)
    ingress: list[Annotated[_Ingress, BeforeValidator(_named_site)]] = Field(min_length=1)
    storage: Storage | None = None
    cores: Cores | None = None
    link_capacity: PositiveRate | None = None
    link_delay: Time | None = None
    ingress_capacity: PositiveRate | None = None
    ingress_delay: Time | None = None
    background: Any = None


def read_topology(data: object, catalog_bytes: float) -> Topology:
    block = validate(_Topology, data, "topology")
    for default, (entries, key) in DEFAULTS.items():
        own = [getattr(entry, key) is not None for entry in getattr(block, entries)]
        if getattr(block, default) is not None and own and all(own):
            raise InputError(
                f"topology.{default}: has no effect, as every entry of topology.{entries} sets "
                f"its own {key}; change those instead"
            )
    sites = _read_sites(block, catalog_bytes)
    bare = Topology(sites, (), ())
    topology = Topology(sites, _read_links(block, bare), _read_ingress(block, bare))

    graph: nx.Graph[int] = nx.Graph([(link.a, link.b) for link in topology.links])
    graph.add_nodes_from(range(len(sites)))
    if cut_off := set(graph) - nx.node_connected_component(graph, 0):
        raise InputError(
            f"topology.links: no path joins {sites[0].name!r} and {sites[min(cut_off)].name!r}; "
            "add a link"
        )
    return with_background(topology, block.background)


T = TypeVar("T")


def _first(default: str, *values: T | None) -> T:
    for value in values:
        if value is not None:
            return value
    raise InputError(f"{DEFAULTS[default][1]} is missing; add it, or set topology.{default}")


def _read_sites(block: _Topology, catalog_bytes: float) -> tuple[Site, ...]:
    sites = []
    for position, site in enumerate(block.sites):
        with at(f"topology.sites[{position}]"):
            if site.name == ORIGIN:
                raise InputError(f"plans use the name {ORIGIN!r} for the origin; rename the site")
            storage = _first("storage", site.storage, _Storage() if site.transit else block.storage)
            cores = _first("cores", site.cores, 0.0 if site.transit else block.cores)
            size = storage.bytes_of(catalog_bytes)
            sites.append(Site(site.name, size, cores, site.latitude, site.longitude, site.transit))
    with at("topology.sites"):
        check_unique("site", [site.name for site in sites])
    return tuple(sites)


def _read_links(block: _Topology, bare: Topology) -> tuple[Link, ...]:
    links: dict[frozenset[int], Link] = {}
    for position, link in enumerate(block.links):
        with at(f"topology.links[{position}]"):
            a, b = bare.site(link.a), bare.site(link.b)
            if a == b:
                raise InputError(f"joins {link.a!r} to itself; remove it")
            if frozenset((a, b)) in links:
                raise InputError(
                    f"{link.a!r} and {link.b!r} are already joined, in both directions; "
                    "list parallel links as one, with their total capacity"
                )
            capacity = _first("link_capacity", link.capacity, block.link_capacity)
            by_distance = fibre_delay_s(bare.sites[a], bare.sites[b])
            delay = _first("link_delay", link.delay, block.link_delay, by_distance)
            links[frozenset((a, b))] = Link(a, b, capacity, delay, link.metric)
    return tuple(links.values())


def _read_ingress(block: _Topology, bare: Topology) -> tuple[Link, ...]:
    links = []
    for position, link in enumerate(block.ingress):
        with at(f"topology.ingress[{position}]"):
            capacity = _first("ingress_capacity", link.capacity, block.ingress_capacity)
            delay = _first("ingress_delay", link.delay, block.ingress_delay)
            links.append(Link(bare.origin, bare.site(link.site), capacity, delay, link.metric))
    with at("topology.ingress"):
        check_unique("site", [link.site for link in block.ingress])
    return tuple(links)


def topology_document(topology: Topology) -> dict[str, Any]:
    def site_entry(site: Site) -> dict[str, Any]:
        entry = {"name": site.name, "storage": SIZE.exact(site.storage_bytes), "cores": site.cores}
        position = {"latitude": site.latitude, "longitude": site.longitude}
        entry |= {key: value for key, value in position.items() if value is not None}
        return entry | ({"transit": True} if site.transit else {})

    def quality(link: Link) -> dict[str, Any]:
        entry = {"capacity": RATE.exact(link.capacity_bps), "delay": TIME.exact(link.delay_s)}
        return entry | ({"metric": link.metric} if link.metric != Link.metric else {})

    names = topology.names
    return {
        "sites": [site_entry(site) for site in topology.sites],
        "links": [
            {"a": names[link.a], "b": names[link.b]} | quality(link) for link in topology.links
        ],
        "ingress": [{"site": names[link.b]} | quality(link) for link in topology.ingress],
    } | ({"background": background_document(topology)} if topology.background else {})
