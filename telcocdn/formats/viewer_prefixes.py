"""Viewer prefixes: which site each IPv4 or IPv6 address is at, from lists or from a table."""

from ipaddress import IPv4Address, IPv6Address, ip_network
from pathlib import Path

from telcocdn.errors import InputError, at
from telcocdn.formats.io.table import Layout, Table
from telcocdn.formats.io.text import read_lines
from telcocdn.model.topology import Topology
from telcocdn.prefixes import PrefixTable

PREFIXES = Layout(
    {"prefix": ["cidr", "subnet", "network"], "site": ["pop"]}, ["prefix", "site"], units={}
)


class ViewerPrefixes:
    """The prefixes of each site's viewers. The longest one that holds an address decides."""

    def __init__(self, topology: Topology) -> None:
        self.by_site: list[list[str]] = [[] for _ in topology.sites]
        self._topology, self._sites = topology, PrefixTable[int]()

    def __len__(self) -> int:
        return sum(map(len, self.by_site))

    def add(self, site: int, text: str) -> None:
        try:
            network = ip_network(text.strip(), strict=False)
        except ValueError:
            raise InputError(f"{text!r:.60} is not a prefix like 192.0.2.0/24") from None
        if (first := self._sites.setdefault(network, site)) != site:
            names = self._topology.names
            raise InputError(f"{network} is at both {names[first]} and {names[site]}")
        self.by_site[site].append(str(network))

    def read_table(self, path: Path) -> None:
        with at(path):
            table, site = Table(path, read_lines(path), PREFIXES), self._topology.site
            table.each_row(lambda row: self.add(site(table.name(row, "site")), row["prefix"]))

    def match(self, address: IPv4Address | IPv6Address) -> int | None:
        return self._sites.match(address)
