"""The one spelling of a request's target under which an object is stored and fetched."""

from urllib.parse import quote, unquote_to_bytes

from telcocdn.errors import InputError


def cache_key(target: str) -> str:
    """Return the key for a path with an optional query, as a viewer or a manifest writes it."""
    path, mark, query = target.partition("?")
    plain = unquote_to_bytes(path.encode(errors="surrogateescape"))
    climbs = {b".", b".."} & set(plain.replace(b"\\", b"/").split(b"/"))
    if not plain.startswith(b"/") or plain.startswith(b"//") or climbs or b"\0" in plain:
        raise InputError(f"{target!r:.200} is not a plain path on the origin")
    safe = "/!$&'()*+,;=:@"
    return quote(plain, safe) + mark + quote(query, safe + "?%", errors="surrogateescape")
