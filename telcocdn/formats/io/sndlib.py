"""SNDlib's sections, units and demands, which its networks and its demand matrices share."""

import re
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree.ElementTree import Element

from telcocdn.errors import InputError, unknown

UNITS = {f"{prefix.upper()}BITPERSEC": f"{prefix}bps" for prefix in ("", "k", "M", "G")}

_NATIVE = re.compile(r"(?m)\A\?SNDlib|^[ \t]*(?:NODES|DEMANDS)[ \t]*\([ \t]*$")
_SECTION = re.compile(r"([A-Z_]+)\s*\(")


class Demands(NamedTuple):
    """A file's demands, and their unit if it states one."""

    entries: list[tuple[str, str, str, str]]
    """Each has its place in the file, its source, its target and its value."""
    unit: str


def is_native(text: str) -> bool:
    return bool(_NATIVE.search(text[:20_000]))


def native_entries(text: str) -> Iterator[tuple[str, int, str]]:
    """Yield the section, the number and the text of each line that is inside a section."""
    section = ""
    for number, whole in enumerate(text.split("\n"), 1):
        line = whole.partition("#")[0].strip()
        if not section:
            section = found[1] if (found := _SECTION.fullmatch(line)) else ""
        elif line == ")":
            section = ""
        elif line:
            yield section, number, line
    if section:
        raise InputError(f"the section {section} is not closed; is the file cut off?")


def native_demands(text: str) -> Demands:
    entries, unit = [], ""
    for section, number, line in native_entries(text):
        if section == "META" and line.partition("=")[0].strip() == "unit":
            unit = line.partition("=")[2].strip()
        elif section == "DEMANDS":
            parts = [part.split() for part in re.split("[()]", line)]
            if [*map(len, parts)] != [1, 2, 3]:
                raise InputError(
                    f"line {number}: expected a demand like `D1 ( A B ) 1 25 UNLIMITED`"
                )
            # The routing unit before the value is the step in which a demand may be split.
            entries.append((f"line {number}", parts[1][0], parts[1][1], parts[2][1]))
    return Demands(entries, _unit(unit))


def xml_demands(root: Element) -> Demands:
    entries = [
        (
            f"demand {demand.get('id', str(number)):.60}",
            demand.findtext("{*}source", ""),
            demand.findtext("{*}target", ""),
            demand.findtext("{*}demandValue", ""),
        )
        for number, demand in enumerate(root.iterfind("{*}demands/{*}demand"), 1)
    ]
    return Demands(entries, _unit(root.findtext("{*}meta/{*}unit", "").strip()))


def _unit(stated: str) -> str:
    if stated and stated.upper() not in UNITS:
        raise unknown("unit", stated, UNITS)
    return UNITS.get(stated.upper(), "")
