"""What the origin is told of a viewer's request, and a viewer of the origin's redirects."""

import re
import string
from contextlib import suppress
from urllib.parse import quote, urljoin

from dash_server.http.failures import without_credentials
from dash_server.http.fields import HOP_BY_HOP, accepts, members
from dash_server.http.request import Request
from dash_server.http.semantics import CONDITIONS, forbids_storing
from dash_server.providers.addressing import Address, token_query
from dash_server.storage.freshness import NOT_SENT_FOR_STREAMS, Asking
from dash_server.storage.kinds import STREAMED, suffix_of
from telcocdn.formats.manifests.relocation import Relocation

_NEVER_SENT = frozenset(name.encode() for name in (*HOP_BY_HOP, "content-length", "expect", "host"))
_ANSWERED_HERE = {b"accept-encoding", b"cache-control", b"if-range", b"pragma", b"range"}
_NOT_ON_A_MISS = _NEVER_SENT | _ANSWERED_HERE | CONDITIONS
_NOT_FOR_STREAMS = _NOT_ON_A_MISS | {name.encode() for name in NOT_SENT_FOR_STREAMS}
_SAY_NOTHING, _NOTHING = _NOT_ON_A_MISS - {b"accept-encoding", b"cache-control"}, Asking()
# An origin believes these of its cache, and would make one viewer's lie everybody's answer.
_CLAIMS = re.compile(
    rb"telcocdn-|cmcd-|forwarded$|.*_|true-client-ip$|proxy$"
    rb"|x-(?:forwarded|original|rewrite|real-ip|host|http-method|method-override)"
)
_IN_A_TARGET = string.punctuation.replace("#", "")
_ABSOLUTE = re.compile(r"/|[A-Za-z][A-Za-z0-9+.-]*:")


def sendable(target: str) -> str:
    """Return a target as it was spelt, but for the characters that no request line may hold."""
    if target.isascii() and "#" not in target:
        return target
    return quote(target, _IN_A_TARGET, errors="surrogateescape")


def passed_lines(request: Request) -> str:
    """Return the header lines for a request that the cache only passes on."""
    lines = _lines(request, _NEVER_SENT) + f"x-forwarded-for: {request.connection.client}\r\n"
    if request.body or request.method in ("POST", "PUT", "PATCH"):
        lines += f"content-length: {len(request.body or b'')}\r\n"
    return to_origin(lines)


def to_origin(lines: str) -> str:
    """Complete the header lines of a request to an origin."""
    if "accept-encoding: " not in lines:
        lines += "Accept-Encoding: identity\r\n"
    return f"{lines}Via: 1.1 telcocdn\r\n"


def asking_of(request: Request, address: Address) -> Asking:
    """Return what the origin is to hear of a viewer's request, should that be a miss."""
    headers = request.headers
    if _SAY_NOTHING.issuperset(headers) and not address.hidden:
        return _NOTHING
    if (is_stream := suffix_of(address.key) in STREAMED) and b"cookie" not in headers:
        lines = _lines(request, _NOT_FOR_STREAMS)
    else:
        lines = _lines(request, _NOT_ON_A_MISS)
    # Browsers list codings in many ways, each of which would make a copy of its own.
    if not is_stream and accepts(request.header(b"accept-encoding"), "gzip"):
        lines += "accept-encoding: gzip\r\n"
    return Asking(lines, address.hidden, forbids_storing(request))


def _lines(request: Request, without: frozenset[bytes]) -> str:
    if named := request.header(b"connection"):
        without |= {name.encode("latin-1") for name in members(named)}
    kept = (each for each in request.headers.items() if each[0] not in without)
    lines = (b"%b: %b\r\n" % (name, text.strip()) for name, text in kept if not _CLAIMS.match(name))
    return b"".join(lines).decode("latin-1")


def local_location(location: str, origins: tuple[str, ...]) -> str:
    """Return a redirect's target as a path on the cache, if it lies under one of these origins.

    The first is the one that has sent it.
    """
    if not _ABSOLUTE.match(location):
        return location
    with suppress(ValueError):
        location = urljoin(without_credentials(origins[0]), location)
    for base in map(without_credentials, origins):
        if location.startswith(f"{base}/") and location[len(base) + 1 :][:1] not in ("/", "\\"):
            return location.removeprefix(base)
    return location


def viewers_location(location: str, address: Address) -> str:
    """Return a redirect's target with the viewer's token and root, if it leads to the cache."""
    if _ABSOLUTE.match(location) and (location[0] != "/" or location[1:2] in ("/", "\\")):
        return location
    if address.token:
        location = Relocation("/", (), "", token_query(address.token)).signed(location)
    return address.root + location if address.is_below_root and location[0] == "/" else location
