"""The flows that a switch needs under any plan: ARP, LLDP and the shortest paths. It is pure."""

from collections.abc import Iterator
from ipaddress import IPv4Network

from controller.rules.tables import CONTROLLER_PORT, IN_PORT, LLDP, Action, Capabilities, Flow, Role
from telcocdn.formats.inventory import Inventory
from telcocdn.model.topology import Topology

IPV4, UNLABELLED = 0x0800, 0

_ARP = 0x0806
_PRIORITY = 100
_ASK = Action("output", CONTROLLER_PORT)


def base_flows(inventory: Inventory, live: Topology, node: int, able: Capabilities) -> list[Flow]:
    # Only hosts ask, and the controller answers them, so nothing is ever flooded.
    flows = [
        Flow(Role.BASE, _PRIORITY, (("in_port", port), ("eth_type", _ARP)), (_ASK,))
        for port in sorted(inventory.switches[node].access_ports)
    ]
    ours = ("eth_src", inventory.gateway.mac), ("eth_type", LLDP)
    flows.append(Flow(Role.BASE, _PRIORITY, ours, (_ASK,)))
    flows += _shortest_paths(inventory, live, node)
    return flows + list(_arp_answers(inventory, node) if able.answers_arp else ())


def _shortest_paths(inventory: Inventory, live: Topology, node: int) -> Iterator[Flow]:
    for dst, there in inventory.switches.items():
        if not live.reaches(node, dst):
            continue
        via = live.shortest_path(node, dst)
        targets = [(IPv4Network(there.server.ip), there.server.mac, there.server.port)]
        targets += [(viewers.prefix, viewers.mac, viewers.port) for viewers in there.viewers]
        for prefix, mac, port in targets:
            actions: tuple[Action, ...]
            if dst == node:
                rewrite = Action("eth_src", inventory.gateway.mac), Action("eth_dst", mac)
                actions = (*rewrite, Action("output", port))
            else:
                actions = (Action("output", inventory.port(node, via[1])),)
            match = ("vlan_vid", UNLABELLED), ("eth_type", IPV4), ("ipv4_dst", str(prefix))
            yield Flow(Role.BASE, _PRIORITY + prefix.prefixlen, match, actions, len(via) - 1)


def _arp_answers(inventory: Inventory, node: int) -> Iterator[Flow]:
    """Turn a request for the gateway into an announcement of it, sent to the asker alone.

    OpenFlow 1.3 cannot copy the asker's address into a reply, so the controller answers too.
    """
    here, gateway = inventory.switches[node], inventory.gateway
    hosts = {(here.server.port, here.server.mac), *((v.port, v.mac) for v in here.viewers)}
    for port, mac in sorted(hosts):
        asker = ("in_port", port), ("eth_src", mac), ("eth_type", _ARP), ("arp_op", 1)
        answer = {"eth_src": gateway.mac, "eth_dst": mac, "arp_sha": gateway.mac, "arp_tha": mac}
        fields = [*answer.items(), ("arp_op", 2), ("arp_spa", str(gateway.ip)), ("output", IN_PORT)]
        actions = _ASK, *map(Action._make, fields)
        yield Flow(Role.EXTRA, _PRIORITY + 1, (*asker, ("arp_tpa", str(gateway.ip))), actions)
