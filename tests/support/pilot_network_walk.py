"""An operator who follows docs/pilot.md onto a network of three Open vSwitch bridges."""

#   office --- Zürich          One subnet, 192.0.2.0/24, with RSTP and NORMAL. Zürich has the
#              /    x          last priority, so it blocks one of its ports. The office has the
#   .11 --- Bern -- Genève --- .12     origin, the controller and the steering service.

import json
import os
import re
import shlex
import subprocess
import sys
from contextlib import suppress
from itertools import combinations
from pathlib import Path

from emulation.network.ovs import start_ovs
from emulation.system.isolation import WORK
from emulation.system.processes import Processes
from emulation.system.tools import run
from telcocdn import RunError
from tests.support.drills import ofctl
from tests.support.manual import blocks, page_text, record, typed_lines
from tests.support.programs import TOKEN, call
from tests.support.working_network_hosts import Host, cable

_BRIDGES = {"zurich": 1, "bern": 2, "geneve": 3}
_SERVICES = "origin", "cache", "controller", "steer"


def _build(processes):
    """Return the hosts by address."""
    office = Host(new=False)
    hosts = {"zurich": office, "bern": Host(), "geneve": Host()}
    start_ovs(processes)
    words = []

    def add_port(bridge, name, port, *settings):
        words.extend(["--", "add-port", bridge, name, *settings])
        words.extend(["--", "set", "Interface", name, f"ofport_request={port}"])

    for bridge, number in _BRIDGES.items():
        words += ["--", "add-br", bridge, "--", "set", "Bridge", bridge, "datapath_type=netdev"]
        words += [f"other_config:datapath-id={number:016x}", "rstp_enable=true"]
        words.append(f"other_config:rstp-priority={4096 * (4 - number)}")
        cable(office, f"{bridge}-host", hosts[bridge], "data")
        add_port(bridge, f"{bridge}-host", 1, "other_config:rstp-port-admin-edge=true")
    for a, b in combinations(_BRIDGES, 2):
        cable(office, f"{a}-{b}", office, f"{b}-{a}", mtu=1504)
        add_port(a, f"{a}-{b}", 10 + _BRIDGES[b])
        add_port(b, f"{b}-{a}", 10 + _BRIDGES[a])
    # The bridges' ports are the office's interfaces too, and must not answer for its addresses.
    office.sysctl("ipv4/conf/all/arp_ignore", 1)
    office.sysctl("ipv4/conf/all/rp_filter", 1)
    run("ovs-vsctl", *words)
    by_address = {1: office, 2: office, 11: hosts["bern"], 12: hosts["geneve"]}
    for last, host in by_address.items():
        host.ip(f"address add 192.0.2.{last}/24 dev data", "link set lo up")
        if host is not office:
            host.ip(f"link set dev data address 02:00:00:00:00:{last}")
    ofctl("add-group", "bern", "group_id=7,type=all,bucket=output:1")
    ofctl("add-flow", "bern", "priority=500,udp,tp_dst=19,actions=drop")
    return {f"192.0.2.{last}": host for last, host in by_address.items()}


def _tables():
    dumps = (ofctl(kind, bridge) for bridge in _BRIDGES for kind in ("dump-flows", "dump-groups"))
    return [sorted(line for line in dump.splitlines() if "reply" not in line) for dump in dumps]


class _Operator:
    def __init__(self):
        self.processes, self.services = Processes(), {}
        self._hosts = _build(self.processes)

    def type(self, text):
        """Run a block. A service starts on the machine that has its address, and stays running."""
        for bridge in _BRIDGES if "$BRIDGE" in text else [""]:
            for line in typed_lines(text):
                words = shlex.split(line)
                if words[1] in _SERVICES and "--dry-run" not in words:
                    self.start(line)
                else:
                    command, env = ["bash", "-eo", "pipefail", "-c", line], {"BRIDGE": bridge}
                    done = subprocess.run(command, capture_output=True, env=os.environ | env)
                    assert done.returncode == 0, (line, done.stdout, done.stderr)

    def start(self, line):
        host = self._hosts[re.search(r"host (\S+)", line)[1]]
        self.services[line] = self.processes.start(line, shlex.split(line), host=host)

    def restart(self, part):
        (line,) = [line for line in self.services if part in line]
        self.processes.stop([self.services[line]])
        self.start(line)

    def status_when(self, check=lambda status: True):
        """Wait until the deployment is healthy and at rest, and passes the check."""

        def reached():
            with suppress(OSError):
                self.last = status = call("GET", "http://127.0.0.1:8090/status").json()
                is_well = (status["health"], status["state"]) == ("healthy", "ready")
                return is_well and check(status) and status

        try:
            return self.processes.wait_for("a healthy deployment", reached, 120)
        except RunError as error:
            raise RunError(f"{error}: {self.last}") from None

    def play(self):
        """Return the segments played and the requests failed by a viewer in the office."""
        ask = "telcocdn", "play", "http://192.0.2.1:8070/film/manifest.mpd", "--json"
        played = json.loads(run(*ask))
        return played["segments"], played["failed_requests"]


def walk(report):
    """Follow the page from "Move to real machines" to its end, and return what there was to see."""
    (home := WORK / "home").mkdir()
    os.chdir(home)
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    os.environ.update(PATH=path, HOME=str(home), TELCOCDN_TOKEN=TOKEN)
    for page, name in ("networks.md", "links.csv"), ("demand.md", "prefixes.csv"):
        Path(name).write_text(re.search(rf"```csv {name}\n(.*?)```", page_text(page), re.S)[1])
    record("film.mp4")
    run("telcocdn", "package", "film.mp4", "--out", "videos")
    operator = _Operator()
    seen = {"tables": [_tables()]}

    for _, text in blocks("pilot.md", "Move to real machines"):
        operator.type(text)
    seen["none"] = operator.status_when(lambda status: not status["current"]["caches_out"])

    connect, inventory, reload = (text for _, text in blocks("pilot.md", "Add switches"))
    operator.type(connect)
    seen["tables"].append(_tables())
    Path("isp/inventory.yaml").write_text(inventory)
    operator.type(reload)
    seen["overlay"] = operator.status_when(lambda status: status["dead_links"])
    seen["with rules"] = _tables()

    drain, undrain = (text for _, text in blocks("pilot.md", "Upgrade"))
    operator.type(drain)
    operator.status_when(lambda status: status["current"]["caches_out"] == ["Bern"])
    operator.restart("--site Bern")
    operator.type(undrain)
    seen["before upgrade"] = operator.status_when(lambda s: not s["current"]["caches_out"])
    operator.restart("telcocdn steer")
    operator.restart("telcocdn controller")
    seen["upgraded"] = operator.status_when(lambda status: status["dead_links"])
    seen["played"] = operator.play()

    operator.processes.stop(operator.services.values())
    for _, text in blocks("pilot.md", "Remove it"):
        operator.type(text)
        seen["tables"].append(_tables())
    return seen
