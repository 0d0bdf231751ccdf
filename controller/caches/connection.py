"""An HTTP connection to one cache's control API."""

import ssl
from typing import Any, NamedTuple
from urllib.parse import quote

import requests
from requests.adapters import HTTPAdapter

from telcocdn.errors import RunError
from telcocdn.formats.site_plan import (
    CONTROL_PATH,
    GENERATION_HEADER,
    SITE_HEADER,
    without_password,
)
from telcocdn.tls import client_context, connection_failure

_TIMEOUT_S = 30.0


class Credentials(NamedTuple):
    """What the controller shows to caches, and whose certificates it accepts from them."""

    token: str
    generation: int | None = None
    """The leader's number, which every later leader's exceeds."""
    tls: ssl.SSLContext | None = None


class _Https(HTTPAdapter):
    """An adapter that trusts what one context does, and not the files that requests would add."""

    def __init__(self, context: ssl.SSLContext | None) -> None:
        super().__init__()
        self._context = context or client_context(None)

    def build_connection_pool_key_attributes(
        self, request: Any, verify: Any, cert: Any = None
    ) -> Any:
        host, _ = super().build_connection_pool_key_attributes(request, verify, cert)
        return host, {"ssl_context": self._context}

    def cert_verify(self, conn: Any, url: Any, verify: Any, cert: Any) -> None:
        pass


class Connection:
    """A connection that carries one call at a time, and opens again after it is closed."""

    def __init__(self, url: str, site: str) -> None:
        self._url, self._headers = url, {SITE_HEADER: quote(site, "")}
        self._http = requests.Session()
        self._http.trust_env = False  # A proxy must not see the token.

    def authorize(self, credentials: Credentials) -> None:
        token, generation, tls = credentials
        self._headers["Authorization"] = f"Bearer {token}"
        if generation is not None:
            self._headers[GENERATION_HEADER] = str(generation)
        if self._url.lower().startswith("https:"):
            self._http.mount("https://", _Https(tls))

    def close(self) -> None:
        self._http.close()

    def call(
        self, method: str, route: str, timeout_s: float = _TIMEOUT_S, body: bytes | None = None
    ) -> dict[str, Any]:
        url = f"{self._url}{CONTROL_PATH}/{route}"
        shown = without_password(url)
        options: dict[str, Any] = {"timeout": timeout_s, "allow_redirects": False}
        try:
            response = self._http.request(method, url, data=body, headers=self._headers, **options)
            if response.status_code not in (200, 202):
                cause = response.text[:300].strip()
                if "unknown key" in cause:
                    cause = f"upgrade this cache, which says: {cause.splitlines()[0]}"
                raise RunError(f"{shown} refused: {cause}")
            answer = response.json()
        except requests.JSONDecodeError:
            answer = None
        except requests.RequestException as error:
            raise RunError(f"{shown}: {connection_failure(error)}") from None
        if not isinstance(answer, dict) or (route != "demand" and "in_force" not in answer):
            raise RunError(f"{shown} is not a telcocdn cache")
        return answer
