"""The caches, switches and viewers of an inventory, checked against its mode and its topology."""

from collections.abc import Mapping
from contextlib import suppress
from ipaddress import IPv4Address, IPv4Network, IPv6Address, ip_address
from typing import NamedTuple
from urllib.parse import urlsplit

from telcocdn.errors import InputError, at, unknown
from telcocdn.formats.inventory.schema import Mode, NodeEntry, ServerEntry, Viewers
from telcocdn.formats.io.schema import Block, check_unique, validate
from telcocdn.formats.site_plan import without_password
from telcocdn.formats.viewer_prefixes import MAX_STEERED_PREFIXES, ViewerPrefixes
from telcocdn.model.topology import Topology

_HTTP_PORT = 8080
_MAX_LABEL = 200
"""A site plan lists labels as names, which are no longer than this."""


class CacheEntry(NamedTuple):
    """One cache server, with its URLs for its peers' video, for control traffic and for viewers."""

    url: str
    control_url: str
    viewer_url: str
    name: str
    """Unique at its site, whose content is shared out by a hash of it."""
    label: str
    """Unique in the inventory: `site/name`, or the site's name if it has no other server."""
    weight: float
    switch_port: int | None


class Host(NamedTuple):
    """A cache or the origin server as its switch sees it."""

    ip: IPv4Address | IPv6Address
    http_port: int
    mac: str
    port: int


class SwitchEntry(NamedTuple):
    """One switch, and what is plugged into it."""

    dpid: int
    ports: Mapping[str, int]
    """By the neighbour at the other end."""
    servers: tuple[Host, ...]
    viewers: list[Viewers]

    @property
    def hosts(self) -> set[tuple[int, str]]:
        """The port and MAC address of each server, and of each next hop to viewers."""
        return {(each.port, each.mac) for each in self.servers} | {
            (each.port, each.mac) for each in self.viewers
        }

    @property
    def access_ports(self) -> set[int]:
        return {port for port, _ in self.hosts}


def require(entry: Block, mode: Mode, *keys: str) -> None:
    for key in keys:
        if getattr(entry, key) is None:
            raise InputError(f"{key}: missing; `forwarding: {mode}` needs it")


def refuse(entry: Block, mode: Mode, *keys: str) -> None:
    for key in keys:
        if key in entry.model_fields_set:
            raise InputError(f"{key}: has no meaning with `forwarding: {mode}`; remove it")


class Equipment:
    """The reader of the entries under `sites` and `origin`."""

    def __init__(self, mode: Mode, topology: Topology, entries: Mapping[int, NodeEntry]) -> None:
        self.caches: dict[int, tuple[CacheEntry, ...]] = {}
        self.switches: dict[int, SwitchEntry] = {}
        self.prefixes = ViewerPrefixes(topology, limit=MAX_STEERED_PREFIXES)
        self._mode, self._topology = mode, topology
        self._neighbours: list[list[str]] = [[] for _ in topology.names]
        for link in topology.links + topology.ingress:
            self._neighbours[link.a].append(topology.names[link.b])
            self._neighbours[link.b].append(topology.names[link.a])
        for node, entry in sorted(entries.items()):
            with at(self._place(node)):
                self._read(node, entry)
        if not self.caches:
            raise InputError("sites: none has a cache; add `caches: [{url: ...}]` to one")
        if mode is Mode.OVERLAY and not self.switches:
            raise InputError("sites: none has a `dpid`; without switches, use `forwarding: none`")
        check_unique("datapath id", [hex(switch.dpid) for switch in self.switches.values()])
        for node in self.switches:
            with at(self._place(node)):
                self._check_ports(node)

    def _place(self, node: int) -> str:
        return "origin" if node == self._topology.origin else f"sites.{self._topology.names[node]}"

    def _read(self, node: int, entry: NodeEntry) -> None:
        mode, is_origin = self._mode, node == self._topology.origin
        servers = {f"caches[{number}]": each for number, each in enumerate(entry.caches)}
        if entry.server:
            if servers:
                raise InputError("has both `server` and `caches`; list all servers under `caches`")
            servers = {"server": entry.server}
        if is_origin and len(servers) > 1:
            raise InputError(f"has {len(servers)} servers, and the origin can have only one")
        if mode is Mode.NONE:
            refuse(entry, mode, "dpid", "ports")
        elif mode is Mode.FABRIC or entry.model_fields_set & {"dpid", "ports"}:
            require(entry, mode, "dpid", "ports")
        elif any(server.mac or server.port for server in servers.values()):
            require(entry, mode, "dpid")
        if is_origin and not servers:
            require(entry, mode, "server")
        hosts, caches = [], []
        for place, server in servers.items():
            with at(place):
                url = _url(server)
                if entry.dpid is None:
                    refuse(server, mode, "mac", "port")
                else:
                    hosts.append(_host(server, url, mode))
                if not is_origin:
                    site = self._topology.names[node]
                    caches.append(_cache(server, url, site, is_alone=len(servers) == 1))
                elif given := sorted(server.model_fields_set & {"name", "weight"}):
                    raise InputError(f"{given[0]}: has no meaning for the origin; remove it")
        if caches:
            with at("caches"):
                check_unique("server", [cache.name for cache in caches])
            self.caches[node] = tuple(caches)
        routed = self._read_viewers(node, entry)
        if entry.dpid is not None:
            self.switches[node] = SwitchEntry(entry.dpid, entry.ports or {}, tuple(hosts), routed)

    def _read_viewers(self, node: int, entry: NodeEntry) -> list[Viewers]:
        """Add a node's prefixes to the table. Return those to which a fabric forwards."""
        routed, is_fabric = [], self._mode is Mode.FABRIC
        with at("viewers"):
            for each in entry.viewers:
                if isinstance(each, str) and (":" in each or not is_fabric):
                    self.prefixes.add(node, each)
                elif is_fabric and isinstance(each, dict):
                    routed.append(validate(Viewers, each))
                elif is_fabric:
                    raise InputError(
                        f"{each!r:.60}: a fabric must know the way there; write it like "
                        '{prefix: 192.0.2.0/24, mac: "02:00:00:00:00:02", port: 2}'
                    )
                else:
                    raise InputError(f"{each!r:.60} is not a prefix like 192.0.2.0/24")
        return routed

    def _check_ports(self, node: int) -> None:
        """In an overlay, a link is left out by naming its port at neither end."""
        topology, here = self._topology, self.switches[node]

        def is_needed(name: str) -> bool:
            there = self.switches.get(topology.node(name))
            return self._mode is Mode.FABRIC or bool(there and topology.names[node] in there.ports)

        with at("ports"):
            for name in here.ports:
                if name not in self._neighbours[node]:
                    raise unknown("neighbour", name, self._neighbours[node])
            for name in filter(is_needed, self._neighbours[node]):
                if name not in here.ports:
                    raise InputError(f"the port to {name!r} is missing; add it")
        check_unique("port", [str(port) for port in (*here.ports.values(), *here.access_ports)])

    def check_addresses(self, *reserved: IPv4Address) -> None:
        """Refuse an address or a fabric's prefix that is given twice. Add those prefixes."""
        hosts = [(node, host) for node, each in self.switches.items() for host in each.servers]
        check_unique("address", [*map(str, reserved), *(str(host.ip) for _, host in hosts)])
        caches = [cache for each in self.caches.values() for cache in each]
        check_unique("cache", [without_password(cache.url) for cache in caches])
        check_unique("cache", [cache.label for cache in caches])
        if self._mode is Mode.FABRIC:
            routed = [(node, str(IPv4Network(host.ip))) for node, host in hosts]
            routed += [
                (node, str(viewers.prefix))
                for node, switch in self.switches.items()
                for viewers in switch.viewers
            ]
            check_unique("prefix", [prefix for _, prefix in routed])
            for node, prefix in routed:
                if node != self._topology.origin:
                    self.prefixes.add(node, prefix)


def _url(server: ServerEntry) -> str:
    if server.url:
        if server.http_port:
            raise InputError("http_port: the `url` gives the port already; remove one of them")
        return server.url
    if not server.ip:
        raise InputError('url: missing; write it like "http://192.0.2.11:8080"')
    address = f"[{server.ip}]" if server.ip.version == 6 else server.ip
    return f"http://{address}:{server.http_port or _HTTP_PORT}"


def _cache(server: ServerEntry, url: str, site: str, *, is_alone: bool) -> CacheEntry:
    # A name from the address, unlike one from the position, outlasts changes to other entries.
    parts = urlsplit(url)
    name = server.name or parts.netloc.rpartition("@")[2].lower() + parts.path
    label = site if is_alone else f"{site}/{name}"
    if len(label) > _MAX_LABEL:
        raise InputError(
            f"name: with the site's it has over {_MAX_LABEL} characters; give a shorter `name`"
        )
    urls = url, server.control_url or url, server.viewer_url or url
    return CacheEntry(*urls, name, label, server.weight, server.port)


def _host(server: ServerEntry, url: str, mode: Mode) -> Host:
    require(server, mode, "mac", "port")
    assert server.mac
    assert server.port
    parts, ip = urlsplit(url), server.ip
    with suppress(ValueError):
        ip = ip_address(parts.hostname or "")
    if not ip:
        raise InputError("ip: missing; switches match addresses, and the `url` has only a name")
    if ip != (server.ip or ip):
        raise InputError(f"ip: the `url` says {ip}; remove `ip`")
    if ip.version == 6 and mode is Mode.FABRIC:
        raise InputError(f"{ip}: `forwarding: fabric` carries IPv4 only")
    return Host(ip, parts.port or (443 if parts.scheme == "https" else 80), server.mac, server.port)
