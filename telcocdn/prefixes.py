"""IPv4 and IPv6 prefixes: their text, and longest-prefix matching.

The usual spellings are read and written here, because `ipaddress` takes several times as long and
a table may have a million of them.
"""

import re
import struct
from bisect import insort
from functools import cache
from ipaddress import IPv4Address, IPv6Address, ip_network
from typing import Generic, TypeVar

from telcocdn.errors import InputError

T = TypeVar("T")

Prefix = tuple[int, int, int]
"""The bits in an address (32 or 128), the prefix's length, and its first address."""

_NUMBERS = {str(number): number for number in range(256)}
_ZERO_RUNS = [":0" * count + ":" for count in range(8, 1, -1)]
_MAPPED = 0xFFFF


def parse_prefix(text: str) -> Prefix:
    """Read a prefix or an address. Host bits are dropped, and IPv4 mapped into IPv6 is IPv4."""
    address, slash, after = text.strip().partition("/")
    try:
        bits, first = (128, _ipv6(address)) if ":" in address else (32, _ipv4(address))
        length = _NUMBERS[after] if slash else bits
        first = first >> (bits - length) << (bits - length)
    except (KeyError, ValueError):
        try:
            network = ip_network(text.strip(), strict=False)
        except ValueError:
            raise InputError(f"{text!r:.60} is not a prefix like 192.0.2.0/24") from None
        bits, length, first = network.max_prefixlen, network.prefixlen, int(network.network_address)
    return (
        (32, length - 96, first & 0xFFFFFFFF) if first >> 32 == _MAPPED else (bits, length, first)
    )


def _ipv4(text: str) -> int:
    a, b, c, d = text.split(".")
    return _NUMBERS[a] << 24 | _NUMBERS[b] << 16 | _NUMBERS[c] << 8 | _NUMBERS[d]


@cache
def _group(text: str) -> int:
    if not re.fullmatch("[0-9a-fA-F]{1,4}", text):
        raise ValueError(text)
    return int(text, 16)


def _ipv6(text: str) -> int:
    head, gap, tail = text.partition("::")
    before, after = head.split(":") if head else [], tail.split(":") if tail else []
    left_out, number = 8 - len(before) - len(after), 0
    if left_out < 1 if gap else left_out:
        raise ValueError(text)
    for group in before:
        number = number << 16 | _group(group)
    number <<= 16 * left_out
    for group in after:
        number = number << 16 | _group(group)
    return number


def prefix_text(prefix: Prefix) -> str:
    """Write a prefix in its one standard spelling."""
    bits, length, first = prefix
    if bits == 32:
        return f"{first >> 24}.{first >> 16 & 255}.{first >> 8 & 255}.{first & 255}/{length}"
    text = ":%x:%x:%x:%x:%x:%x:%x:%x:" % struct.unpack(">8H", first.to_bytes(16))  # noqa: UP031
    for run in _ZERO_RUNS:
        head, found, tail = text.partition(run)
        if found:
            return f"{head[1:]}::{tail[:-1]}/{length}"
    return f"{text[1:-1]}/{length}"


class PrefixTable(Generic[T]):
    """A map from IP prefixes to values, with one hash table for each prefix length."""

    def __init__(self) -> None:
        self._tables: dict[tuple[int, int], dict[int, T]] = {}
        """By the bits in an address and the number of host bits, and then by network number."""
        self._host_bits: dict[int, list[int]] = {32: [], 128: []}
        """Those that occur, longest prefix first."""

    def __len__(self) -> int:
        return sum(map(len, self._tables.values()))

    def add(self, prefix: Prefix, value: T) -> T | None:
        """Add a prefix. If it is known already, keep the value that it has, and return that."""
        bits, length, first = prefix
        if (table := self._tables.get((bits, host_bits := bits - length))) is None:
            table = self._tables[bits, host_bits] = {}
            insort(self._host_bits[bits], host_bits)
        if (known := table.get(number := first >> host_bits)) is None:
            table[number] = value
        return known

    def match(self, address: IPv4Address | IPv6Address) -> T | None:
        """Return the value of the longest prefix that holds the address."""
        address = getattr(address, "ipv4_mapped", None) or address
        bits, number = address.max_prefixlen, int(address)
        for host_bits in self._host_bits[bits]:
            if (value := self._tables[bits, host_bits].get(number >> host_bits)) is not None:
                return value
        return None
