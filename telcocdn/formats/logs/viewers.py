"""Assignment of logged requests to sites, by client address or by the site in the log."""

import zlib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, ip_address
from pathlib import Path

from telcocdn.errors import InputError
from telcocdn.formats.io.schema import normal_text
from telcocdn.formats.logs.entry import Entry, LeftOutError
from telcocdn.formats.viewer_prefixes import ViewerPrefixes
from telcocdn.model.topology import Topology

ANYWHERE = -1


class Prefixes:
    """A table that maps client IP addresses to sites by longest-prefix match."""

    def __init__(self, given: str | Mapping[str, str | Iterable[str]], topology: Topology) -> None:
        """`given` is a table's path, or each site's prefixes."""
        self._sites = ViewerPrefixes(topology)
        if isinstance(given, str):
            self._sites.read_table(Path(given))
        else:
            for site, listed in given.items():
                for prefix in [listed] if isinstance(listed, str) else listed:
                    self._sites.add(topology.site(site), prefix)
        if not self._sites:
            raise InputError("is empty; add a prefix")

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
