"""telcocdn on the working network: an origin, four caches, viewers and an overlay's controller."""

import asyncio
import http.client
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from typing import Any

from clients.viewer import watch_all
from emulation.media.library import write_library
from emulation.network.layout import API_PORT, HTTP_PORT, OPENFLOW_PORT
from emulation.system.isolation import WORK
from emulation.system.processes import Process
from emulation.system.tools import run
from telcocdn.errors import RunError
from telcocdn.formats.http.cache_status import read_served
from telcocdn.formats.io.documents import write_json
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.model.viewing import Experience, Visit
from tests.support.programs import AUTHORIZED, TELCOCDN, TOKEN, call
from tests.support.working_network import (
    CACHE_PORT,
    ORIGIN_IP,
    SITES,
    WorkingNetwork,
    cache_ip,
    cache_mac,
    ipv6,
    port_to,
    viewer_ip,
)

Document = dict[str, Any]

LABELS = range(3900, 4000)
INVENTORY = WORK / "inventory.json"

_VIEWERS = 7


def cache_url(site: str) -> str:
    return f"http://{cache_ip(site)}:{HTTP_PORT}"


def overlay_inventory(scenario: Document, **settings: object) -> Document:
    """Return the inventory of a scenario whose sites and links are the working network's."""
    links = [(link["a"], link["b"]) for link in scenario["topology"]["links"]]

    def entry(site: str) -> Document:
        neighbours = [b if a == site else a for a, b in links if site in (a, b)]
        return {
            "dpid": SITES[site],
            "ports": {other: port_to(other) for other in neighbours},
            "caches": [{"url": cache_url(site), "mac": cache_mac(site), "port": CACHE_PORT}],
            "viewers": [f"{viewer_ip(site)}/24", f"{ipv6(viewer_ip(site))}/64"],
        }

    return {
        "version": 2,
        "scenario": "scenario.json",
        "forwarding": "overlay",
        "labels": f"{LABELS[0]}-{LABELS[-1]}",
        "sites": {site: entry(site) for site in SITES},
        **settings,
    }


class Pilot:
    """The product's programs. The controller reaches the caches through the network's routers.

    The catalog must have the video `news`. `settings` are keys for the inventory.
    """

    def __init__(self, network: WorkingNetwork, scenario: Document, **settings: object) -> None:
        os.environ["TELCOCDN_TOKEN"] = TOKEN
        self._network, self._processes = network, network.processes
        self._controller: Process | None = None
        self.inventory = overlay_inventory(scenario, **settings)
        write_json(WORK / "scenario.json", scenario)
        write_json(INVENTORY, self.inventory)
        library = write_library(read_scenario(scenario).catalog, WORK / "library")
        self._start_server("origin", ORIGIN_IP, "origin", library)
        for site in scenario["topology"]["sites"]:
            name, origin = site["name"], f"http://{ORIGIN_IP}:{HTTP_PORT}"
            store = "--store", WORK / f"store-{name}", "--storage", site["storage"]
            options = "--origin", origin, *store, "--cores", site["cores"]
            self._start_server(f"cache-{name}", cache_ip(name), "cache", *options)

    def _start_server(self, host: str, address: str, *arguments: object) -> None:
        command = [*TELCOCDN, *arguments, "--host", address, "--port", HTTP_PORT]
        self._processes.start(host, command, host=self._network.hosts[host])

    def wait_for_servers(self) -> None:
        def answering() -> bool:
            with suppress(OSError):
                return all(map(_server_status, [ORIGIN_IP, *map(cache_ip, SITES)]))
            return False

        self._processes.wait_for("the servers", answering)

    def start_controller(self) -> None:
        self._controller = self._processes.start("controller", [*TELCOCDN, "controller", INVENTORY])
        self.until("the controller", bool)
        self._network.redial()

    def kill_controller(self) -> None:
        assert self._controller
        self._processes.kill(self._controller)

    def withdraw(self) -> str:
        listener = "--openflow-host", "127.0.0.1", "--openflow-port", OPENFLOW_PORT
        return run("timeout", 120, *TELCOCDN, "withdraw", INVENTORY, *listener)

    def api(self, route: str, method: str = "GET") -> Document:
        response = call(method, f"http://127.0.0.1:{API_PORT}{route}", headers=AUTHORIZED)
        if not response.ok:
            raise ConnectionError(f"{route} answered {response.status_code}: {response.text}")
        return response.json()

    def until(self, what: str, check: Callable[[Document], object]) -> Document:
        """Return the controller's first status that passes."""
        last: Any = None

        def passes() -> object:
            nonlocal last
            try:
                return check(last := self.api("/status"))
            except OSError as error:
                last = error
                return False

        try:
            self._processes.wait_for(what, passes)
        except RunError as error:
            raise RunError(f"{error}: {last}") from None
        return last

    def reload(self, **settings: object) -> None:
        write_json(INVENTORY, self.inventory | settings)
        self.api("/reload", "POST")

    def peer_bytes(self, site: str) -> int:
        """Return how much of what a cache has served came from other caches."""
        return _server_status(cache_ip(site))["bytes_by_source"]["peer"]

    def fetch(self, host: str, site: str, count: int = 1) -> Iterator[tuple[int, int, str]]:
        """Ask a site's cache for a segment, again and again. Yield its status, size and source."""
        with closing(http.client.HTTPConnection(cache_ip(site), HTTP_PORT, timeout=30)) as cache:
            with self._network.hosts[host].entered():
                cache.connect()
            for _ in range(count):
                cache.request("GET", "/news/track0/1.m4s")
                response = cache.getresponse()
                yield response.status, len(response.read()), read_served(response.headers).source

    @contextmanager
    def streaming(self, site: str) -> Iterator[Sequence[Experience]]:
        """Viewers watch `news` at a site throughout the block. The result is complete after it."""
        seen: list[Experience] = []
        over = threading.Event()

        def keep_watching(from_s: int) -> None:
            # With so short a buffer, a viewer asks for a segment every second to the very end.
            url = f"{cache_url(site)}/news/manifest.mpd"
            visit = Visit(url, buffer_s=1, from_s=from_s, watch_s=2)
            with self._network.hosts[f"viewer-{site}"].entered():
                over.wait(from_s / _VIEWERS)  # Their requests spread over each second.
                while not over.is_set():
                    seen.extend(asyncio.run(watch_all([visit])))

        with ThreadPoolExecutor(_VIEWERS) as pool:
            viewers = [pool.submit(keep_watching, from_s) for from_s in range(_VIEWERS)]
            try:
                yield seen
            finally:
                over.set()
        for viewer in viewers:
            viewer.result()


def _server_status(address: str) -> Document:
    return call("GET", f"http://{address}:{HTTP_PORT}/_telcocdn/status", headers=AUTHORIZED).json()
