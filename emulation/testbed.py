"""A running testbed: the network, with the controller, the origin and the caches on it."""

import os
import secrets
import shutil
import sys
from typing import Any

import requests

from emulation import layout
from emulation.isolation import WORK
from emulation.library import write_library
from emulation.network import Network
from emulation.processes import Process, Processes
from telcocdn.cli.options import TOKEN_VARIABLE
from telcocdn.errors import RunError
from telcocdn.formats.documents import write_json
from telcocdn.formats.scenario import scenario_document
from telcocdn.formats.site_plan import CONTROL_PATH
from telcocdn.model.scenario import Scenario
from telcocdn.model.units import SIZE
from telcocdn.plugins import inherited_plugin_files
from telcocdn.workload.forecast import periods

_TELCOCDN = [sys.executable, "-P", "-m", "telcocdn"]
_STORES = WORK / "stores"


class Testbed:
    """Starts the network and the controller, and waits until every switch has its rules."""

    __test__ = False

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.processes = Processes()
        self.patience_s = 60 + 5 * len(scenario.topology.sites)
        self._caches: list[Process] = []
        token = os.environ[TOKEN_VARIABLE] = secrets.token_hex(16)
        self._http = requests.Session()
        self._http.headers["Authorization"] = f"Bearer {token}"

        _, self.planned_for = next(periods(scenario))
        write_json(WORK / "scenario.json", scenario_document(self.planned_for))
        inventory = layout.inventory_document(scenario.topology, "scenario.json")
        write_json(WORK / "inventory.json", inventory)
        ports = "--port", layout.API_PORT, "--openflow-port", layout.OPENFLOW_PORT
        command = [*_TELCOCDN, "controller", WORK / "inventory.json", *ports]
        command += [f"--plugin={path}" for path in inherited_plugin_files()]
        self.processes.start("the controller", command)
        self.network = Network(scenario.topology, self.processes)
        self._wait_until_up("the controller", f"http://127.0.0.1:{layout.API_PORT}/status")
        self.processes.wait_for(
            "the switches", lambda: not self.status()["missing_switches"], self.patience_s
        )

    def _call(self, url: str, body: object = None) -> dict[str, Any]:
        try:
            response = self._http.request("POST" if body else "GET", url, json=body, timeout=60)
            if not response.ok:
                raise RunError(f"{url} answered {response.status_code}: {response.text}")
            answer: dict[str, Any] = response.json()
        except requests.RequestException as error:
            self.processes.check()
            raise ConnectionError(f"{url}: {type(error).__name__}") from None
        return answer

    def _wait_until_up(self, name: str, url: str) -> None:
        def answers() -> bool:
            try:
                return bool(self._call(url))
            except ConnectionError:
                return False

        self.processes.wait_for(name, answers, self.patience_s)

    def controller(self, route: str, body: object = None) -> dict[str, Any]:
        return self._call(f"http://127.0.0.1:{layout.API_PORT}{route}", body)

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

    def _start_server(self, name: str, node: int, *arguments: object) -> Process:
        addresses = "--host", layout.server(node).ip, "--host", layout.management_ips(node)[1]
        command = [*_TELCOCDN, *arguments, *addresses, "--port", layout.HTTP_PORT]
        return self.processes.start(name, command, host=self.network.servers[node])

    def start_origin(self) -> None:
        root = write_library(self.scenario.catalog, WORK / "library")
        self._start_server("the origin", self.scenario.topology.origin, "origin", root)

    def restart_caches(self) -> None:
        """Give every site an empty cache, and wait for those and the origin."""
        topology = self.scenario.topology
        self.processes.stop(self._caches)
        shutil.rmtree(_STORES, ignore_errors=True)
        self._caches = [
            self._start_server(
                f"the cache at {site.name}",
                number,
                *("cache", "--origin", layout.data_url(topology.origin), "--cores", site.cores),
                *("--store", _STORES / str(number), "--storage", SIZE.exact(site.storage_bytes)),
            )
            for number, site in enumerate(topology.sites)
        ]
        for node, name in enumerate(topology.names):
            url = f"{layout.control_url(node)}{CONTROL_PATH}/status"
            self._wait_until_up(f"the server at {name}", url)
