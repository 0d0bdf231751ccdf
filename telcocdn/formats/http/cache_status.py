"""The response headers that say how a segment was served: Cache-Status and Server-Timing."""

import re
from collections.abc import Mapping
from typing import NamedTuple
from urllib.parse import quote

from telcocdn.model.delivery import SOURCES, Source

ACCESS_LOG_VERSION = 1
"""The format version of the access log, which records the same for each response."""

_STRING = re.compile(r'"(?:[^"\\]|\\.)*"')
_TRANSCODE = re.compile(r"\btranscode;dur=([0-9]{1,9}(?:\.[0-9]+)?)")


class Served(NamedTuple):
    """How a cache served one response."""

    source: Source
    forwarded: bool = True
    """Whether the cache had to ask another server."""
    collapsed: bool = False
    """Whether the request shared the work of another."""
    fallback: bool = False
    """Whether the first source that the cache tried failed."""
    transcode_s: float | None = None
    """Time spent waiting for a transcoder and in it."""
    upstream: str = ""
    """The Cache-Status of the response that the cache received."""
    stale: bool = False
    """Whether the cache held a copy that had expired."""
    passed: bool = False
    """Whether the request was of a kind that only the origin may answer."""


def served_headers(cache: str, served: Served) -> dict[str, str]:
    # RFC 9211 takes ASCII only, and a site's name must not be able to add parameters.
    forwarded = "fwd=bypass" if served.passed else "fwd=stale" if served.stale else "fwd=uri-miss"
    parts = [f'"{quote(cache, safe=" ")}"', forwarded if served.forwarded else "hit"]
    parts += ["collapsed"] * (served.collapsed and served.forwarded)
    parts += [f"detail={served.source}"] + ["telcocdn-fallback"] * served.fallback
    headers = {"Cache-Status": ", ".join(filter(None, [served.upstream, "; ".join(parts)]))}
    if served.transcode_s is not None:
        headers["Server-Timing"] = f"transcode;dur={served.transcode_s * 1000:.1f}"
    return headers


def read_served(headers: Mapping[str, str]) -> Served:
    """Return what the cache nearest to the viewer said. With no cache, that is the origin."""
    nearest = _STRING.sub("", headers.get("Cache-Status", "")).rpartition(",")[2]
    pairs = (part.strip().partition("=") for part in nearest.split(";")[1:])
    given = {key: value for key, _, value in pairs if value != "?0"}
    source = given.get("detail")
    timing = _TRANSCODE.search(headers.get("Server-Timing", ""))
    return Served(
        Source(source) if source in SOURCES else Source.LOCAL if "hit" in given else Source.ORIGIN,
        forwarded="hit" not in given,
        collapsed="collapsed" in given,
        fallback="telcocdn-fallback" in given,
        transcode_s=float(timing[1]) / 1000 if timing else None,
        stale=given.get("fwd") == "stale",
        passed=given.get("fwd") == "bypass",
    )
