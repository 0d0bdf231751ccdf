"""Requests to an etcd cluster's JSON gateway: members, credentials, tokens and errors."""

import math
import os
import re
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote, urlsplit

import requests

from telcocdn.errors import InputError, RunError
from telcocdn.formats.site_plan import server_url
from telcocdn.tls import connection_failure

_TIMEOUT_S = 1.5
_LOGIN_TIMEOUT_S = 3.0  # etcd checks a password with bcrypt, which is slow on purpose.
_LOGIN_REST_S = 5.0

# etcd's clients tell its errors apart by their texts, since many share one gRPC code.
_NO_TOKEN = "user name is empty"
_STALE_TOKEN = "invalid auth token", "revision of auth store is old"
_AUTHENTICATION_OFF = "authentication is not enabled"
_WRONG_PASSWORD = "authentication failed, invalid user ID or password"
_DENIED = "permission denied"
_NO_SPACE = "mvcc: database space exceeded"
COMPACTED = "mvcc: required revision has been compacted"

_CURES = {
    _NO_TOKEN: "set ETCDCTL_USER to user:password",
    _WRONG_PASSWORD: "correct them in the URL, or in ETCDCTL_USER and ETCDCTL_PASSWORD",
    _DENIED: "the user needs a role that may read and write the keys under --etcd-prefix",
    _NO_SPACE: "to end this NOSPACE alarm, run `etcdctl compact REVISION`, "
    "`etcdctl defrag --cluster` and `etcdctl alarm disarm`",
}


class Refusal(RunError):
    """An error that an etcd member answered with. `reason` is its own message."""

    def __init__(self, url: str, reason: str) -> None:
        cure = f"; {_CURES[reason]}" if reason in _CURES else ""
        super().__init__(f"etcd at {url}: {reason}{cure}")
        self.reason = reason


@dataclass
class _Member:
    url: str
    """Without credentials, so that neither our messages nor those of requests can hold them."""
    credentials: tuple[str, str] | None = field(repr=False)
    token: str | None = field(default=None, repr=False)
    refused_s: float = -math.inf
    """When it last refused the password."""


class Gateway:
    """The members of one cluster. A request goes first to the one that answered last."""

    def __init__(self, urls: Sequence[str]) -> None:
        if not urls:
            raise InputError("give the URL of at least one member")
        self._members = [_member(url, number) for number, url in enumerate(urls, 1)]
        known = [_environment_credentials(), *(member.credentials for member in self._members)]
        for member in self._members:
            member.credentials = member.credentials or next(filter(None, known), None)
        secure = any(urlsplit(member.url).scheme == "https" for member in self._members)
        self._authority, certificate, key = (
            _file(f"ETCDCTL_{name}") if secure else None for name in ("CACERT", "CERT", "KEY")
        )
        self._identity = (certificate, key) if certificate and key else None

    def call(self, route: str, **body: Any) -> Any:
        failures = []
        for member in (members := self._members):
            try:
                answer = self._call_logged_in(member, route, body)
            except RunError as error:
                if isinstance(error, Refusal) and error.reason in (*_CURES, COMPACTED):
                    raise  # Every member would say the same.
                failures.append(str(error))
            else:
                self._members = sorted(members, key=lambda each: each is not member)
                return answer
        raise RunError("; ".join(failures))

    def gauges(self, *names: str) -> list[float | None]:
        """Read some of a member's Prometheus metrics, which need no role."""
        text = ""
        with suppress(RunError):
            text = self._send(self._members[0], "GET", "/metrics", timeout=_TIMEOUT_S).text
        found = (re.search(rf"^{name} (\d+(\.\d+)?(e\+\d+)?)$", text, re.M) for name in names)
        return [float(match[1]) if match else None for match in found]

    def _call_logged_in(self, member: _Member, route: str, body: Any) -> Any:
        """Log in whenever etcd asks: tokens lapse, and authentication is turned on and off."""
        token = member.token
        try:
            return self._post(member, route, body, token)
        except Refusal as refusal:
            curable = _STALE_TOKEN if token else (_NO_TOKEN, _DENIED)
            if not member.credentials or refusal.reason not in curable:
                raise
        member.token = token = self._log_in(member, *member.credentials)
        return self._post(member, route, body, token)

    def _log_in(self, member: _Member, name: str, password: str) -> str | None:
        # A standby asks several times a second, which would keep a core of etcd's busy.
        if time.monotonic() < member.refused_s + _LOGIN_REST_S:
            raise Refusal(member.url, _WRONG_PASSWORD)
        body = {"name": name, "password": password}
        try:
            answer = self._post(member, "auth/authenticate", body, None, _LOGIN_TIMEOUT_S)
        except Refusal as refusal:
            if refusal.reason == _AUTHENTICATION_OFF:
                return None
            if refusal.reason == _WRONG_PASSWORD:
                member.refused_s = time.monotonic()
            raise
        return str(answer.get("token", ""))

    def _post(
        self,
        member: _Member,
        route: str,
        body: Any,
        token: str | None,
        timeout_s: float = _TIMEOUT_S,
    ) -> Any:
        headers = {"Authorization": token} if token else {}
        path = f"/v3/{route}"
        response = self._send(member, "POST", path, json=body, headers=headers, timeout=timeout_s)
        return _answer(member.url, response)

    def _send(self, member: _Member, method: str, path: str, **options: Any) -> requests.Response:
        try:
            with requests.Session() as http:
                http.trust_env = False
                http.verify, http.cert = self._authority or True, self._identity
                response = http.request(method, member.url + path, **options)
                # Only a proxy that asks gets the password in a header: etcd would log it.
                challenge = response.headers.get("WWW-Authenticate", "").lower()
                if member.credentials and challenge.startswith("basic"):
                    name, password = map(os.fsencode, member.credentials)
                    http.auth = name, password  # type: ignore[assignment]
                    response = http.request(method, member.url + path, **options)
                return response
        except (OSError, ValueError) as error:
            cause = connection_failure(error).replace("--tls-ca", "ETCDCTL_CACERT")
            raise RunError(f"etcd at {member.url}: {cause}") from None


def _answer(url: str, response: requests.Response) -> Any:
    try:
        answer = response.json()
    except ValueError:
        answer = None
    if isinstance(answer, dict):
        # A stream, such as a lease's keep-alive, nests its error and may have the status 200.
        error = answer["error"] if isinstance(answer.get("error"), dict) else answer
        if message := error.get("message") or error.get("error"):
            raise Refusal(url, str(message).removeprefix("etcdserver: ")[:200])
        if response.ok and ("header" in answer or "result" in answer):
            return answer
    if response.ok:
        raise RunError(f"etcd at {url}: the answer is not etcd's; give a member's client URL")
    plain = response.headers.get("Content-Type", "text/plain").startswith("text/plain")
    said = " ".join(response.text[:200].split()) if plain else ""
    raise RunError(f"etcd at {url}: HTTP {response.status_code}, {said or response.reason}")


def _member(typed: str, number: int) -> _Member:
    try:
        parts = urlsplit(server_url(typed))
    except InputError:
        parts = None
    # The URL is not quoted, because nobody can say which part of a malformed one is the password.
    if not parts or "@" in parts.path:
        raise InputError(
            f"URL {number} is not a server's URL; write it like http://192.0.2.1:2379 or "
            "http://user:password@192.0.2.1:2379, with the password percent-encoded"
        )
    url = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
    if not parts.username:
        return _Member(url, None)
    password = unquote(parts.password or "") or os.environ.get("ETCDCTL_PASSWORD", "")
    return _Member(url, (unquote(parts.username), password))


def _environment_credentials() -> tuple[str, str] | None:
    """Read the variables as etcdctl does: beside ETCDCTL_PASSWORD, a name may hold a colon."""
    name, password = os.environ.get("ETCDCTL_USER", ""), os.environ.get("ETCDCTL_PASSWORD")
    if not password:
        name, _, password = name.partition(":")
    return (name, password) if name else None


def _file(variable: str) -> str | None:
    if (path := os.environ.get(variable)) and not os.access(path, os.R_OK):
        raise InputError(f"{variable}: {path} is missing, or this user may not read it")
    return path or None
