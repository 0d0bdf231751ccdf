"""The tenants file, from which caches and the steering service know each provider's hosts."""

import logging
import re
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field

from telcocdn.errors import InputError, at
from telcocdn.formats.io.documents import read_document
from telcocdn.formats.io.schema import Block, Name, check_unique, check_version, validate
from telcocdn.formats.site_plan import CONTROL_PATH, ServerUrl

TENANTS_VERSION = 1
MAX_TENANTS = 200
HOSTS_PATH = f"{CONTROL_PATH}/hosts/"
"""A viewer who is steered to a cache's own address names the provider's host after this."""

_HOST = re.compile(r"(?:\*\.)?[a-z0-9_-]+(?:\.[a-z0-9_-]+)*|\[[0-9a-f:.]+\]")
_PORT = re.compile(r":[0-9]*$")

T = TypeVar("T")

log = logging.getLogger(__name__)


def _host(text: str) -> str:
    if not _HOST.fullmatch(host := text.strip().lower().removesuffix(".")) or len(host) > 253:
        raise InputError(
            f"{text!r:.80} is not a host name; write it like video.example.com or "
            "*.example.com, in ASCII and without a scheme or a port"
        )
    return host


def _name(name: str) -> str:
    if "/" in name:
        raise InputError(f"{name!r:.80} must not hold a slash")
    return name


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _parameters(value: Any) -> Any:
    if value in ("all", "*", ["*"]):
        return None
    return _listed([] if value is None else value)


_Parameter = Annotated[str, Field(pattern=r"^[\w.~-]+$")]
_Hosts = Annotated[list[Annotated[str, AfterValidator(_host)]], BeforeValidator(_listed)]


class Signing(Block):
    """How a provider signs its URLs, and the file with its keys."""

    scheme: Literal["uri-signing", "secure-link"]
    keys: str
    parameter: _Parameter | None = None
    """The name of the token or of the hash in a URL."""
    issuer: str | None = None
    audience: str | None = None
    expires_parameter: _Parameter = "expires"
    expression: str | None = None


class Terms(Block):
    """What may be said of the ISP's own origin as of a tenant's."""

    hosts: _Hosts = []
    backup: ServerUrl | None = None
    ignore_query: Annotated[list[_Parameter] | None, BeforeValidator(_parameters)] = []
    """None stands for all parameters."""
    signing: Signing | None = None


class Tenant(Terms):
    """A provider with an origin of its own."""

    name: Annotated[Name, AfterValidator(_name)]
    hosts: _Hosts = Field(min_length=1)
    origin: ServerUrl


class TenantsFile(Block):
    """The top level of the file."""

    version: int = TENANTS_VERSION
    own: Terms = Terms()
    tenants: list[Tenant] = Field(default=[], max_length=MAX_TENANTS)

    @property
    def hosts(self) -> dict[str, str]:
        """The tenant of each host, and '' for the ISP's own."""
        named = {host: tenant.name for tenant in self.tenants for host in tenant.hosts}
        return dict.fromkeys(self.own.hosts, "") | named


def read_tenants_file(path: Path) -> TenantsFile:
    document = read_document(path)
    with at(path):
        check_version({"version": TENANTS_VERSION} | document, "tenants file", TENANTS_VERSION)
        file = validate(TenantsFile, document)
        with at("tenants"):
            check_unique("tenant", [tenant.name for tenant in file.tenants])
            check_unique(
                "host", [host for each in (file.own, *file.tenants) for host in each.hosts]
            )
    return file


class Hosts:
    """The hosts of a tenants file, which is all that the steering service needs of it."""

    def __init__(self, path: Path | None) -> None:
        self._path, self.tenants = path, read_tenants_file(path).hosts if path else {}

    def renew(self) -> None:
        try:
            self.tenants = Hosts(self._path).tenants
        except InputError as error:
            log.error("%s; the last good hosts stay in use", error)


def bare_host(authority: str) -> str:
    """Return a host as the file has it: in lower case, without a port or a final dot."""
    return _PORT.sub("", authority.strip().lower()).removesuffix(".")


def find_host(hosts: dict[str, T], authority: str) -> T | None:
    """Return the entry for a host, or else for the longest `*.` name that covers it."""
    if not _HOST.fullmatch(host := bare_host(authority)) or "*" in host or len(host) > 253:
        return None
    wider = (f"*{host[at:]}" for at, mark in enumerate(host) if mark == ".")
    return next((hosts[name] for name in (host, *wider) if name in hosts), None)
