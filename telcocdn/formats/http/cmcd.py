"""Common Media Client Data (CTA-5004): what a player tells a cache with each request."""

import re
from collections.abc import Mapping
from urllib.parse import unquote

Cmcd = Mapping[str, str | float | bool]

HEADERS = {
    "CMCD-Object": ("br", "d", "ot", "tb"),
    "CMCD-Request": ("bl", "dl", "mtp", "nor", "nrr", "su"),
    "CMCD-Session": ("cid", "pr", "sf", "sid", "st", "v"),
    "CMCD-Status": ("bs", "rtp"),
}

_TOKENS = "ot", "sf", "st"
_MAX_LENGTH = 2048
_PAIR = re.compile(r'\s*([\w.-]+)(?:=("(?:[^"\\]|\\.)*"|\([^)]*\)|[^,]*))?\s*(?:,|$)')
_NUMBER = re.compile(r"-?[0-9]{1,15}(\.[0-9]{1,15})?")


def without_cmcd(target: str) -> tuple[str, str]:
    """Split a request's target into what names the object, and the CMCD of its query."""
    path, _, query = target.partition("?")
    pairs = query.split("&")
    kept = "&".join(pair for pair in pairs if not pair.startswith("CMCD="))
    data = ",".join(unquote(pair[5:]) for pair in pairs if pair.startswith("CMCD="))
    return path + "?" * bool(kept) + kept, data


def read_cmcd(text: str) -> Cmcd:
    """Parse pairs up to the first malformed one, so a player's mistake never fails a request."""
    pairs: dict[str, str | float | bool] = {}
    position = 0
    while len(text) <= _MAX_LENGTH and (found := _PAIR.match(text, position)):
        key, value, position = found[1], found[2], found.end()
        if value in (None, "?1", "?0"):
            pairs[key] = value != "?0"
        elif number := _NUMBER.fullmatch(value):
            pairs[key] = float(value) if number[1] else int(value)
        else:
            pairs[key] = re.sub(r"\\(.)", r"\1", value[1:-1]) if value[:1] == '"' else value
    return pairs


def cmcd_headers(data: Cmcd) -> dict[str, str]:
    def pair(key: str) -> str:
        if (value := data[key]) is True:
            return key
        if isinstance(value, str) and key not in _TOKENS:
            value = '"{}"'.format(re.sub(r'(["\\])', r"\\\1", value))
        return f"{key}={value}"

    texts = {
        name: ",".join(pair(key) for key in keys if data.get(key, False) is not False)
        for name, keys in HEADERS.items()
    }
    return {name: text for name, text in texts.items() if text}
