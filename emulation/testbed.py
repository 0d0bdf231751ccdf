"""A running testbed: the network, with the controller, the origin and the caches on it."""

import os
import secrets
import shutil
import sys
from collections import Counter
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import requests

from dash_server.transcoding.pool import EMULATED_CORES_VARIABLE
from emulation.access_logs import log_of
from emulation.media.broadcast import root_with_channels, start_broadcasts
from emulation.media.clips import Picture
from emulation.media.library import write_library
from emulation.network import layout
from emulation.network.builder import Network
from emulation.network.congestion import DEFAULT_CONGESTION_CONTROL
from emulation.system.attach import announce
from emulation.system.isolation import WORK
from emulation.system.processes import Process, Processes
from emulation.system.tools import run
from telcocdn.cli.options import TOKEN_VARIABLE
from telcocdn.errors import RunError
from telcocdn.formats.io.documents import write_json
from telcocdn.formats.scenario.loader import scenario_document
from telcocdn.formats.site_plan import CONTROL_PATH
from telcocdn.model.scenario import Scenario
from telcocdn.model.units import SIZE
from telcocdn.plugins import inherited_plugin_files
from telcocdn.workload.forecast import periods

INVENTORY = WORK / "inventory.json"

_TELCOCDN = [sys.executable, "-P", "-m", "telcocdn"]
_STORES = WORK / "stores"


class Testbed:
    """The emulated network and its servers. `settings` are keys for the controller's inventory.

    The origin serves the folder `content`, or else clips, and the scenario's channels. Caches write
    their access logs into the folder `logs`.
    """

    __test__ = False

    def __init__(
        self,
        scenario: Scenario,
        *,
        content: Path | None = None,
        picture: Picture | None = None,
        steered: bool = False,
        logs: Path | None = None,
        congestion_control: str = DEFAULT_CONGESTION_CONTROL,
        **settings: object,
    ) -> None:
        topology = scenario.topology
        self.scenario, self.processes = scenario, Processes()
        self._logs = logs
        self.timeout_s = 60 + 5 * len(topology.sites)
        self.caches: dict[int, Process] = {}
        self.leader: Process | None = None
        self.api = layout.api_url(topology)
        self.entry = layout.steering_url(topology) if steered else None
        """Where viewers start, if not at their own site's cache."""
        self._token = os.environ[TOKEN_VARIABLE] = secrets.token_hex(16)
        os.environ[EMULATED_CORES_VARIABLE] = "1"

        self.tell(next(periods(scenario))[1])
        steering = {"steering": {"url": self.entry, "ttl": "2 s"}} if steered else {}
        self._inventory = layout.inventory_document(topology, "scenario.json")
        self._inventory |= {"periodic": False, "demand_is_known": True, **steering, **settings}
        self.network = Network(topology, self.processes, congestion_control=congestion_control)
        announce(self.network, topology)
        self.origin_root = content or write_library(scenario.catalog, WORK / "library", picture)
        if channels := scenario.channels:
            self.origin_root = root_with_channels(self.origin_root, channels, WORK / "origin")
            start_broadcasts(channels, self.origin_root)
        self._start_server("the origin", topology.origin, "origin", self.origin_root)
        if steered:
            ports = "--host", layout.server(topology.origin).ip, "--port", layout.STEERING_PORT
            apis = [f"--controller={layout.api_url(topology, number)}" for number in (0, 1)]
            command = [*_TELCOCDN, "steer", *apis, *ports, "--state", WORK / "steering"]
            self.processes.start("the steering", command, host=self.network.servers[-1])

    def tell(self, told: Scenario) -> None:
        """Write the scenario that the controller reads when it next starts or reloads."""
        self.planned_for = told
        # Bandwidth traces can be long, and mean nothing to a controller.
        brief = replace(told, viewing=replace(told.viewing, access=()))
        write_json(WORK / "scenario.json", scenario_document(brief))

    def start_afresh(self, planner: str, *options: object) -> None:
        """Start empty caches, and a controller with no past, which rolls out a plan."""
        self.processes.stop(filter(None, [self.leader, *self.caches.values()]))
        for folder in _STORES, INVENTORY.with_suffix(".state"):
            shutil.rmtree(folder, ignore_errors=True)
        for site in range(self.scenario.topology.origin):
            self.start_cache(site)
        for node, name in enumerate(self.scenario.topology.names):
            url = f"{layout.control_url(node)}{CONTROL_PATH}/status"
            self.wait_until_up(f"the server at {name}", url)
        write_json(INVENTORY, self._inventory | {"planner": planner})
        self.leader = self.start_controller(*options)
        self.wait_until_up("the controller", f"{self.api}/status")
        # A switch would wait up to 8 s to try the same address again.
        self.point_switches("tcp:127.0.0.1:1")
        self.point_switches(f"tcp:127.0.0.1:{layout.OPENFLOW_PORT}")

    def point_switches(self, *targets: str) -> None:
        switches = map(layout.switch_name, range(len(self.scenario.topology.names)))
        run("ovs-vsctl", *(w for s in switches for w in layout.controller_commands(s, *targets)))

    def start_controller(self, *options: object, number: int = 0) -> Process:
        """Number 1 has the ports of a standby."""
        host = layout.management_ips(self.scenario.topology.origin)[0]
        ports = "--port", layout.API_PORT + number, "--openflow-port", layout.OPENFLOW_PORT + number
        command = [
            *_TELCOCDN,
            "controller",
            INVENTORY,
            "--host",
            host,
            *ports,
            *_plugins(),
            *options,
        ]
        return self.processes.start("the controller", command)

    def start_cache(self, number: int) -> None:
        topology = self.scenario.topology
        site = topology.sites[number]
        self.caches[number] = self._start_server(
            f"the cache at {site.name}",
            number,
            *("cache", "--origin", layout.data_url(topology.origin), "--cores", site.cores),
            *("--store", _STORES / str(number), "--storage", SIZE.exact(site.storage_bytes)),
            *([f"--access-log={log_of(number, self._logs)}"] if self._logs else []),
            *_plugins(),
        )

    def _start_server(self, name: str, node: int, *arguments: object) -> Process:
        addresses = "--host", layout.server(node).ip, "--host", layout.management_ips(node)[1]
        command = [*_TELCOCDN, *arguments, *addresses, "--port", layout.HTTP_PORT]
        return self.processes.start(name, command, host=self.network.servers[node])

    def request(self, method: str, url: str, **body: Any) -> requests.Response:
        headers = {"Authorization": f"Bearer {self._token}"}
        try:
            return requests.request(method, url, headers=headers, timeout=60, **body)
        except requests.RequestException as error:
            self.processes.check()
            raise ConnectionError(f"{url}: {type(error).__name__}") from None

    def despite_faults(self) -> AbstractContextManager[None]:
        """Pass over a server that does not answer, if the scenario has faults."""
        return suppress(*[ConnectionError] * bool(self.scenario.faults))

    def _call(self, url: str, body: object = None) -> dict[str, Any]:
        response = self.request("GET" if body is None else "POST", url, json=body)
        if not response.ok:
            raise RunError(f"{url} answered {response.status_code}: {response.text}")
        answer: dict[str, Any] = response.json()
        return answer

    def wait_until_up(self, name: str, url: str) -> None:
        def answers() -> bool:
            try:
                return self.request("GET", url).ok
            except ConnectionError:
                return False

        self.processes.wait_for(name, answers, self.timeout_s)

    def controller(self, route: str, body: object = None) -> dict[str, Any]:
        return self._call(self.api + route, body)

    def status(self) -> dict[str, Any]:
        """Return the controller's status. Anything that it has reported spoils a measurement."""
        status = self.controller("/status")
        if status["errors"] or status["state"] == "failed":
            raise RunError("\n".join(["the controller failed:", *status["errors"][:5]]))
        return status

    def server_status(self, node: int) -> dict[str, Any]:
        return self._call(f"{layout.control_url(node)}{CONTROL_PATH}/status")

    def origin_bytes(self) -> int:
        return int(self.server_status(self.scenario.topology.origin)["bytes"])

    def channel_bytes(self) -> Counter[str]:
        """Return what the origin has sent of each channel."""
        sent, channels = Counter[str](), self.scenario.channels
        if channels:
            url = f"{layout.control_url(self.scenario.topology.origin)}{CONTROL_PATH}/folders"
            by_folder = self._call(url).items()
            for channel in channels:
                own = unquote(channel.folder)
                sent[channel.name] = sum(size for path, size in by_folder if path.startswith(own))
        return sent


def _plugins() -> list[str]:
    return [f"--plugin={path}" for path in inherited_plugin_files()]
