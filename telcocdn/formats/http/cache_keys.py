"""Cache keys: the normalized form of a request's path and query (RFC 9110, section 4.2.3).

The key of a tenant with an origin of its own starts with `//@` and its name. No viewer's path can,
and a manifest's URLs keep that start when they are resolved against its key.
"""

import re
from urllib.parse import quote, unquote, unquote_to_bytes

from telcocdn.errors import InputError
from telcocdn.formats.http.cmcd import without_cmcd

TENANT_MARK = "//@"

_PLAIN = re.compile(r"(?:/[\w=-][\w.=-]*)+", re.ASCII)
_RESERVED = "/!$&'()*+,;=:@"
_RESERVED_ESCAPE = re.compile("(%2[146-9A-CF]|%3[ABD]|%40)", re.IGNORECASE)


def is_plain(target: str) -> bool:
    """Say whether a target is a path of such ordinary characters that it is its own key."""
    return _PLAIN.fullmatch(target) is not None


def cache_key(target: str) -> str:
    """Return the key for a path with an optional query, as a viewer or a manifest writes it."""
    if _PLAIN.fullmatch(target):
        return target
    path, mark, query = without_cmcd(target)[0].partition("?")
    plain = _unescaped(path)
    # Java's servers drop what follows a semicolon before they resolve the dots.
    steps = {step.partition(b";")[0] for step in plain.replace(b"\\", b"/").split(b"/")}
    if not path.startswith("/") or plain[1:2] in (b"/", b"\\") or {b".", b".."} & steps:
        raise InputError(f"{path!r:.200} is not a plain path on the origin")
    if b"\0" in plain:
        raise InputError(f"{path!r:.200} holds a zero byte")
    # An escaped reserved character is not the character itself.
    parts = _RESERVED_ESCAPE.split(path)
    parts[::2] = [quote(_unescaped(part), _RESERVED) for part in parts[::2]]
    parts[1::2] = [escape.upper() for escape in parts[1::2]]
    return "".join(parts) + mark + quote(query, _RESERVED + "?%", errors="surrogateescape")


def _unescaped(text: str) -> bytes:
    return unquote_to_bytes(text.encode(errors="surrogateescape"))


def tenant_key(tenant: str, key: str) -> str:
    """Return the key of an object on a tenant's origin. Without a tenant, it is on the ISP's."""
    return f"{TENANT_MARK}{quote(tenant, '')}{key}" if tenant else key


def split_tenant(key: str) -> tuple[str, str]:
    """Return the tenant on whose origin an object is, or '', and its path and query there."""
    if not key.startswith(TENANT_MARK):
        return "", key
    name, slash, rest = key[len(TENANT_MARK) :].partition("/")
    return unquote(name), slash + rest
