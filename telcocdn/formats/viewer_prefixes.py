"""Viewer prefixes: which site each IPv4 or IPv6 address is at, from lists or from a table."""

import math
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path

from telcocdn.errors import InputError, at
from telcocdn.formats.io.table import Layout, Table
from telcocdn.formats.io.text import read_lines
from telcocdn.model.topology import Topology
from telcocdn.prefixes import PrefixTable, parse_prefix, prefix_text

MAX_STEERED_PREFIXES = 1_000_000

PREFIXES = Layout(
    {"prefix": ["cidr", "subnet", "network"], "site": ["pop"]}, ["prefix", "site"], units={}
)


class ViewerPrefixes:
    """The prefixes of each site's viewers. The longest one that holds an address decides."""

    def __init__(self, topology: Topology, *, limit: float = math.inf) -> None:
        self._topology, self._sites = topology, PrefixTable[int]()
        self._count, self._limit = 0, limit
        # Lists of strings would take five times the memory.
        self._texts = [bytearray() for _ in topology.sites]

    def __len__(self) -> int:
        return self._count

    def texts(self) -> list[str]:
        """Return each site's prefixes as one text, with spaces between them."""
        return [text.decode().rstrip() for text in self._texts]

    def add(self, site: int, text: str) -> None:
        prefix = parse_prefix(text)
        if (first := self._sites.add(prefix, site)) is None:
            self._texts[site] += f"{prefix_text(prefix)} ".encode()
            self._count += 1
            if self._count > self._limit:
                raise InputError(
                    f"past the limit of {self._limit:,} prefixes; merge those that adjoin"
                )
        elif first != site:
            names = self._topology.names
            raise InputError(f"{prefix_text(prefix)} is at both {names[first]} and {names[site]}")

    def read_table(self, path: Path) -> None:
        with at(path):
            table, site = (
                Table(path, read_lines(path), PREFIXES),
                lru_cache(None)(self._topology.site),
            )
            table.each_row(lambda row: self.add(site(table.name(row, "site")), row["prefix"]))

    def match(self, address: IPv4Address | IPv6Address) -> int | None:
        return self._sites.match(address)
