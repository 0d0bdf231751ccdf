"""Probes of the working network: who answers whom, and what its routers and its master see."""

import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple

from emulation.network.layout import HTTP_PORT
from telcocdn.errors import RunError
from tests.support.working_network import (
    BRANCH_IP,
    LINE_IPS,
    ORIGIN_IP,
    ROUTERS,
    SITES,
    WorkingNetwork,
    cache_ip,
    ipv6,
    viewer_ip,
)
from tests.support.working_network_hosts import Host

NOBODY = "nobody"

_NAME_PORT = 7000
_PATIENCE_S, _SILENCE_S = 20.0, 0.5
# A full frame or two, so that a path that loses long frames fails the probe.
_PADDING = b" " * 3000


class Probe(NamedTuple):
    """A TCP connection from a host, and the host that should answer it."""

    source: str
    address: str
    answerer: str
    port: int = _NAME_PORT


PROBES = {
    **{
        f"viewers at {a} to {b}": Probe(f"viewer-{a}", viewer_ip(b), f"viewer-{b}")
        for a, b in ("AB", "AC", "BC", "BD", "CA", "CD")
    },
    **{
        f"IPv6 from {a} to {b}": Probe(f"viewer-{a}", ipv6(viewer_ip(b)), f"viewer-{b}")
        for a, b in ("AC", "AD", "DB")
    },
    **{f"the origin from {a}": Probe(f"cache-{a}", ORIGIN_IP, "origin") for a in SITES},
    "the origin over IPv6": Probe("viewer-C", ipv6(ORIGIN_IP), "origin"),
    "a viewer to a far cache": Probe("viewer-C", cache_ip("A"), "cache-A"),
    "between caches": Probe("cache-C", cache_ip("A"), "cache-A"),
    "between caches over IPv6": Probe("cache-C", ipv6(cache_ip("A")), "cache-A"),
    "a router to a router": Probe("router-A", "10.0.0.3", "router-C"),
    "the more specific route": Probe("viewer-A", BRANCH_IP, "branch"),
    "the drop rule": Probe("viewer-A", viewer_ip("D"), NOBODY),
    "a customer's twin of video": Probe("customer-C", cache_ip("A"), "customer-A", HTTP_PORT),
    "its twin the other way": Probe("customer-A", cache_ip("C"), "customer-C", HTTP_PORT),
    "out of the customer's VLAN to a cache": Probe("customer-A", cache_ip("B"), NOBODY),
    "out of the customer's VLAN to a router": Probe("customer-A", "10.0.0.1", NOBODY),
    "another application's line": Probe("line-1", LINE_IPS[1], "line-2"),
}


def _expected_routes(router: str) -> dict[str, str]:
    routes = {} if router == "router-B" else {"10.3.1.128/25": "10.0.0.2"}
    for number in set(ROUTERS.values()) - {ROUTERS[router]}:
        routes |= {f"10.{number}.{lan}.0/24": f"10.0.0.{number}" for lan in (0, 1)}
        routes[f"2001:db8:{number}:1::/64"] = f"fe80::{number}"
        if number in SITES.values():
            routes[f"2001:db8:{number}::/64"] = f"fe80::{number}"
    return routes


_ROUTING = {
    **{f"routes of {name}": _expected_routes(name) for name in ROUTERS},
    # Each site's router is adjacent to the border, once for IPv4 and once for IPv6.
    **{f"OSPF at {name}": {"full": 8 if name == "border" else 2, "lost": 0} for name in ROUTERS},
}
EXPECTED = {
    **{name: probe.answerer for name, probe in PROBES.items()},
    **_ROUTING,
    "the other application's roles": ["master"] * len(SITES),
}


class Prober:
    """A server on every host that answers with the host's name, and the rounds that ask them."""

    def __init__(self, network: WorkingNetwork) -> None:
        self._network = network
        for name, host in network.hosts.items():
            for port in [_NAME_PORT] + [HTTP_PORT] * name.startswith("customer"):
                with host.entered():
                    server = socket.create_server(
                        ("::", port), family=socket.AF_INET6, dualstack_ipv6=True
                    )
                threading.Thread(target=_answer, args=(server, name), daemon=True).start()

    def wait_for_routing(self) -> None:
        try:
            self._network.processes.wait_for("OSPF", lambda: self._routing() == _ROUTING)
        except RunError as error:
            raise RunError(f"{error}: {self._routing()}") from None

    def round(self) -> dict[str, Any]:
        """Return what `EXPECTED` lists, as it is now. No host remembers a neighbour beforehand."""
        self._network.flush_neighbours()
        started_s = time.monotonic()
        seen = self._ask({n: p for n, p in PROBES.items() if p.answerer != NOBODY}, _PATIENCE_S)
        # Silence proves something only if it lasts longer than the answers took.
        silence_s = _SILENCE_S + time.monotonic() - started_s
        seen |= self._ask({n: p for n, p in PROBES.items() if p.answerer == NOBODY}, silence_s)
        roles = {
            "the other application's roles": [master.role() for master in self._network.masters]
        }
        return seen | self._routing() | roles

    def _ask(self, probes: dict[str, Probe], timeout_s: float) -> dict[str, Any]:
        def ask(probe: Probe) -> str:
            return _who_answers(self._network.hosts[probe.source], probe, timeout_s)

        with ThreadPoolExecutor(len(probes)) as pool:
            return dict(zip(probes, pool.map(ask, probes.values()), strict=True))

    def _routing(self) -> dict[str, Any]:
        routes = {f"routes of {name}": self._network.routes(name) for name in ROUTERS}
        return routes | {f"OSPF at {name}": self._network.adjacencies(name) for name in ROUTERS}


def _answer(server: socket.socket, name: str) -> None:
    while True:
        with suppress(OSError), server.accept()[0] as connection:
            connection.sendall(_PADDING + name.encode())


def _who_answers(host: Host, probe: Probe, timeout_s: float) -> str:
    try:
        with host.entered():
            connection = socket.create_connection((probe.address, probe.port), timeout_s)
        with connection, connection.makefile() as answer:
            return answer.read().strip()
    except ConnectionError as error:
        return f"somebody: {error.strerror}"
    except OSError:
        return NOBODY
