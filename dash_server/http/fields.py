"""HTTP's header fields: their dates and lists, and which of them a proxy passes on (RFC 9110)."""

import calendar
import math
import re
from collections.abc import Mapping
from functools import lru_cache

HOP_BY_HOP = frozenset(
    """connection keep-alive proxy-authenticate proxy-authentication-info proxy-authorization
    proxy-connection te trailer transfer-encoding upgrade""".split()  # noqa: SIM905
)
COOKIES = "set-cookie", "set-cookie2"
"""Their values may hold commas, so the client puts a line break between several."""

_SPELLINGS = {name.lower(): name for name in ("ETag", "WWW-Authenticate", "CDN-Cache-Control")}
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_MONTH, _TIME = f"(?P<month>{'|'.join(_MONTHS)})", r"(?P<h>\d\d):(?P<m>\d\d):(?P<s>\d\d)"
_DATES = [
    re.compile(form, re.ASCII | re.IGNORECASE)
    for form in (
        rf"[a-z]{{3}}, (?P<day>\d\d) {_MONTH} (?P<year>\d{{4}}) {_TIME} GMT",
        rf"[a-z]{{3,6}}day, (?P<day>\d\d)-{_MONTH}-(?P<year>\d\d) {_TIME} GMT",
        rf"[a-z]{{3}} {_MONTH} (?P<day>[ \d]\d) {_TIME} (?P<year>\d{{4}})",
    )
]
_REFUSAL = re.compile(r"\s*q\s*=\s*0(\.0*)?\s*")


@lru_cache(maxsize=1024)
def http_time_s(text: str) -> float:
    """Return NaN for what is no HTTP date, so that every comparison with it fails."""
    if not (found := next(filter(None, (form.fullmatch(text.strip()) for form in _DATES)), None)):
        return math.nan
    year, day, hour, minute, second = (int(found[name]) for name in ("year", "day", "h", "m", "s"))
    if len(found["year"]) == 2:
        year += 1900 if year >= 70 else 2000
    month = _MONTHS.index(found["month"].lower()) + 1
    if not (year and 0 < day <= calendar.monthrange(year, month)[1]):
        return math.nan
    is_time = hour < 24 and minute < 60 and second <= 60
    return calendar.timegm((year, month, day, hour, minute, second)) if is_time else math.nan


@lru_cache(maxsize=256)
def members(text: str) -> frozenset[str]:
    """Return the tokens of a list such as `Connection` or `Vary`, in lower case."""
    return frozenset(filter(None, map(str.strip, text.lower().split(","))))


@lru_cache(maxsize=1024)
def spelling(name: str) -> str:
    """Return the usual spelling of a field's name that is in lower case."""
    return _SPELLINGS.get(name) or name.title()


def end_to_end(given: Mapping[str, str], without: frozenset[str]) -> dict[str, str]:
    """Return a message's fields but for some, and for those that its `Connection` names."""
    if (named := given.get("connection", "keep-alive")) != "keep-alive":
        without |= members(named)
    return {spelling(name): text for name, text in given.items() if name not in without}


def field_lines(headers: Mapping[str, str]) -> str:
    """Write fields as the client has read them, each cookie on a line of its own."""
    lines = (f"{name}: {each}\r\n" for name, text in headers.items() for each in text.split("\n"))
    return "".join(lines)


@lru_cache(maxsize=256)
def accepts(accept_encoding: str, coding: str) -> bool:
    """Say whether a client has offered to take a content coding."""
    offers = (each.partition(";") for each in accept_encoding.lower().split(","))
    taken = {name.strip(): not _REFUSAL.fullmatch(weight) for name, _, weight in offers}
    return taken.get(coding, taken.get("*", False))
