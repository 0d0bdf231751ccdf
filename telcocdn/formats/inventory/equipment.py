"""The caches, switches and viewers of an inventory, checked against its mode and its topology."""

from collections.abc import Mapping
from contextlib import suppress
from ipaddress import IPv4Address, IPv4Network, IPv6Address, ip_address
from typing import NamedTuple
from urllib.parse import urlsplit

from telcocdn.errors import InputError, at, unknown
from telcocdn.formats.inventory.schema import Mode, NodeEntry, ServerEntry, Viewers
from telcocdn.formats.io.schema import Block, check_unique, validate
from telcocdn.formats.viewer_prefixes import MAX_STEERED_PREFIXES, ViewerPrefixes
from telcocdn.model.topology import Topology

_HTTP_PORT = 8080


class CacheUrls(NamedTuple):
    """The URLs of one cache: for its peers' video, for control traffic, and for viewers."""

    url: str
    control_url: str
    viewer_url: str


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
    server: Host | None
    viewers: list[Viewers]

    @property
    def hosts(self) -> set[tuple[int, str]]:
        """The port and MAC address of the server, and of each next hop to viewers."""
        return {(each.port, each.mac) for each in (self.server, *self.viewers) if each}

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
        self.caches: dict[int, CacheUrls] = {}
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
        servers = [*entry.caches, *filter(None, [entry.server])]
        if len(servers) > 1:
            raise InputError(f"has {len(servers)} servers, and a site can have only one")
        if mode is Mode.NONE:
            refuse(entry, mode, "dpid", "ports")
        elif mode is Mode.FABRIC or entry.model_fields_set & {"dpid", "ports"}:
            require(entry, mode, "dpid", "ports")
        elif any(server.mac or server.port for server in servers):
            require(entry, mode, "dpid")
        if is_origin and not servers:
            require(entry, mode, "server")
        host = None
        for server in servers:
            with at("server" if entry.server else "caches[0]"):
                url = _url(server)
                if entry.dpid is None:
                    refuse(server, mode, "mac", "port")
                else:
                    host = _host(server, url, mode)
            if not is_origin:
                self.caches[node] = CacheUrls(
                    url, server.control_url or url, server.viewer_url or url
                )
        routed = self._read_viewers(node, entry)
        if entry.dpid is not None:
            self.switches[node] = SwitchEntry(entry.dpid, entry.ports or {}, host, routed)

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
        hosts = {node: each.server for node, each in self.switches.items() if each.server}
        check_unique("address", [*map(str, reserved), *(str(host.ip) for host in hosts.values())])
        check_unique("cache", [cache.url for cache in self.caches.values()])
        if self._mode is Mode.FABRIC:
            routed = [(node, str(IPv4Network(host.ip))) for node, host in hosts.items()]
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
