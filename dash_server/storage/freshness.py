"""What a shared cache may do with a response, and for how long (RFC 9111, 9213 and 5861).

When in doubt, a response is neither stored nor given to a second viewer. A header that cannot be
read never makes one more cacheable.
"""

import hashlib
import math
import re
from collections.abc import Mapping
from email.utils import formatdate
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import unquote

from dash_server.http.fields import (
    COOKIES,
    HOP_BY_HOP,
    end_to_end,
    field_lines,
    http_time_s,
    members,
)
from dash_server.storage.kinds import STREAMED, Kind, classify, suffix_of
from dash_server.storage.objects import Metadata

AGE_HEADER = "Telcocdn-Age"
"""The age to a millisecond, between caches. Whole seconds would add up along a channel's tree."""
NOT_SENT_FOR_STREAMS = frozenset(
    ["accept-encoding", "origin", "access-control-request-headers", "access-control-request-method"]
)
"""Object stores name these in `Vary` on everything, and all viewers must share a planned copy."""

_OUR_OWN = "accept-ranges age alt-svc cache-status content-length content-range telcocdn-age"
_NOT_STORED = HOP_BY_HOP | {*COOKIES, *_OUR_OWN.split()}
_ON_FRESHNESS = frozenset(["cache-control", "cdn-cache-control", "expires", "pragma"])
_FIXED_BY_THE_BODY = "content-encoding", "content-md5", "content-digest", "repr-digest"
_MAX_STORED_HEADER_BYTES = 8192
_STORED_STATUSES = {200, 203, 300, 301, 302, 303, 307, 308, 400, 404, 405, 410, 414, 451}
_LONGEST_S = 2**31
_SHORTEST_TOKEN = 6
_NO_CODINGS = {"identity", "aws-chunked"}
"""S3 repeats the second from an upload, and sends the object without it."""
_GOVERNING = re.compile(
    r"Access-Control-|Cross-Origin-|X-Content-Type|X-Frame|Strict-|Content-(?:Enc|Sec|Type)"
    r"|.*Cache-Control|(?:Date|ETag|Expires|Last-Modified|Location|Pragma|Vary)$"
)
"""The headers that no viewer may take from a shared response by choosing a token that is in one."""

_TOKEN, _QUOTED = r"[\w!#$%&'*+.^`|~-]+", r'"(?:[^"\\]|\\.)*"'
_DIRECTIVE = re.compile(rf"[\s,]*({_TOKEN})(?:=({_TOKEN}|{_QUOTED}))?\s*(?:,[\s,]*|$)", re.ASCII)
_PROHIBITION = re.compile("no-store|no-cache|private", re.IGNORECASE)
_MEMBER = rf"[a-z*][a-z0-9_.*-]*(?:=(?:-?[0-9]{{1,15}}|[A-Za-z*][\w.-]*|{_QUOTED}))?"
_DICTIONARY = re.compile(rf"{_MEMBER}(?:[ \t]*,[ \t]*{_MEMBER})*", re.ASCII)
_AGE = re.compile(r"\s*([0-9]+(?:\.[0-9]+)?)")


class Asking(NamedTuple):
    """What was said in a request to the origin, beside the key."""

    lines: str = ""
    """The viewer's headers, as they are sent on. Their names are in lower case."""
    hidden: tuple[str, ...] = ()
    """The values of the parameters that are not part of the key."""
    no_store: bool = False

    @property
    def has_cookie(self) -> bool:
        return "\ncookie:" in f"\n{self.lines}"

    def is_echoed(self, text: str) -> bool:
        """Say whether a text holds one of the hidden values, however it is escaped."""
        plain = _unescaped(text)
        values = (_unescaped(each) for each in self.hidden)
        return any(len(value) >= _SHORTEST_TOKEN and value in plain for value in values)

    def variant(self, names: str) -> str:
        """Return a digest of the headers that a response's `Vary` names."""
        wanted = members(names)
        lines = [line for line in self.lines.split("\r\n") if line.partition(":")[0] in wanted]
        return hashlib.sha256("\n".join(sorted(lines)).encode()).hexdigest()[:32]


def _unescaped(text: str) -> str:
    return unquote(unquote(text.replace("\\/", "/").replace("&amp;", "&"))).replace("+", " ")


class Directives(NamedTuple):
    """The instructions that a response has for this cache."""

    said: Mapping[str, str]
    is_targeted: bool
    """Whether they are those of `CDN-Cache-Control`, beside which `Expires` does not count."""

    def seconds(self, name: str) -> int:
        text = self.said.get(name, "").strip('"')
        is_number = text.isascii() and text.isdigit()
        return min(int(text.lstrip("0")[:11] or 0), _LONGEST_S) if is_number else 0

    def has(self, *names: str) -> bool:
        return not self.said.keys().isdisjoint(names)


_NO_DIRECTIVES = Directives({}, False)


def directives_of(headers: Mapping[str, str]) -> Directives:
    general, targeted = headers.get("Cache-Control"), headers.get("CDN-Cache-Control")
    if general is None and targeted is None:
        return _NO_DIRECTIVES
    return _directives(general or "", targeted or "")


@lru_cache(maxsize=256)
def _directives(general: str, targeted: str) -> Directives:
    if _DICTIONARY.fullmatch(targeted) and 'age="' not in targeted:
        return Directives(_parsed(targeted), True)
    prohibitions = dict.fromkeys(_PROHIBITION.findall(targeted.lower()), "")
    return Directives(_parsed(general) | prohibitions, False)


def _parsed(text: str) -> dict[str, str]:
    said, at = dict[str, str](), 0
    while found := _DIRECTIVE.match(text, at):
        name, value, at = found[1].lower(), found[2] or "", found.end()
        said[name] = value if said.get(name, value) == value else ""
    if text[at:].strip(" \t,"):
        said |= dict.fromkeys(["no-cache", *_PROHIBITION.findall(text.lower())], "")
    return said


def read_metadata(
    key: str,
    status: int,
    size: int | None,
    given: Mapping[str, str],
    asked_s: float,
    asking: Asking,
    planned_s: float,
) -> Metadata:
    """Judge a response. `given` has its headers, by their names in lower case.

    `planned_s` is the lifetime that a plan gives the object unless its origin does, or 0.
    """
    headers, suffix, kind = end_to_end(given, _NOT_STORED), suffix_of(key), Kind.OTHER
    if "server-timing" in given and "transcode;" in given["server-timing"]:
        headers.pop("Server-Timing", None)
    if "Date" not in headers:
        headers["Date"] = formatdate(asked_s, usegmt=True)
    if "Content-Encoding" in headers and members(headers["Content-Encoding"]) & _NO_CODINGS:
        listed = map(str.strip, headers["Content-Encoding"].split(","))
        headers["Content-Encoding"] = ", ".join(c for c in listed if c.lower() not in _NO_CODINGS)
    if headers.get("Content-Encoding") == "":
        del headers["Content-Encoding"]
    if status == 200:
        kind, headers["Content-Type"] = classify(suffix, given.get("content-type", ""))
    elif status == 416 and "content-range" in given:
        headers["Content-Range"] = given["content-range"]

    born_s, stated_s, directives = asked_s, None, _NO_DIRECTIVES
    if age := given.get("telcocdn-age") or given.get("age"):
        born_s -= min(float(found[1]), _LONGEST_S) if (found := _AGE.match(age)) else 0
    if not _ON_FRESHNESS.isdisjoint(given):
        stated_s = _stated_lifetime_s(headers, directives := directives_of(headers))
    is_stream = kind is not Kind.OTHER or (status == 200 and planned_s > 0)
    if stated_s is not None:
        born_s = min(born_s, http_time_s(headers["Date"]) + 1)  # A date is cut to whole seconds.
        lifetime_s: float | None = stated_s
    elif is_stream and (planned_s or kind is Kind.MEDIA):
        lifetime_s = planned_s if 0 < planned_s < math.inf else None
    else:
        lifetime_s = 0

    vary = variant = own_lines = ""
    is_personal = is_each_asked = False
    if "Vary" in headers:
        names, is_fixed = members(headers["Vary"]), suffix in STREAMED and not asking.has_cookie
        vary = ",".join(sorted(names - NOT_SENT_FOR_STREAMS if is_fixed else names))
        variant, is_personal = vary and asking.variant(vary), "*" in vary
    if "set-cookie" in given or "set-cookie2" in given:
        own_lines = field_lines({name.title(): given[name] for name in COOKIES if name in given})
        is_personal |= stated_s is None and kind is not Kind.MEDIA
    if asking.hidden:
        own = [
            n for n, text in headers.items() if asking.is_echoed(text) and not _GOVERNING.match(n)
        ]
        own_lines += field_lines({name: headers.pop(name) for name in own})
    if said := directives.said:
        is_personal |= "no-store" in said or "private" in said
        is_each_asked = "no-cache" in said
    if asking.lines and asking.has_cookie and not directives.has("public", "s-maxage"):
        is_personal |= stated_s is None or kind is not Kind.MEDIA
    if asking.no_store or (asking.hidden and status != 200):  # It may refuse this viewer's token.
        is_personal = True

    is_storable = (is_stream or stated_s is not None) and status in _STORED_STATUSES
    is_storable = is_storable and len("".join(headers.values())) <= _MAX_STORED_HEADER_BYTES
    is_for_all = is_stream or lifetime_s != 0 or status in (404, 410) or status >= 500
    return Metadata(
        size,
        headers,
        born_s,
        lifetime_s,
        status,
        vary,
        variant,
        kind is Kind.MANIFEST,
        False,
        is_storable and not is_personal,
        is_for_all and not (is_personal or is_each_asked),
        own_lines,
    )


def _stated_lifetime_s(headers: Mapping[str, str], directives: Directives) -> float | None:
    if said := directives.said:
        if "no-cache" in said:
            return 0
        for name in "s-maxage", "max-age":
            if name in said:
                return directives.seconds(name)
    if "Expires" in headers and not directives.is_targeted:
        left_s = http_time_s(headers["Expires"]) - http_time_s(headers["Date"])
        return left_s if left_s > 0 else 0
    if "Pragma" in headers and not said and "no-cache" in headers["Pragma"].lower():
        return 0
    return None


def conditions(held: Metadata) -> str:
    """Return the header lines that ask whether a stored response is still good."""
    headers = held.headers
    lines = f"If-None-Match: {headers['ETag']}\r\n" if "ETag" in headers else ""
    # A live manifest can change twice in a second.
    return lines + (f"If-Modified-Since: {headers['Last-Modified']}\r\n" if held.has_date else "")


def confirmed_headers(held: Metadata, given: Mapping[str, str]) -> dict[str, str] | None:
    """Return a stored response's headers as a 304 updates them, unless it is about another."""
    stored = {name.lower(): text for name, text in held.headers.items() if name != "Date"}
    name = "etag" if "etag" in given else "last-modified"
    known = stored.get(name, "")
    if name in given and given[name].removeprefix("W/") != known.removeprefix("W/"):
        return None
    kept = name, *_FIXED_BY_THE_BODY
    return stored | {name: text for name, text in given.items() if name not in kept}


def may_serve_stale(held: Metadata, now_s: float, directive: str) -> bool:
    """Say whether `stale-if-error` or `stale-while-revalidate` covers a response that has expired.

    If the origin has set no limit, its failure is covered for as long as it lasts.
    """
    directives = directives_of(held.headers)
    if directives.has("must-revalidate", "proxy-revalidate", "no-cache"):
        return False
    if directives.has(directive):
        return now_s < held.born_s + (held.lifetime_s or 0) + directives.seconds(directive)
    return directive == "stale-if-error" and not directives.has("s-maxage")
