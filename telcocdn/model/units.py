"""Parsing and formatting of sizes, rates and times with units, such as `40 GB`."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal

from telcocdn.errors import InputError

_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*(\S*)", re.ASCII)
_LARGEST = 1e18


def _in_range(amount: float, number: float | str, unit: str) -> float:
    if not 0 <= amount <= _LARGEST:
        shown = number if isinstance(number, str) else f"{number:g}"
        raise InputError(f"'{shown} {unit}' is {'negative' if amount < 0 else 'too large'}")
    return amount


@dataclass(frozen=True)
class Dimension:
    """One kind of quantity, such as size or rate, with the units to parse and format it."""

    name: str
    example: str
    units: Mapping[str, float]
    """The units that are written, smallest first."""
    aliases: Mapping[str, float] = field(default_factory=dict)

    def parse(self, value: object) -> float:
        """Return the value in bytes, bit/s or seconds."""
        match = _QUANTITY.fullmatch(" ".join(str(value).split())[:100])
        if not match:
            raise InputError(f"{value!r:.60} is not a {self.name}; write it like '{self.example}'")
        number, unit = match.groups()
        if not unit:
            raise InputError(f"{number} needs a unit; write it like '{self.example}'")
        # Decimal keeps '0.3 Mbps' at exactly 300,000.
        return _in_range(float(Decimal(number) * Decimal(str(self._factor(unit)))), number, unit)

    def scaled(self, number: float, unit: str) -> float:
        return _in_range(number * (self.units.get(unit) or self._factor(unit)), number, unit)

    def resembles(self, unit: str) -> bool:
        return unit == "%" or unit.lower() in map(str.lower, (*self.units, *self.aliases))

    def _factor(self, unit: str) -> float:
        for known, factor in (*self.units.items(), *self.aliases.items()):
            if unit.lower() != known.lower():
                continue
            if "bit" not in known and "byte" not in known and unit.count("B") != known.count("B"):
                raise InputError(
                    f"{unit!r} could mean bits or bytes; write {known!r} "
                    f"if you mean {'bytes' if 'B' in known else 'bits'}, or convert the number"
                )
            return factor
        raise InputError(f"{unit!r} is not a unit of {self.name}; use {', '.join(self.units)}")

    def unit_for(self, amount: float) -> tuple[str, float]:
        units = list(self.units.items())
        return next((unit for unit in reversed(units) if amount >= unit[1]), units[0])

    def exact(self, amount: float) -> str:
        """Write an amount so that `parse` returns the very same number."""
        unit, factor = self.unit_for(amount)
        number = Decimal(repr(float(amount))) / Decimal(str(factor))
        # The tail of a steep popularity law would run to more zeros than `parse` reads.
        notation = "e" if 0 < number < 1e-9 else "f"
        return f"{number.normalize():{notation}} {unit}"

    def rounded(self, amount: float) -> str:
        """Write an amount to three figures."""
        unit, factor = self.unit_for(float(f"{amount:.3g}"))
        number = amount / factor
        decimals = min(3, max(0, 2 - math.floor(math.log10(number)))) if number else 0
        return f"{round(number, decimals):g} {unit}"


SIZE = Dimension(
    "size",
    "40 GB",
    {"B": 1, "kB": 1e3, "MB": 1e6, "GB": 1e9, "TB": 1e12},
    {"PB": 1e15, "KiB": 2**10, "MiB": 2**20, "GiB": 2**30, "TiB": 2**40, "bytes": 1},
)
LONG_TIME = Dimension("time", "3 d", {"ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86400})
"""For spans in reports."""
RATE = Dimension(
    "rate",
    "500 Mbps",
    {"bps": 1, "kbps": 1e3, "Mbps": 1e6, "Gbps": 1e9},
    {"Tbps": 1e12}
    | {
        f"{prefix}{unit}": 1e3**power
        for power, prefix in enumerate(["", "k", "M", "G", "T"])
        for unit in ("bit/s", "bits/s", "b/s")
    },
)
TIME = Dimension(
    "time",
    "5 s",
    {"ms": 1e-3, "s": 1},
    {
        name: length_s
        for length_s, names in {
            1e-9: "ns nsec nanoseconds",
            1e-6: "us usec \N{MICRO SIGN}s \N{GREEK SMALL LETTER MU}s microseconds",
            1e-3: "msec milliseconds",
            1: "sec secs second seconds",
            60: "min mins minute minutes",
            3600: "h hour hours",
            86400: "d day days",
        }.items()
        for name in names.split()
    },
)
