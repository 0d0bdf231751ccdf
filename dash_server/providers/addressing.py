"""From a request to its provider and its cache key, if the request may be served at all."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, Self
from urllib.parse import quote, unquote

from dash_server.http.auth import has_token
from dash_server.http.request import HttpError, Request
from dash_server.providers.signing import RefusedError, Signed, read_keys, verifier
from dash_server.providers.tenants_file import (
    HOSTS_PATH,
    TenantsFile,
    Terms,
    find_host,
    read_tenants_file,
)
from telcocdn.errors import InputError, at
from telcocdn.formats.http.cache_keys import cache_key, split_tenant, tenant_key
from telcocdn.formats.http.cmcd import without_cmcd
from telcocdn.formats.site_plan import CONTROL_PATH

TENANTS_PATH = f"{CONTROL_PATH}/tenants/"
"""A peer names the tenant after this. A cache that does not know of tenants answers 404."""
CONTENT_PATHS = HOSTS_PATH, TENANTS_PATH

_CONTROL = f"{CONTROL_PATH}/"
_ALWAYS_KEYED = "_HLS_msn", "_HLS_part", "_HLS_skip"
"""A player asks for another version of a playlist with these."""
_PARAMETERS = re.compile("[?;]|%3[BFbf]")
_AUTHORITY = re.compile(r"[\w.\[\]:-]+", re.ASCII)


class Tenancy(NamedTuple):
    """A cache's providers as its options and files gave them. Workers are sent this."""

    origin_url: str | None
    ignores_query: bool = False
    path: Path | None = None
    file: TenantsFile = TenantsFile()
    keys: Mapping[str, str] = {}
    """The text of each key file, by tenant."""

    def read(self) -> Self:
        """Return it with what the files say now."""
        if not self.path:
            return self
        file, keys = read_tenants_file(self.path), {}
        with at(self.path):
            if not self.origin_url and (file.own != Terms() or not file.tenants):
                raise InputError("give --origin, or else list tenants and leave `own` out")
            for name, terms in [("", file.own), *((each.name, each) for each in file.tenants)]:
                if terms.signing:
                    with at(f"{name or 'own'}: signing"):
                        keys[name] = read_keys(terms.signing, self.path.parent)
        return self._replace(file=file, keys=keys)


class Provider:
    """One origin with its backup, and the rules for the URLs of its content."""

    def __init__(self, name: str, origin: str, terms: Terms, tenancy: Tenancy) -> None:
        self.name, self.origins = name, tuple(dict.fromkeys(filter(None, [origin, terms.backup])))
        self.verifier = verifier(terms.signing, tenancy.keys[name]) if terms.signing else None
        named = (host for host in terms.hosts if not host.startswith("*"))
        self.aliases = tuple(f"{scheme}://{host}" for host in named for scheme in ("http", "https"))
        self.key_start = tenant_key(name, "")
        self._token_names = self.verifier.parameters if self.verifier else ()
        self._ignores_all = tenancy.ignores_query or terms.ignore_query is None
        self._ignored = {*(terms.ignore_query or ()), *self._token_names}
        self.keys_all = not (name or self._ignores_all or self._ignored)
        """Whether its URLs are their own keys."""
        names = "|".join(map(re.escape, self._token_names))
        self._in_path = names and re.compile(f";({names})=([^/;]*)")

    def is_keyed(self, parameter: str) -> bool:
        """Say whether a query parameter is part of the key."""
        if self._ignores_all:
            return parameter in _ALWAYS_KEYED
        return parameter not in self._ignored

    def split(self, target: str) -> tuple[dict[str, str], str, str, tuple[str, ...]]:
        """Take a target apart.

        Return its token, the rest, the part that makes the key, and the values left out of that.
        """
        path, _, query = target.partition("?")
        token: dict[str, str] = {}
        if self._in_path and ";" in path:
            token, path = dict(self._in_path.findall(path)), self._in_path.sub("", path)
        unsigned, keyed, hidden = [], [], [*token.values()]
        for pair in query.split("&") if query else ():
            name, _, value = pair.partition("=")
            if name in self._token_names:
                token.setdefault(name, value)
            else:
                unsigned.append(pair)
            if self.is_keyed(name):
                keyed.append(pair)
            else:
                hidden.append(value)
        return token, _joined(path, unsigned), _joined(path, keyed), tuple(hidden)


def token_query(token: Mapping[str, str]) -> str:
    safe = (f"{n}={quote(value, '%=', errors='surrogateescape')}" for n, value in token.items())
    return "&".join(safe)


def _joined(path: str, pairs: list[str]) -> str:
    return f"{path}?{'&'.join(pairs)}" if pairs else path


class Address(NamedTuple):
    """What a request is for."""

    key: str
    provider: Provider
    target: str
    """The path and query for the origin, as the viewer spelt them."""
    hidden: tuple[str, ...] = ()
    """The values of the parameters that are not part of the key."""
    token: Mapping[str, str] = {}
    root: str = ""
    """The path at which any cache has this provider's root, if hosts are configured."""
    is_below_root: bool = False
    """Whether the request came by that path, and not to the provider's host."""


class Providers:
    """The providers of one cache."""

    def __init__(self, tenancy: Tenancy, peer_token: str) -> None:
        file, self._peer_token = tenancy.file, peer_token
        self.by_name = {t.name: Provider(t.name, t.origin, t, tenancy) for t in file.tenants}
        if tenancy.origin_url:
            self.by_name[""] = Provider("", tenancy.origin_url, file.own, tenancy)
        self._by_host = {host: self.by_name[name] for host, name in file.hosts.items()}
        verifiers = filter(None, (each.verifier for each in self.by_name.values()))
        names = "|".join(re.escape(each.parameters[0]) for each in verifiers)
        self._tokens = names and re.compile(f"({names})=[^&/;]*")
        self._known: dict[bytes, Provider] = {}
        self.is_plain = file == TenantsFile() and not tenancy.ignores_query
        """Whether all requests are for the one origin, and have all of their URL as the key."""

    @property
    def origins(self) -> set[str]:
        return {url for provider in self.by_name.values() for url in provider.origins}

    def of(self, key: str) -> Provider:
        name, _ = split_tenant(key)
        if not (provider := self.by_name.get(name)):
            cause = f"the tenant {name!r}" if name else "content without a tenant"
            raise HttpError(421, f"this cache has no origin for {cause}")
        return provider

    def key(self, tenant: str | None, path: str) -> str:
        """Return the key of a path in a plan. A tenant that only leases storage uses `--origin`."""
        if not (provider := self.by_name.get(tenant or "") or self.by_name.get("")):
            whose = f"the tenant {tenant!r}" if tenant else "content without a tenant"
            raise InputError(f"{path}: this cache has no origin for {whose}")
        return provider.key_start + cache_key(provider.split(path)[2])

    def admit(self, request: Request, *, needs_token: bool = True) -> Address:
        """Say what a request is for, or raise the error that it must get."""
        target = without_cmcd(request.target)[0] if "CMCD=" in request.target else request.target
        if self.is_plain and not target.startswith(CONTENT_PATHS):
            return Address(_content_key(target), self.by_name[""], target)
        request.shown = _PARAMETERS.split(target, 1)[0]
        is_peer = b"authorization" in request.headers and has_token(request, self._peer_token)
        provider, authority, rest = self._provider(request, target, is_peer)
        token, unsigned, keyed, hidden = provider.split(rest)
        key = _content_key(keyed)
        request.tenant = provider.name
        if provider.verifier and needs_token and not is_peer:
            try:
                if len(token) < len(provider.verifier.parameters):
                    raise RefusedError("the URL is not signed")
                covered = key if unsigned == keyed else cache_key(unsigned)
                client = request.connection.client
                provider.verifier.check(Signed(token, authority, covered, client, request.begun_s))
            except RefusedError as error:
                raise HttpError(403, error, {"Cache-Control": "no-store"}) from None
        # A token in a wrong place, or another tenant's, is part of the key.
        request.shown = self._tokens.sub(r"\1=", keyed) if self._tokens and "=" in keyed else keyed
        is_below = rest != target
        if token and ";" in rest.partition("?")[0]:  # Few origins know parameters in a path.
            rest = f"{unsigned}{'&' if '?' in unsigned else '?'}{token_query(token)}"
        root = HOSTS_PATH + quote(authority, ":") if self._by_host and not is_peer else ""
        key = provider.key_start + key
        return Address(key, provider, rest, hidden, token, root, is_below and bool(root))

    def _provider(self, request: Request, target: str, is_peer: bool) -> tuple[Provider, str, str]:
        """Return a request's provider, the host that it names, and its target on the origin."""
        given = request.headers.get(b"host", b"")
        if target.startswith(TENANTS_PATH):
            if not is_peer:
                raise HttpError(403, "only a peer may name a tenant")
            name, slash, rest = target.removeprefix(TENANTS_PATH).partition("/")
            return self.of(tenant_key(unquote(name), "/")), "", slash + rest
        if is_peer or not (self._by_host or target.startswith(HOSTS_PATH)):
            return self.of("/"), given.decode(), target
        own = self._by_authority(given)
        if target.startswith(HOSTS_PATH):
            named, slash, rest = target.removeprefix(HOSTS_PATH).partition("/")
            given, target = unquote(named).encode(errors="replace"), slash + rest
            # One provider's pages must not be served from another's host.
            own = (
                None if own and own is not self._by_authority(given) else self._by_authority(given)
            )
        if not own:
            raise HttpError(421, "this cache does not serve that host")
        return own, given.decode().strip(), target

    def _by_authority(self, given: bytes) -> Provider | None:
        if not (provider := self._known.get(given)):
            authority = given.decode(errors="replace").strip()
            if _AUTHORITY.fullmatch(authority) and (
                provider := find_host(self._by_host, authority)
            ):
                if len(self._known) > 1000:
                    self._known.clear()
                self._known[given] = provider
        return provider


def _content_key(target: str) -> str:
    """Refuse a control route in another spelling, for which the cache would ask its peers."""
    if (key := cache_key(target)).startswith(_CONTROL):
        raise HttpError(404, "no such route")
    return key


def peer_path(key: str) -> str:
    """Return what precedes an object's path in a request to a peer."""
    name, _ = split_tenant(key)
    return name and TENANTS_PATH + quote(name, "")
