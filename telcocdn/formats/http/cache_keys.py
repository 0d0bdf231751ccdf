"""Cache keys: the normalized form of a request's path and query."""

import re
from urllib.parse import quote, unquote_to_bytes

from telcocdn.errors import InputError
from telcocdn.formats.http.cmcd import without_cmcd

_PLAIN = re.compile(r"(?:/[\w=-][\w.=-]*)+", re.ASCII)


def is_plain(target: str) -> bool:
    """Say whether a target is a path of such ordinary characters that it is its own key."""
    return _PLAIN.fullmatch(target) is not None


def cache_key(target: str) -> str:
    """Return the key for a path with an optional query, as a viewer or a manifest writes it."""
    if _PLAIN.fullmatch(target):
        return target
    path, mark, query = without_cmcd(target)[0].partition("?")
    plain = unquote_to_bytes(path.encode(errors="surrogateescape"))
    # Java's servers drop what follows a semicolon before they resolve the dots.
    steps = {step.partition(b";")[0] for step in plain.replace(b"\\", b"/").split(b"/")}
    if not plain.startswith(b"/") or plain[1:2] in (b"/", b"\\") or {b".", b".."} & steps:
        raise InputError(f"{target!r:.200} is not a plain path on the origin")
    if b"\0" in plain:
        raise InputError(f"{target!r:.200} holds a zero byte")
    safe = "/!$&'()*+,;=:@"
    return quote(plain, safe) + mark + quote(query, safe + "?%", errors="surrogateescape")
