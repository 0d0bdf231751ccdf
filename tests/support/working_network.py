"""An ISP's network that works without telcocdn: bridges, RSTP, OSPF routers and customers.

Build it through `run_isolated`. Nothing in it leads out of those namespaces.
"""

#                A ----------- B         The bridges forward with NORMAL. A is RSTP's root, so C
#                | `.          |         blocks its port to D. RSTP leaves out the spare link A-C,
#                |   `. spare  |         which trunks only an unused VLAN, so NORMAL never uses it.
#                |     `.      |
#   origin       |       `.    |         Each site, with n from 1 for A to 4 for D:
#     |          |         `.  |
#   border ----- D - blocked - C           bridge --- core ------ router --- viewer   10.n.1.2
#     |                                     |  '--- VLAN 10+n ----'
#   office                                  '------ VLAN 10+n --- cache               10.n.0.2
#
# The core is 10.0.0.0/24, untagged, and runs OSPF. IPv6 is alike: 10.n.k.h is 2001:db8:n:k::h.
# The office is the namespace of the switches' daemons, and of any controller.
#
#   branch       is behind B's router, and has 10.3.1.128/25 out of C's viewers' 10.3.1.0/24.
#   customer-A   and customer-C share VLAN 100, and have the addresses of the caches at A and C.
#   line-1       and line-2 are joined at B by another application's flows and group.
#   A drop rule at A keeps A's viewers from D's. Another application is every bridge's master.

import json
import socket
import struct
import threading
from pathlib import Path
from queue import SimpleQueue

from emulation.network.layout import OPENFLOW_PORT
from emulation.network.ovs import start_ovs, widen_packet_sockets
from emulation.system.isolation import WORK
from emulation.system.processes import Processes
from emulation.system.tools import run
from tests.support.drills import ofctl
from tests.support.working_network_hosts import Host, cable

SITES = {"A": 1, "B": 2, "C": 3, "D": 4}
"""A site's number is also its bridge's datapath id."""
ROUTERS = {f"router-{site}": number for site, number in SITES.items()} | {"border": 5}
RING, SPARE, BLOCKED = ("AB", "BC", "CD", "DA"), "AC", "CD"
CACHE_PORT, CUSTOMER_VLAN = 1, 100
ORIGIN_IP, BRANCH_IP, LINE_IPS = "10.5.1.2", "10.3.1.130", ("192.168.0.1", "192.168.0.2")

_CORE_PORT, _GATEWAY_PORT, _CUSTOMER_PORT, _BORDER_PORT, _LINE_PORTS = 2, 3, 4, 5, (6, 7)
_MASTER_PORT = 6654
_RSTP_PRIORITIES = {"A": 4096, "B": 8192, "D": 12288, "C": 16384}

# Only the border may be the designated router, so that every run elects the same one.
_BIRD = """
router id 10.0.0.{number};
log "{log}" all;
protocol device {{ }}
protocol kernel {{ ipv4 {{ export all; }}; }}
protocol kernel {{ ipv6 {{ export all; }}; }}
"""
_OSPF = """
protocol ospf v{version} ospf{version} {{
    debug {{ events }};
    area 0 {{
        interface "core" {{ hello 1; wait 2; retransmit 2; dead 10; priority {priority}; }};
        interface "lan*" {{ stub; }};
    }};
}}
"""


def cache_ip(site: str) -> str:
    return f"10.{SITES[site]}.0.2"


def cache_mac(site: str) -> str:
    return f"02:00:00:00:{SITES[site]:02x}:02"


def viewer_ip(site: str) -> str:
    return f"10.{SITES[site]}.1.2"


def ipv6(ipv4: str) -> str:
    """Return the twin of an address in 10.0.0.0/8."""
    return "2001:db8:{}:{}::{}".format(*ipv4.split(".")[1:])


def port_to(site: str) -> int:
    return 10 + SITES[site]


class ForeignMaster:
    """Another application's connection to a bridge. It claims the master role once, and no more."""

    _HELLO, _ECHO_REQUEST, _ECHO_REPLY, _ROLE_REQUEST, _ROLE_REPLY = 0, 2, 3, 24, 25
    _HEADER = struct.Struct("!BBHI")
    _ROLES = "unchanged", "equal", "master", "slave"

    def __init__(self, switch: socket.socket) -> None:
        self._switch, self._roles = switch, SimpleQueue[str]()
        self._send(self._HELLO)
        threading.Thread(target=self._listen, daemon=True).start()
        self._request("master")

    def role(self) -> str:
        return self._request("unchanged")

    def _request(self, role: str) -> str:
        self._send(self._ROLE_REQUEST, struct.pack("!I4xQ", self._ROLES.index(role), 1))
        return self._roles.get(timeout=60)

    def _send(self, kind: int, body: bytes = b"", xid: int = 0) -> None:
        self._switch.sendall(self._HEADER.pack(4, kind, self._HEADER.size + len(body), xid) + body)

    def _listen(self) -> None:
        messages = self._switch.makefile("rb")
        while header := messages.read(self._HEADER.size):
            _, kind, length, xid = self._HEADER.unpack(header)
            body = messages.read(length - len(header))
            if kind == self._ECHO_REQUEST:
                self._send(self._ECHO_REPLY, body, xid)
            elif kind == self._ROLE_REPLY:
                self._roles.put(self._ROLES[int.from_bytes(body[:4])])
        self._roles.put("disconnected")


class WorkingNetwork:
    """The running network. OSPF needs some seconds more: see `working_network_probes`.

    Each bridge has its site's name, and keeps trying to reach a controller at the default port.
    With `pipeline`, table 0 filters, table 1 is free for an overlay, and table 2 forwards.
    """

    def __init__(self, processes: Processes, *, pipeline: bool = False) -> None:
        self.processes, self.office = processes, Host(new=False)
        self.hosts: dict[str, Host] = {}
        self.plugged: list[tuple[str, str]] = []
        """The host and the interface at the far end of each bridge's edge ports."""
        self._settings: list[object] = []
        self.office.sysctl("ipv6/conf/default/disable_ipv6", 1)
        daemon = start_ovs(processes)
        for site in SITES:
            self._add_site(site)
        for a, b in (*RING, SPARE):
            self._join(a, b)
        self._add_border()
        self._add_customers()
        with socket.create_server(("127.0.0.1", _MASTER_PORT)) as listener:
            run("ovs-vsctl", *self._settings)
            listener.settimeout(60)
            self.masters = [ForeignMaster(listener.accept()[0]) for _ in SITES]
        widen_packet_sockets(daemon)
        # Only now, because giving a bridge its first controller wipes its flows.
        _add_flows(pipeline)
        processes.wait_for("the spanning tree", lambda: self.blocked_ports() == ["C-D"])
        for name in ROUTERS:
            self._start_bird(name)

    def redial(self) -> None:
        """Make the bridges call the controller now. Until one answers, they ignore max_backoff."""
        target = f'target="tcp:127.0.0.1:{OPENFLOW_PORT}"'
        rows = run("ovs-vsctl", "--bare", "--columns=_uuid", "find", "Controller", target).split()
        for each in 'target="tcp:127.0.0.1:1"', target:
            run("ovs-vsctl", *(w for row in rows for w in ("--", "set", "Controller", row, each)))

    def cut(self, a: str, b: str) -> None:
        self.office.ip(f"link set dev {a}-{b} down")

    def sent_bytes(self, site: str, to: str) -> int:
        """Return the kernel's count for a bridge's port to another site, or to its `gateway`."""
        return int(Path(f"/sys/class/net/{site}-{to}/statistics/tx_bytes").read_text())

    def blocked_ports(self) -> list[str]:
        ports = [f"{a}-{b}" for ends in RING for a, b in (ends, ends[::-1])]
        states = run("ovs-vsctl", "--bare", "--columns=rstp_status", "list", "Port", *ports)
        pairs = zip(ports, states.split("\n\n"), strict=True)
        return [port for port, state in pairs if "=Forwarding" not in state]

    def tables(self) -> dict[str, list[str]]:
        """Return each bridge's flows and groups, without their counters."""
        dumps = {site: ofctl("dump-flows", site) + ofctl("dump-groups", site) for site in SITES}
        return {
            site: sorted(line.strip() for line in dump.splitlines() if "reply" not in line)
            for site, dump in dumps.items()
        }

    def flush_neighbours(self) -> None:
        for host in self.office, *self.hosts.values():
            host.ip("neighbour flush all")

    def routes(self, router: str) -> dict[str, str]:
        """Return the next hop of each prefix that OSPF has taught a router."""
        listings = (self.hosts[router].run("ip", "-j", ip, "route") for ip in ("-4", "-6"))
        routes = [route for listing in listings for route in json.loads(listing)]
        return {route["dst"]: route["gateway"] for route in routes if "gateway" in route}

    def adjacencies(self, router: str) -> dict[str, int]:
        """Count a router's full adjacencies in both versions of OSPF, and those it has lost."""
        log = WORK / f"{router}.log"
        text = log.read_text() if log.exists() else ""
        lost = text.count("changed state from Full")
        return {"full": text.count(" to Full") - lost, "lost": lost}

    def _add_host(self, name: str) -> Host:
        host = self.hosts[name] = Host()
        host.sysctl("ipv6/conf/default/accept_dad", 0)
        host.sysctl("ipv4/ip_forward", int(name in ROUTERS))
        host.sysctl("ipv6/conf/all/forwarding", int(name in ROUTERS))
        if name in ROUTERS:
            host.sysctl("ipv6/conf/default/addr_gen_mode", 1)
        host.ip("link set lo up")
        return host

    def _add_port(self, site: str, interface: str, port: int, *settings: str) -> None:
        self._settings += ["--", "add-port", site, interface, *settings]
        self._settings += ["--", "set", "Interface", interface, f"ofport_request={port}"]

    def _plug(self, site: str, port: int, host: str, interface: str, vlan: int = 0) -> None:
        """Without a VLAN the port is a trunk, and gets whatever NORMAL floods."""
        name = f"{site}-{'gateway' if port == _GATEWAY_PORT else port}"
        cable(self.office, name, self.hosts[host], interface)
        access = [f"tag={vlan}"] if vlan else []
        self._add_port(site, name, port, "other_config:rstp-port-admin-edge=true", *access)
        self.plugged.append((host, interface))

    def _add_router(self, name: str, site: str, port: int) -> Host:
        router, number = self._add_host(name), ROUTERS[name]
        self._plug(site, port, name, "core")
        router.ip(
            f"address add 10.0.0.{number}/24 dev core", f"address add fe80::{number}/64 dev core"
        )
        return router

    def _add_site(self, site: str) -> None:
        number, vlan = SITES[site], 10 + SITES[site]
        self._settings += _bridge(site)
        router = self._add_router(f"router-{site}", site, _CORE_PORT)
        cache = self._add_host(f"cache-{site}")
        self._plug(site, _GATEWAY_PORT, f"router-{site}", "lan0", vlan)
        self._plug(site, CACHE_PORT, f"cache-{site}", "data", vlan)
        cache.ip(f"link set dev data address {cache_mac(site)}")
        _add_subnet(router, "lan0", f"10.{number}.0.1", cache, cache_ip(site))
        viewer = self._add_host(f"viewer-{site}")
        cable(router, "lan1", viewer, "data")
        _add_subnet(router, "lan1", f"10.{number}.1.1", viewer, viewer_ip(site))

    def _join(self, a: str, b: str) -> None:
        cable(self.office, f"{a}-{b}", self.office, f"{b}-{a}", mtu=1504)
        spare = ["other_config:rstp-enable=false", "trunks=4000"] if a + b == SPARE else []
        for near, far in (a, b), (b, a):
            self._add_port(near, f"{near}-{far}", port_to(far), *spare)

    def _add_border(self) -> None:
        border, origin = self._add_router("border", "D", _BORDER_PORT), self._add_host("origin")
        cable(border, "lan0", self.office, "data")
        border.ip("address add 10.5.0.1/24 dev lan0")
        self.office.ip("address add 10.5.0.2/24 dev data", "route add 10.0.0.0/8 via 10.5.0.1")
        cable(border, "lan1", origin, "data")
        _add_subnet(border, "lan1", "10.5.1.1", origin, ORIGIN_IP)

    def _add_customers(self) -> None:
        router, branch = self.hosts["router-B"], self._add_host("branch")
        cable(router, "lan2", branch, "data")
        router.ip("address add 10.3.1.129/25 dev lan2")
        branch.ip(f"address add {BRANCH_IP}/25 dev data", "route add 10.0.0.0/8 via 10.3.1.129")
        # C's viewer would answer too, if the packets went by the less specific route.
        self.hosts["viewer-C"].ip(f"address add {BRANCH_IP}/24 dev data")
        for site in "AC":
            customer = self._add_host(f"customer-{site}")
            self._plug(site, _CUSTOMER_PORT, f"customer-{site}", "data", CUSTOMER_VLAN)
            customer.ip(
                f"link set dev data address {cache_mac(site)}",
                f"address add {cache_ip(site)}/8 dev data",
            )
        for end, (port, address) in enumerate(zip(_LINE_PORTS, LINE_IPS, strict=True), start=1):
            line = self._add_host(f"line-{end}")
            self._plug("B", port, f"line-{end}", "data", 200 + end)
            line.ip(f"address add {address}/24 dev data")

    def _start_bird(self, name: str) -> None:
        path = WORK / f"{name}.conf"
        text = _BIRD.format(number=ROUTERS[name], log=path.with_suffix(".log"))
        ospf = [_OSPF.format(version=each, priority=int(name == "border")) for each in (2, 3)]
        path.write_text(text + "".join(ospf))
        command = ["bird", "-f", "-c", path, "-s", path.with_suffix(".ctl")]
        self.processes.start(f"BIRD on {name}", command, host=self.hosts[name])


def _bridge(site: str) -> list[str]:
    """Return the arguments of ovs-vsctl that make a site's bridge."""
    words = ["--", "add-br", site, "--", "set", "Bridge", site, "datapath_type=netdev"]
    words += ["fail_mode=secure", f"other_config:datapath-id={SITES[site]:016x}"]
    words += ["rstp_enable=true", f"other_config:rstp-priority={_RSTP_PRIORITIES[site]}"]
    words.append(f"controller=@{site}{OPENFLOW_PORT},@{site}{_MASTER_PORT}")
    for port in OPENFLOW_PORT, _MASTER_PORT:
        words += ["--", f"--id=@{site}{port}", "create", "Controller"]
        words += [f'target="tcp:127.0.0.1:{port}"', "connection_mode=out-of-band"]
        words.append("max_backoff=1000")
    return words


def _add_subnet(router: Host, interface: str, gateway: str, host: Host, address: str) -> None:
    for each, device, own in (router, interface, gateway), (host, "data", address):
        each.ip(f"address add {own}/24 dev {device}", f"address add {ipv6(own)}/64 dev {device}")
    router.ip(f"address add fe80::1/64 dev {interface}")
    host.ip(f"route add 10.0.0.0/8 via {gateway}", f"route add 2001:db8::/32 via {ipv6(gateway)}")


def _add_flows(pipeline: bool) -> None:
    """The priorities are below an overlay's, which would win wherever its rules matched too."""
    passing = ["table=0,priority=0,actions=goto_table:1", "table=1,priority=0,actions=goto_table:2"]
    forwarding = f"table={2 if pipeline else 0},priority=0,actions=NORMAL"
    for site in SITES:
        ofctl("add-flows", site, "-", stdin="\n".join([*passing * pipeline, forwarding]))
    ofctl("add-flow", "A", "priority=10,ip,nw_src=10.1.1.0/24,nw_dst=10.4.1.0/24,actions=drop")
    one, other = _LINE_PORTS
    ofctl("add-group", "B", f"group_id=7,type=all,bucket=output:{other}")
    ofctl("add-flow", "B", f"cookie=0x99,priority=10,in_port={one},actions=group:7")
    ofctl("add-flow", "B", f"cookie=0x99,priority=10,in_port={other},actions=output:{one}")
