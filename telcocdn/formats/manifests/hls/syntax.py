"""The lines, attribute lists and variables of an HLS playlist, as lenient as players are.

The `m3u8` library is not used. It takes over ten times as long for a segment, which a cache pays
for each of thousands of videos at every start. It also has no limits on its input, and loses the
tags that it does not know when it writes a playlist back.
"""

import math
import re
from codecs import BOM_UTF8
from collections.abc import Mapping
from contextlib import suppress
from urllib.parse import parse_qsl

from telcocdn.errors import InputError
from telcocdn.formats.manifests.limits import MAX_ENTRIES, MAX_MANIFEST_BYTES, check_size

ATTRIBUTE = re.compile(r'(?<![\w-])([\w-]++)\s*+=\s*+("[^"]*+"|[^,]*+)')
VARIABLE = re.compile(r"\{\$([\w-]++)\}")

_START = re.compile(rb"(?:%b)?\s*+#EXTM3U" % BOM_UTF8)
_DEFINITION = re.compile(r"#EXT-X-DEFINE:(.*)")


def is_playlist(data: bytes) -> bool:
    return _START.match(data) is not None


def is_multivariant(data: bytes) -> bool:
    """Say whether a playlist lists other playlists, and not segments."""
    return b"#EXT-X-STREAM-INF" in data and b"#EXTINF:" not in data


def attributes(text: str) -> dict[str, str]:
    """Return an attribute list's values, without their quotes."""
    return {name: value.strip().strip('"') for name, value in ATTRIBUTE.findall(text)}


def number(text: str, name: str) -> float:
    value = math.nan
    with suppress(ValueError):
        value = int(text) if text.isdecimal() else float(text)
    if not 0 <= value < 2**64:
        raise InputError(f"{name} {text!r:.40} is not a number from 0 up")
    return value


def read_lines(
    data: bytes, url: str, imported: Mapping[str, str]
) -> tuple[list[str], dict[str, str]]:
    """Return a playlist's lines with its variables filled in, and those variables."""
    check_size(data)
    if not is_playlist(data):
        raise InputError("not an HLS playlist: it does not start with #EXTM3U")
    if max(data.count(b"\n"), data.count(b"\r")) > 3 * MAX_ENTRIES:
        raise InputError(f"has more lines than the limit of {3 * MAX_ENTRIES:,}")
    text = data.removeprefix(BOM_UTF8).rstrip(b"\0\x1a").decode(errors="surrogateescape")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if variables := defined(text, url, imported):
        text = substituted(text, variables)
    return [*map(str.strip, text.split("\n"))], variables


def defined(text: str, url: str, imported: Mapping[str, str]) -> dict[str, str]:
    """Return the variables of a playlist whose values are known."""
    variables = {}
    sources = {"IMPORT": imported, "QUERYPARAM": dict(parse_qsl(url.partition("?")[2]))}
    for given in map(attributes, _DEFINITION.findall(text)):
        if "NAME" in given:
            variables[given["NAME"]] = given.get("VALUE", "")
        for attribute, known in sources.items():
            if (name := given.get(attribute, "")) in known:
                variables[name] = known[name]
    return variables


def substituted(text: str, variables: Mapping[str, str]) -> str:
    parts = VARIABLE.split(text)
    parts[1::2] = [variables.get(name, f"{{${name}}}") for name in parts[1::2]]
    if sum(map(len, parts)) > 4 * MAX_MANIFEST_BYTES:
        raise InputError(f"its variables make it longer than {4 * MAX_MANIFEST_BYTES // 10**6} MB")
    return "".join(parts)
