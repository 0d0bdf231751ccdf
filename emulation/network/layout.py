"""The testbed's addressing plan: names, addresses and ports.

All derive from node numbers, never from the names in a scenario.
"""

from typing import Any, NamedTuple

from telcocdn.formats.inventory import INVENTORY_VERSION
from telcocdn.model.topology import Link, Topology

MAX_SITES = 250

DATA_NETWORK, MANAGEMENT_NETWORK = "10.0.0.0/8", "172.16.0.0/16"
GATEWAY_IP, GATEWAY_MAC = "10.0.0.1", "02:00:00:00:00:01"
STEERING_PORT, HTTP_PORT, API_PORT, OPENFLOW_PORT = 8070, 8080, 8090, 6653
SERVER_PORT, VIEWER_PORT = 1, 2


class Host(NamedTuple):
    """The name, IP address and MAC address of a Mininet host."""

    name: str
    ip: str
    mac: str


def server(node: int) -> Host:
    """Return a site's cache, or the origin."""
    return Host(f"c{node + 1}", f"10.{node + 1}.0.2", f"02:00:00:{node + 1:02x}:00:02")


def viewer(site: int) -> Host:
    return Host(f"v{site + 1}", f"10.{site + 1}.1.2", f"02:00:00:{site + 1:02x}:01:02")


def viewer_prefix(site: int) -> str:
    return f"10.{site + 1}.1.0/24"


def management_ips(node: int) -> tuple[str, str]:
    """Return the controller's and the server's end of the link that carries control traffic."""
    return f"172.16.{node + 1}.1", f"172.16.{node + 1}.2"


def data_url(node: int) -> str:
    return f"http://{server(node).ip}:{HTTP_PORT}"


def control_url(node: int) -> str:
    return f"http://{management_ips(node)[1]}:{HTTP_PORT}"


def api_url(topology: Topology, controller: int = 0) -> str:
    return f"http://{management_ips(topology.origin)[0]}:{API_PORT + controller}"


def steering_url(topology: Topology) -> str:
    return f"http://{server(topology.origin).ip}:{STEERING_PORT}"


def controller_commands(switch: str, *targets: str) -> list[str]:
    """Return arguments for ovs-vsctl. They replace the switch's controllers."""
    words = ["--", "set", "Bridge", switch]
    words.append(f"controller={','.join(f'@{switch}c{n}' for n in range(len(targets)))}")
    for number, target in enumerate(targets):
        words += ["--", f"--id=@{switch}c{number}", "create", "Controller"]
        words += [f'target="{target}"', "connection_mode=out-of-band"]
    return words


def switch_name(node: int) -> str:
    return f"s{node + 1}"


def port_to(neighbour: int) -> int:
    return 100 + neighbour


def interface(node: int, neighbour: int) -> str:
    return f"{switch_name(node)}-{switch_name(neighbour)}"


def all_links(topology: Topology) -> tuple[Link, ...]:
    return topology.links + topology.ingress


def inventory_document(topology: Topology, scenario_file: str) -> dict[str, Any]:
    def entry(node: int) -> dict[str, Any]:
        ends = [(link.a, link.b) for link in all_links(topology) if node in (link.a, link.b)]
        neighbours = [b if a == node else a for a, b in ends]
        audience = {"prefix": viewer_prefix(node), "mac": viewer(node).mac, "port": VIEWER_PORT}
        return {
            "dpid": node + 1,
            "ports": {topology.names[other]: port_to(other) for other in neighbours},
            "server": {
                "ip": server(node).ip,
                "mac": server(node).mac,
                "port": SERVER_PORT,
                "http_port": HTTP_PORT,
                "control_url": control_url(node),
            },
            "viewers": [] if node == topology.origin else [audience],
        }

    return {
        "version": INVENTORY_VERSION,
        "forwarding": "fabric",
        "scenario": scenario_file,
        "gateway": {"ip": GATEWAY_IP, "mac": GATEWAY_MAC},
        "sites": {site.name: entry(number) for number, site in enumerate(topology.sites)},
        "origin": entry(topology.origin),
    }
