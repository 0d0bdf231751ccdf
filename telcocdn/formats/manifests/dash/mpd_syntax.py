"""Parsing of a DASH manifest's XML and attribute values, as lenient as players are."""

import math
import re
from codecs import BOM_UTF8
from collections.abc import Mapping
from contextlib import suppress
from xml.etree.ElementTree import Element

from telcocdn.errors import InputError
from telcocdn.formats.io.xml import local_name, parse_xml
from telcocdn.formats.manifests.limits import check_size

_SECONDS_IN = {"Y": 365 * 86400, "M": 30 * 86400, "D": 86400, "H": 3600, "m": 60, "S": 1}
_DURATION = re.compile(
    r"P{Y}{M}{D}(?:T{H}{m}{S})?".format_map(
        {
            unit: rf"(?:(?P<{unit}>\d{{1,12}}(?:\.\d*)?|\.\d+){unit.upper()})?"
            for unit in _SECONDS_IN
        }
    )
)
_BARE_AMPERSAND = re.compile(rb"&(?!#?\w{1,40};)")
_PREFIX = re.compile(rb"[<\s]([A-Za-z_][\w.-]{0,40}):[\w.-]{1,80}[\s=/>]")
_SPAN = re.compile(r"([0-9]{1,18})\s*-\s*([0-9]{1,18})?")
_ROOT = re.compile(rb"<(?:\w{1,40}:)?MPD(?=\s)[^<>]*")


def parse_manifest(data: bytes) -> Element:
    check_size(data)
    root = parse_xml(repaired(data), forbid_dtd=True)
    if local_name(root) != "MPD":
        raise InputError("not a DASH manifest: its root element is not MPD")
    return root


def repaired(data: bytes) -> bytes:
    """Fix common XML faults: text before the declaration, padding, bare &, undeclared prefixes."""
    if b"\0" in data[:100]:  # UTF-16
        return data
    data = data.removeprefix(BOM_UTF8).lstrip().rstrip(b"\0").replace(b"<!DOCTYPE MPD>", b"", 1)
    if data.startswith(b"<!--"):
        data = data[max(data.find(b"<?xml ", 0, 10_000), 0) :]
    if b"<![CDATA[" not in data:
        data = _BARE_AMPERSAND.sub(b"&amp;", data)
    if not (root := _ROOT.search(data)):
        return data
    declared = {b"xml", b"xmlns", *re.findall(rb"xmlns:([\w.-]+)", root[0])}
    colon = ord(":")
    with_colons = b">".join([tag for tag in data.split(b">") if colon in tag]) + b">"
    missing = sorted(set(_PREFIX.findall(with_colons)) - declared)[:20]
    added = b"".join(b' xmlns:%b="urn:undeclared:%b"' % (name, name) for name in missing)
    end = root.end() - root[0].endswith(b"/")
    return data[:end] + added + data[end:]


def seconds(element: Element, name: str) -> float | None:
    if not (text := element.get(name, "").strip()):
        return None
    if not (found := _DURATION.fullmatch(text)):
        raise InputError(f"{name}={text!r:.60} is not a duration like 'PT1M30S'")
    return sum(float(found[unit] or 0) * length for unit, length in _SECONDS_IN.items())


def number(
    attributes: Mapping[str, str], name: str, default: float | None = None, *, least: float = 0
) -> float:
    """Return an int wherever the value is whole, as times may have more digits than a float."""
    if not (text := attributes.get(name, "").strip()):
        if default is None:
            raise InputError(f"{name} is missing")
        return default
    if text.isdecimal() and text.isascii() and len(text) < 20 and (plain := int(text)) >= least:
        return plain
    value = math.nan
    with suppress(ValueError):
        whole = re.fullmatch(r"([-+]?[0-9]{1,20})(?:\.0*)?", text)
        value = int(whole[1]) if whole else float(text)
    if not least <= value < 2**64:
        raise InputError(f"{name}={text!r:.40} is not a number from {least:g} up")
    return value


def span(attributes: Mapping[str, str], name: str) -> tuple[int, int] | None:
    if not (text := attributes.get(name, "").strip()):
        return None
    found = _SPAN.fullmatch(text)
    if not found or int(found[1]) > int(found[2] or 2**62):
        raise InputError(f"{name}={text!r:.40} is not a byte range like '0-862'")
    return int(found[1]), int(found[2] or 2**62)
