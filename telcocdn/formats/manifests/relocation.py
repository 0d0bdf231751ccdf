"""The rules by which a URL in a manifest is made to lead to the cache, if that can serve it."""

import re
from collections.abc import Sequence
from urllib.parse import SplitResult, urljoin, urlsplit

from telcocdn.errors import InputError
from telcocdn.formats.manifests.limits import MAX_MANIFEST_BYTES
from telcocdn.formats.manifests.track_finder import origin_key
from telcocdn.formats.site_plan import CONTROL_PATH

_PLAIN_FILE = re.compile(r"([^?#]*/|)([\w$=-][\w$=.-]*+)(\?[^#]*+|)", re.ASCII)
_PATH = re.compile(r"[^?#]*")
# Browsers read a backslash as a slash and drop tabs, so such a path may be another server's URL.
_AMBIGUOUS = re.compile(r"[\\\x00-\x1f]")
_DEFAULT_PORTS = {"http": 80, "https": 443}
_ANY_SERVER = "http://server"
_MAX_GROWTH = 4 * MAX_MANIFEST_BYTES


class Relocation:
    """The translation of one manifest's URLs.

    A `base` is the path on the origin against which a reference is resolved. It is None below the
    base URL of another server, where no reference changes.
    """

    def __init__(self, path: str, origins: Sequence[str], prefix: str, query: str) -> None:
        self.path, self.prefix, self.query = path, prefix, query
        self._origins = sorted(map(urlsplit, origins), key=lambda origin: -len(origin.path))
        self._parameters = {each.partition("=")[0]: each for each in query.split("&") if each}
        self._folders: dict[tuple[str, str], str | None] = {}
        self._growth = 0

    def resolved(self, reference: str, base: str | None) -> str | None:
        """Return the path and query that a reference has on the origin, if a cache can serve it."""
        path = reference[: _path_end(reference)]
        if base is None or _AMBIGUOUS.search(path):
            return None
        try:
            found = self._on_origin(path, base)
        except ValueError:
            return None
        if not (found and origin_key(found)) or found.startswith(f"{CONTROL_PATH}/"):
            return None
        return found + reference[len(path) :]

    def media(self, reference: str, base: str | None) -> str:
        """Return the reference by which a viewer gets the same from the cache, with the token."""
        if base is None:
            return reference
        if not (plain := _PLAIN_FILE.fullmatch(reference)) or plain[1].endswith("//"):
            moved = self._moved(reference, base)
            return reference if moved is None else self.signed(moved)
        # Thousands of segments share a few folders.
        folder, name, query = plain.groups()
        if (folder, base) not in self._folders:
            moved = self._moved(folder + "x", base)
            self._folders[folder, base] = moved and moved[:-1]
        if (moved := self._folders[folder, base]) is None:
            return reference
        self.grow(len(moved) + len(self.query))
        return self.signed(moved + name + query)

    def folder(self, reference: str, base: str | None) -> str:
        """Like `media`, without the token, which URLs resolved against this one would lose."""
        return self._moved(reference, base) or reference

    def service(self, reference: str, base: str | None) -> str:
        """Return a reference to a key, a licence, a clock or the like.

        One that names its server stays as it is. Any other leads to the cache already, which
        passes the request on if it has the prefix and the token.
        """
        names_server = reference.startswith("//") or ":" in reference[: _path_end(reference)]
        return reference if names_server or not reference else self.media(reference, base)

    def signed(self, url: str) -> str:
        """Add those of the token's parameters that a URL does not have."""
        if not self.query:
            return url
        if "?" not in url and "#" not in url:
            return f"{url}?{self.query}"
        target, mark, fragment = url.partition("#")
        path, _, query = target.partition("?")
        present = {each.partition("=")[0] for each in query.split("&")}
        added = [each for name, each in self._parameters.items() if name not in present]
        return f"{path}?{'&'.join([query, *added] if query else added)}{mark}{fragment}"

    def grow(self, characters: int) -> None:
        """Count what is added to the manifest, and give up if that is out of all proportion."""
        self._growth += characters
        if self._growth > _MAX_GROWTH:
            raise InputError(f"would grow by more than {_MAX_GROWTH // 10**6} MB")

    def _moved(self, reference: str, base: str | None) -> str | None:
        if base is None or (found := self.resolved(reference, base)) is None:
            return None
        path, target = reference[: _path_end(reference)], self.prefix + found
        is_kept = _joined(self.prefix + base, path) == target[: _path_end(target)]
        return reference if is_kept and not urlsplit(path).netloc else target

    def _on_origin(self, path: str, base: str) -> str | None:
        given = urlsplit(path)
        if not (given.scheme or given.netloc or path.startswith("/")):
            return _joined(base, path)
        if path.startswith("//") != bool(given.netloc and not given.scheme):
            return None
        if given.path.startswith("//") or (given.scheme and not given.netloc):
            return None
        whole = _joined("/", given.path)
        for origin in self._origins:
            if whole.startswith(f"{origin.path}/") and (not given.netloc or _same(given, origin)):
                return whole.removeprefix(origin.path)
        return None if given.netloc else whole


def _path_end(reference: str) -> int:
    found = _PATH.match(reference)
    return found.end() if found else 0


def _joined(base: str, path: str) -> str:
    # Without a server, urljoin lets dots climb above the root.
    return urljoin(_ANY_SERVER + base[: _path_end(base)], path).removeprefix(_ANY_SERVER)


def _same(url: SplitResult, origin: SplitResult) -> bool:
    if "@" in url.netloc or url.scheme not in ("", origin.scheme):
        return False
    usual = _DEFAULT_PORTS.get(origin.scheme)
    return (url.hostname, url.port or usual) == (origin.hostname, origin.port or usual)
