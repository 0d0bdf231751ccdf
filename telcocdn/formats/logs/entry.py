"""The record of one logged request, common to all log formats, and parsers for its fields."""

import re
from functools import lru_cache
from typing import NamedTuple

from telcocdn.errors import InputError

MAX_OBJECT_BYTES = 10**13
ASSUMED_BYTES = 10**6
"""The size of every object in a trace that states none."""


class Entry(NamedTuple):
    """One request from an access log or a trace."""

    time_s: float
    url: str
    size: int | None
    method: str = "GET"
    status: int = 200
    """0 if there was no response."""
    span: str = ""
    """The byte range that was asked for."""
    client: str = ""
    site: str = ""
    from_peer: bool = False
    duration_s: float | None = None
    representation: str = ""
    source: str = ""
    cache_control: str = ""
    pragma: str = ""
    ttl_s: float | None = None
    forwarded: str = ""
    """The addresses for which `client` says that it asks, the viewer's first."""


class LeftOutError(Exception):
    """The signal that a well-formed request is excluded from the replay.

    Its arguments are the reason and an example to show the user.
    """


@lru_cache(256)
def read_method(text: str) -> str:
    if not re.fullmatch("[A-Za-z_-]{1,30}", text):
        raise InputError(f"method: {text!r:.60} is no HTTP method")
    return text.upper()


@lru_cache(1024)
def read_status(text: str) -> int:
    if not (code := re.fullmatch(r"(?:\w+/)?([0-9]{3}|0|-)(?:[.,]0+| [\w -]+)?", text[:100])):
        raise InputError(f"status: {text!r:.60} is no HTTP status")
    return int(code[1].replace("-", "0"))


def read_span(header: str, status: int) -> str:
    """Return `0-99` for a Range or Content-Range header, unless the server ignored the range."""
    span = header.partition("/")[0].removeprefix("bytes").lstrip("= ") if status == 206 else ""
    return span if span.strip("-") else ""


def read_size(text: str) -> int:
    if text == "-":
        return 0
    if not (text.isascii() and text.isdecimal() and len(text) < 14):
        raise InputError(f"size: {text!r:.60} is no number of bytes below 10 TB")
    return int(text)
