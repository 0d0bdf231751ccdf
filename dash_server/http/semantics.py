"""HTTP semantics for responses: ranges, conditional requests and CORS (RFC 9110)."""

import re
import time
from functools import lru_cache
from typing import NamedTuple

from dash_server.http.fields import http_time_s
from dash_server.http.request import HttpError, Request, header_lines
from dash_server.storage.freshness import AGE_HEADER
from dash_server.storage.objects import SLICE_BYTES, Metadata
from telcocdn.formats.http.cache_status import Served, served_headers

CORS = {
    "Access-Control-Allow-Origin": "*",
    "Access-Control-Expose-Headers": "Accept-Ranges, Age, Cache-Status, Content-Range, Date, ETag, "
    "Server-Timing",
    "Timing-Allow-Origin": "*",
}
METHODS = "GET, HEAD, OPTIONS"

_ALLOW = "Access-Control-Allow-Origin"
_CORS_LINES = header_lines(CORS)
_EXPOSING_LINES = header_lines({name: text for name, text in CORS.items() if name != _ALLOW})
"""For a response whose origin has said which pages may read it."""
_RANGE = re.compile(rb"bytes\s*=\s*([0-9]{0,18})\s*-\s*([0-9]{0,18})\s*", re.IGNORECASE)
_TAG = re.compile(r'(?:W/)?"[^"]*"|[^\s,]+')
CONDITIONS = {b"if-match", b"if-none-match", b"if-modified-since", b"if-unmodified-since"}


class Answer(NamedTuple):
    """The status of a response, and the first byte and length of its body."""

    status: int
    first: int
    length: int | None


def preflight(asked_headers: str) -> dict[str, str]:
    plain = ", ".join(re.findall(r"[\w-]+", asked_headers, re.ASCII))
    allowed = {"Access-Control-Allow-Headers": plain or "*", "Access-Control-Max-Age": "86400"}
    return {"Allow": METHODS, "Access-Control-Allow-Methods": METHODS, **allowed, **CORS}


def is_from_peer(request: Request) -> bool:
    return b"only-if-cached" in request.headers.get(b"cache-control", b"")


def forbids_storing(request: Request) -> bool:
    return b"no-store" in request.headers.get(b"cache-control", b"")


def asked_range(request: Request) -> tuple[int, int | None] | None:
    """Return the first and last byte, or minus the length of a suffix.

    Several ranges at once, like a malformed one, get the whole object.
    """
    if request.asked or b"range" not in request.headers:
        return request.asked
    first, last = (
        found.groups() if (found := _RANGE.fullmatch(request.headers[b"range"])) else (b"", b"")
    )
    if first and not (last and int(last) < int(first)):
        request.asked = int(first), int(last) if last else None
    elif last and not first:
        request.asked = -int(last) or 2**62, None
    return request.asked


def begins_inside_slice(request: Request) -> bool:
    """Say whether a range begins after a slice's first byte, for which a viewer asks only once."""
    return bool((asked := asked_range(request)) and asked[0] % SLICE_BYTES)


def decide(request: Request, metadata: Metadata) -> Answer:
    size = metadata.size
    if metadata.status != 200:
        return Answer(metadata.status, 0, size)
    if not CONDITIONS.isdisjoint(request.headers) and (status := _conditional(request, metadata)):
        return Answer(status, 0, 0)
    if size is None or not metadata.has_ranges or not (asked := asked_range(request)):
        return Answer(200, 0, size)
    if (condition := request.header(b"if-range")) and not _is_same(condition, metadata):
        return Answer(200, 0, size)
    first = asked[0] if asked[0] >= 0 else max(0, size + asked[0])
    if first >= size:
        return Answer(416, 0, 0)
    return Answer(206, first, (size if asked[1] is None else min(size, asked[1] + 1)) - first)


def _is_same(condition: str, metadata: Metadata) -> bool:
    if condition == metadata.headers.get("ETag"):
        return not condition.startswith("W/")
    return condition == metadata.headers.get("Last-Modified") and metadata.has_date


def _conditional(request: Request, metadata: Metadata) -> int | None:
    tag = metadata.headers.get("ETag", "")
    modified_s = http_time_s(metadata.headers.get("Last-Modified", ""))
    if tags := _TAG.findall(request.header(b"if-match")):
        if "*" not in tags and (tag not in tags or tag.startswith("W/")):
            return 412
    elif modified_s > http_time_s(request.header(b"if-unmodified-since")):
        return 412
    if tags := _TAG.findall(request.header(b"if-none-match")):
        weak = {each.removeprefix("W/") for each in tags}
        return 304 if weak & {"*", tag.removeprefix("W/")} else None
    return 304 if modified_s <= http_time_s(request.header(b"if-modified-since")) else None


@lru_cache(maxsize=64)
def served_lines(site: str, served: Served) -> str:
    return header_lines(served_headers(site, served))


def head(request: Request, answer: Answer, metadata: Metadata, site: str, served: Served) -> str:
    """Return the header lines, but for the length."""
    lines, headers, from_peer = served_lines(site, served), metadata.headers, is_from_peer(request)
    is_ours = answer.status in (412, 416) and metadata.status == 200
    if not from_peer:
        lines += _CORS_LINES if is_ours or _ALLOW not in headers else _EXPOSING_LINES
    if is_ours:
        return (
            f"{lines}Content-Range: bytes */{metadata.size}\r\n" if answer.status == 416 else lines
        )
    if answer.status == 206:
        last = answer.first + (answer.length or 0) - 1
        lines += f"Content-Range: bytes {answer.first}-{last}/{metadata.size}\r\n"
    if metadata.status == 200 and "Accept-Ranges" not in headers:
        lines += "Accept-Ranges: none\r\n" if metadata.transcoded else "Accept-Ranges: bytes\r\n"
    if metadata.own_lines and served.forwarded and not (served.collapsed or from_peer):
        lines += metadata.own_lines
    age_s = max(0, time.time() - metadata.born_s)
    if from_peer and metadata.is_manifest:
        lines += f"{AGE_HEADER}: {age_s:.3f}\r\n"
    return f"{lines}{header_lines(headers)}Age: {int(age_s)}\r\n"


def for_players(failure: HttpError) -> HttpError:
    """Add the CORS headers without which a page could not tell one error from another."""
    return HttpError(failure.status, failure, {**failure.headers, **CORS})
