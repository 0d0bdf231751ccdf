"""Line parsers for access logs: combined (Apache, nginx), Squid, W3C and telcocdn's."""

import json
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from telcocdn.errors import InputError
from telcocdn.formats.http.cache_status import ACCESS_LOG_VERSION
from telcocdn.formats.io.dates import Dates
from telcocdn.formats.logs.entry import Entry, read_method, read_size, read_status
from telcocdn.formats.logs.forwarding import forwarding_field
from telcocdn.formats.logs.w3c import W3C, w3c_name

_COMBINED = re.compile(
    r'([^"]{0,1000}?)\s\[([^\]]{10,40})\]\s+"((?:[^"\\]|\\.)*+)"\s+(\d{3}|-)\s+(\d+|-)(?:\s|$)'
)
_ADDRESS = re.compile(r"(?:\d{1,3}\.){3}\d{1,3}(?::\d+)?,?|\[?[\da-fA-F]*:[\da-fA-F]*:\S*")
_SQUID = re.compile(r"(\d{9,10}\.\d+)\s+-?\d+\s+(\S+)\s+(\w+/\d{3})\s+(\d+)\s+(\S+)\s+(\S+)\s+\S")
_ESCAPED = re.compile(r"\\x([0-9A-Fa-f]{2})")
_OWN = {"version": int, "time": str, "url": str, "site": str}

Parser = Callable[[str], Entry | None]
"""Raises InputError for a malformed line, and returns None for one that is no request."""


class LogFormat(NamedTuple):
    """An access log format: its name and its line parser."""

    name: str
    parse: Parser
    counts_headers: bool = False
    """Whether sizes include the response's headers, and so vary a little."""


class NewerLogError(InputError):
    """The error for a telcocdn access log of a version that this release cannot read.

    It rejects the whole file, not just one line.
    """


def access_format(start: Sequence[str], dates: Dates) -> LogFormat | None:
    """Return the format that reads most of a file's first lines, if any reads one."""
    if name := w3c_name(start):
        return LogFormat(name, W3C(dates).parse, counts_headers=True)
    formats = [
        LogFormat("combined", lambda line: _combined(line, dates)),
        LogFormat("Squid", _squid, counts_headers=True),
        LogFormat("telcocdn", lambda line: _own(line, dates)),
    ]
    scores = [0] * len(formats)
    for number, each in enumerate(formats):
        for line in start:
            try:
                scores[number] += bool(each.parse(line.strip()))
            except NewerLogError:
                raise
            except InputError:
                pass
    return formats[scores.index(max(scores))] if any(scores) else None


def _combined(line: str, dates: Dates) -> Entry:
    """Parse the combined or common format, with an optional virtual host and trailing fields."""
    if not (found := _COMBINED.match(line)):
        raise InputError("not in the combined log format")
    who, time, request, status, size = found.groups()
    method, _, url = request.partition(" ")
    if not (url := url.rpartition(" HTTP/")[0] or url):
        raise InputError(f"{request!r:.60} is no request")
    if "\\x" in url:
        url = _ESCAPED.sub(r"%\1", url)
    words, place = who.split() or [""], 0
    if len(words) > 3:
        addresses = [n for n, word in enumerate(words[:-2]) if _ADDRESS.fullmatch(word)] or [0]
        # A list of forwarding addresses starts with the viewer's.
        place = next((n for n in addresses if words[n].endswith(",")), addresses[-1])
        if place == 1 and url.startswith("/"):
            url = f"http://{words[0]}{url}"
    response = read_size(size), read_method(method), read_status(status)
    client, forwarded = words[place].rstrip(","), forwarding_field(line[found.end() :])
    return Entry(dates.seconds(time), url, *response, "", client, forwarded=forwarded)


def _squid(line: str) -> Entry:
    if not (found := _SQUID.match(line)):
        raise InputError("not in Squid's native format")
    time, client, status, size, method, url = found.groups()
    response = read_size(size), read_method(method), read_status(status)
    return Entry(float(time), url, *response, "", client)


def _own(line: str, dates: Dates) -> Entry:
    given: Any = None
    with suppress(ValueError, RecursionError):
        given = json.loads(line) if line.startswith("{") else None
    if not given or not all(isinstance(given.get(key), kind) for key, kind in _OWN.items()):
        raise InputError("not a line of a cache's access log")
    if given.get("version") != ACCESS_LOG_VERSION:
        raise NewerLogError(
            f"version: {given.get('version')!r:.40} is not known; this release reads access log "
            f"version {ACCESS_LOG_VERSION}, so upgrade telcocdn if the file is newer"
        )
    method, status, size = (str(given.get(key)) for key in ("method", "status", "bytes"))
    response = read_size(size), read_method(method), read_status(status)
    span, client = str(given.get("range") or ""), str(given.get("client") or "")
    asker = client, given["site"], given.get("peer") is True
    return Entry(dates.seconds(given["time"]), given["url"], *response, span, *asker)
