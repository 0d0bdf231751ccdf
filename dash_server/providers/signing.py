"""The checks of signed URLs: URI Signing (RFC 9246), and the `secure_link` of nginx."""

import hashlib
import hmac
import math
import re
from base64 import urlsafe_b64encode
from collections.abc import Callable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, Protocol
from urllib.parse import unquote, unquote_to_bytes

from dash_server.providers.tenants_file import Signing, bare_host
from telcocdn.errors import InputError, at
from telcocdn.formats.io.documents import parse_json
from telcocdn.formats.io.text import read_text

_VARIABLES = "secure_link_expires", "uri", "folder", "remote_addr", "host", "secret"
_VARIABLE = re.compile(r"\$(?:\{(\w+)\}|(\w+))")
_MOST_FOLDERS, _MOST_KEYS, _REMEMBERED_TOKENS = 32, 16, 20_000
_MAX_KEY_FILE_BYTES = 10**6
_UNSUPPORTED_CLAIMS = "jti", "cdniip"
"""RFC 9246 has a cache refuse a token with one of these if it does not enforce it."""
_KNOWN_CLAIMS = {"iss", "sub", "aud", "exp", "nbf", "iat", "cdniv", "cdniuc"}
_POSIX_CLASSES = {
    "alnum": "A-Za-z0-9",
    "alpha": "A-Za-z",
    "digit": "0-9",
    "lower": "a-z",
    "upper": "A-Z",
    "xdigit": "0-9A-Fa-f",
}
_OF_OTHER_SCHEME = {
    "uri-signing": ("expression", "expires_parameter"),
    "secure-link": ("issuer", "audience"),
}


class RefusedError(Exception):
    """The reason why a token does not open a URL."""


class Signed(NamedTuple):
    """A request, as far as a signature may cover it."""

    token: Mapping[str, str]
    """The values of the scheme's parameters."""
    authority: str
    target: str
    """The normalized path and query, without the token."""
    client: str
    now_s: float


class Verifier(Protocol):
    """One provider's scheme and keys."""

    parameters: tuple[str, ...]

    def check(self, request: Signed) -> None:
        """Raise `RefusedError` unless the request's token is good for it."""


def read_keys(signing: Signing, folder: Path) -> str:
    """Return the text of a provider's key file, once a verifier could be made with it."""
    for name in signing.model_fields_set.intersection(_OF_OTHER_SCHEME[signing.scheme]):
        raise InputError(f"{name}: {signing.scheme} has no such setting")
    with at(f"keys: {folder / signing.keys}"):
        keys = read_text(folder / signing.keys, _MAX_KEY_FILE_BYTES)
    verifier(signing, keys)
    return keys


def verifier(signing: Signing, keys: str) -> Verifier:
    return (SecureLink if signing.scheme == "secure-link" else UriSigning)(signing, keys)


def _encoded(digest: bytes) -> bytes:
    return urlsafe_b64encode(digest).rstrip(b"=")


def _check_count(keys: list[Any]) -> None:
    if not 0 < len(keys) <= _MOST_KEYS:
        raise InputError(f"keys: the file has {len(keys)} keys, and must have 1 to {_MOST_KEYS}")


class SecureLink:
    """An MD5 hash of an expression, and a time of expiry, as `secure_link_md5` has them."""

    def __init__(self, signing: Signing, keys: str) -> None:
        self.parameters: tuple[str, ...] = signing.parameter or "md5", signing.expires_parameter
        self._secrets = [line.strip().encode() for line in keys.splitlines() if line.strip()]
        _check_count(self._secrets)
        expression = signing.expression or "$secure_link_expires$uri $secret"
        named = {braced or bare for braced, bare in _VARIABLE.findall(expression)}
        with at("expression"):
            for name in named.difference(_VARIABLES):
                raise InputError(f"${name} is none of ${', $'.join(_VARIABLES)}")
            for name in {"secret", "secure_link_expires"} - named:
                raise InputError(f"must hold ${name}, or else anyone could make or prolong a link")
        self._form = _VARIABLE.sub(r"%(\1\2)b", expression.replace("%", "%%")).encode()
        self._has_folder = "folder" in named

    def check(self, request: Signed) -> None:
        given, expires = (request.token[name] for name in self.parameters)
        if not (expires.isascii() and expires.isdecimal() and len(expires) < 20):
            raise RefusedError("the link's time of expiry is no number")
        path = unquote_to_bytes(request.target.partition("?")[0])
        values = {
            b"secure_link_expires": expires.encode(),
            b"uri": path,
            b"remote_addr": request.client.encode(),
            b"host": bare_host(request.authority).encode(),
        }
        ends = [at + 1 for at, mark in enumerate(path) if mark == 47] if self._has_folder else [0]
        hashed = unquote_to_bytes(given.encode(errors="replace")).rstrip(b"=")
        for end in reversed(ends[:_MOST_FOLDERS]):
            for secret in self._secrets:
                values[b"folder"], values[b"secret"] = path[:end], secret
                if hmac.compare_digest(_encoded(hashlib.md5(self._form % values).digest()), hashed):
                    if int(expires) < int(request.now_s):
                        raise RefusedError("the link has expired")
                    return
        raise RefusedError("the link's signature is wrong")


class _Grant(NamedTuple):
    """What a token with a good signature allows."""

    from_s: float
    until_s: float
    covers: Callable[[str], object]


class UriSigning:
    """A JSON Web Token, signed with any key of a JWK set."""

    def __init__(self, signing: Signing, keys: str) -> None:
        import jwt  # Most caches never need it, or the library of ciphers below it.

        self.parameters: tuple[str, ...] = (signing.parameter or "URISigningPackage",)
        self._jwt, self._signing = jwt, signing
        with at("keys"):
            document = parse_json(keys)
        try:
            listed = document.get("keys", [document])
            self._keys = [jwt.PyJWK(_public(key)) for key in listed]
        except (jwt.PyJWTError, AttributeError, KeyError, TypeError, ValueError):
            # The library's message would quote the key.
            raise InputError(
                "keys: not a JWK set, or a key lacks a valid kty, alg or value"
            ) from None
        _check_count(self._keys)
        for key in self._keys:
            if key.algorithm_name == "none" or (key.key_type == "oct" and len(key.key) < 32):
                raise InputError(
                    "keys: a shared secret must have an algorithm and 32 bytes or more"
                )
        # A viewer sends one token with every segment.
        self._grant = lru_cache(_REMEMBERED_TOKENS)(self._read)

    def check(self, request: Signed) -> None:
        grant = self._grant(request.token[self.parameters[0]])
        if request.now_s >= grant.until_s:
            raise RefusedError("the token has expired")
        if request.now_s < grant.from_s:
            raise RefusedError("the token is not valid yet")
        # Steering may have changed the scheme and the port.
        hosts = request.authority.strip().lower(), bare_host(request.authority)
        urls = (f"{way}://{host}{request.target}" for way in ("https", "http") for host in hosts)
        if not any(map(grant.covers, urls)):
            raise RefusedError("the token is for another URL")

    def _read(self, token: str) -> _Grant:
        claims = self._claims(unquote(token))
        for name in _UNSUPPORTED_CLAIMS & claims.keys():
            raise RefusedError(f"the token has the claim {name}, which this cache does not enforce")
        critical = set(str(claims.get("cdnicrit", "exp")).split(","))
        if claims.get("cdniv", 1) != 1 or not critical <= _KNOWN_CLAIMS:
            raise RefusedError("the token needs a version or a claim that this cache does not know")
        from_s, until_s = claims.get("nbf", 0), claims.get("exp")
        if not (_is_time(from_s) and _is_time(until_s)):
            raise RefusedError("the token must have a time of expiry")
        assert until_s is not None
        return _Grant(from_s, until_s, _container(claims.get("cdniuc", "regex:.*")))

    def _claims(self, token: str) -> dict[str, Any]:
        jwt, signing = self._jwt, self._signing
        unchecked: Any = {f"verify_{name}": False for name in ("exp", "nbf", "iat", "sub", "jti")}
        for key in self._keys:
            try:
                claims: dict[str, Any] = jwt.decode(
                    token,
                    key.key,
                    [key.algorithm_name],
                    unchecked,
                    issuer=signing.issuer,
                    audience=signing.audience,
                )
                return claims
            except (jwt.InvalidSignatureError, jwt.InvalidAlgorithmError):
                continue
            except (
                jwt.InvalidAudienceError,
                jwt.InvalidIssuerError,
                jwt.MissingRequiredClaimError,
            ):
                raise RefusedError("the token has another issuer or audience") from None
            except (jwt.PyJWTError, ValueError, RecursionError):
                break
        raise RefusedError("the token's signature is wrong")


def _public(key: Mapping[str, Any]) -> dict[str, Any]:
    return {name: v for name, v in key.items() if name not in ("d", "p", "q", "dp", "dq", "qi")}


def _is_time(value: object) -> bool:
    return type(value) is int or (type(value) is float and math.isfinite(value))


def _container(claim: object) -> Callable[[str], object]:
    """Return the test of a URL that the claim `cdniuc` stands for."""
    form, _, text = str(claim).partition(":")
    if form == "hash" and text.startswith("sha-256;"):
        wanted = text.removeprefix("sha-256;").rstrip("=")
        return lambda url: _encoded(hashlib.sha256(url.encode()).digest()).decode() == wanted
    if form == "regex":
        for name, members in _POSIX_CLASSES.items():
            text = text.replace(f"[:{name}:]", members)
        try:
            return re.compile(text).fullmatch
        except (re.error, OverflowError, RecursionError):
            pass
    raise RefusedError("the token's cdniuc cannot be read")
