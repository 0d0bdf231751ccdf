"""Longest-prefix matching of IPv4 and IPv6 addresses."""

from bisect import insort
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from typing import Generic, TypeVar

T = TypeVar("T")


class PrefixTable(Generic[T]):
    """A map from IP prefixes to values, with one hash table for each prefix length."""

    def __init__(self) -> None:
        self._tables: dict[tuple[int, int], dict[int, T]] = {}
        """By IP version and number of host bits, and then by network number."""
        self._longest_first: list[tuple[int, int]] = []

    def __bool__(self) -> bool:
        return bool(self._tables)

    def setdefault(self, prefix: IPv4Network | IPv6Network, value: T) -> T:
        """Add a prefix unless it is known, and return the value that it has."""
        host_bits = prefix.max_prefixlen - prefix.prefixlen
        if (kind := (prefix.version, host_bits)) not in self._tables:
            self._tables[kind] = {}
            insort(self._longest_first, kind)
        return self._tables[kind].setdefault(int(prefix.network_address) >> host_bits, value)

    def match(self, address: IPv4Address | IPv6Address) -> T | None:
        """Return the value of the longest prefix that holds the address."""
        for version, host_bits in self._longest_first:
            table = self._tables[version, host_bits] if version == address.version else {}
            if (value := table.get(int(address) >> host_bits)) is not None:
                return value
        return None
