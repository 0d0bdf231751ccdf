"""Assignment of logged requests to sites, by client address or by the site in the log."""

import zlib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from pathlib import Path

from telcocdn.errors import InputError, at
from telcocdn.formats.io.schema import normal_text
from telcocdn.formats.io.table import Layout, Table
from telcocdn.formats.io.text import read_lines
from telcocdn.formats.logs.entry import Entry, LeftOutError
from telcocdn.model.topology import Topology
from telcocdn.prefixes import PrefixTable

ANYWHERE = -1

PREFIXES = Layout(
    {"prefix": ["cidr", "subnet", "network"], "site": ["pop"]}, ["prefix", "site"], units={}
)


class Prefixes:
    """A table that maps client IP addresses to sites by longest-prefix match."""

    def __init__(self, given: str | Mapping[str, str | Iterable[str]], topology: Topology) -> None:
        """`given` is a table's path, or each site's prefixes."""
        self._topology = topology
        self._sites = PrefixTable[int]()
        if isinstance(given, str):
            with at(path := Path(given)):
                table = Table(path, read_lines(path), PREFIXES)
                table.each_row(lambda row: self._add(table.name(row, "site"), row["prefix"]))
        else:
            for site, listed in given.items():
                for prefix in [listed] if isinstance(listed, str) else listed:
                    self._add(site, prefix)
        if not self._sites:
            raise InputError("is empty; add a prefix")

    def _add(self, name: str, text: str) -> None:
        site = self._topology.site(name)
        try:
            network = ip_network(text.strip(), strict=False)
        except ValueError:
            raise InputError(f"{text!r:.60} is not a prefix like 192.0.2.0/24") from None
        if (first := self._sites.setdefault(network, site)) != site:
            raise InputError(f"{network} is at both {self._topology.names[first]} and {name}")

    def site(self, client: str) -> int | None:
        address = _address(client)
        return self._sites.match(address) if address else None


def _address(client: str) -> IPv4Address | IPv6Address | None:
    """Parse a client's IP address, which may be followed by a port."""
    for text in client, client.rpartition(":")[0]:
        with suppress(ValueError):
            address = ip_address(text.strip("[]"))
            return getattr(address, "ipv4_mapped", None) or address
    return None


class Viewers:
    """A locator that finds the site of each logged request's viewer."""

    def __init__(self, topology: Topology, prefixes: Prefixes | None, sites: Sequence[int]) -> None:
        """Without `prefixes`, requests for which the log names no site are spread over `sites`."""
        self.spread = 0
        self._topology, self._sites = topology, sites
        self._by_prefix = lru_cache(2**14)(prefixes.site) if prefixes else None
        self._by_name = lru_cache(2**12)(self._named)

    def _named(self, name: str) -> int | str:
        try:
            return self._topology.site(normal_text(name))
        except InputError as error:
            return str(error)

    def site(self, entry: Entry) -> int:
        if self._by_prefix and (site := self._by_prefix(entry.client)) is not None:
            return site
        if entry.site:
            if isinstance(named := self._by_name(entry.site), str):
                raise LeftOutError("at a site that the topology lacks", named)
            return named
        if self._by_prefix:
            raise LeftOutError("by a client outside the prefixes", repr(entry.client))
        self.spread += 1
        if not entry.client:
            return ANYWHERE
        return self._sites[zlib.crc32(entry.client.encode(errors="replace")) % len(self._sites)]
