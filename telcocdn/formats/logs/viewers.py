"""Assignment of logged requests to sites, by client address or by the site in the log."""

import zlib
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from pathlib import Path

from telcocdn.errors import InputError
from telcocdn.formats.io.schema import normal_text
from telcocdn.formats.logs.entry import Entry, LeftOutError
from telcocdn.formats.logs.forwarding import address_in, addresses_in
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
        address = address_in(client)
        return self._sites.match(address) if address else None


class Viewers:
    """A locator that finds the site of each logged request's viewer."""

    def __init__(
        self, topology: Topology, prefixes: Prefixes | None, sites: Sequence[int], forwarded: bool
    ) -> None:
        """Without `prefixes`, requests for which the log names no site are spread over `sites`.

        With `forwarded`, the addresses that a proxy passed on count before the proxy's own.
        """
        self.spread = self.by_forwarded = self.at_proxy = 0
        self._forwarded, self._addresses = forwarded, lru_cache(2**14)(addresses_in)
        self._topology, self._sites = topology, sites
        self._by_prefix = lru_cache(2**14)(prefixes.site) if prefixes else None
        self._by_name = lru_cache(2**12)(self._named)

    def _named(self, name: str) -> int | str:
        try:
            return self._topology.site(normal_text(name))
        except InputError as error:
            return str(error)

    def site(self, entry: Entry) -> int:
        client, listed = entry.client, entry.forwarded if self._forwarded else ""
        if "," in client:  # A whole forwarding list is logged as the client.
            client = next(iter(self._addresses(client)), client)
        behind = self._addresses(listed) if listed else ()
        if self._by_prefix:
            for address in behind:
                if (site := self._by_prefix(address)) is not None:
                    self.by_forwarded += address != client
                    return site
            if (site := self._by_prefix(client)) is not None:
                self.at_proxy += bool(behind)
                return site
        client = behind[0] if behind else client
        if entry.site:
            if isinstance(named := self._by_name(entry.site), str):
                raise LeftOutError("at a site that the topology lacks", named)
            return named
        if self._by_prefix:
            raise LeftOutError("by a client outside the prefixes", repr(client))
        self.spread += 1
        if not client:
            return ANYWHERE
        return self._sites[zlib.crc32(client.encode(errors="replace")) % len(self._sites)]
