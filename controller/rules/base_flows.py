"""The flows that a fabric's switch needs under any plan: ARP, LLDP and the shortest paths."""

from collections import Counter
from collections.abc import Iterator
from ipaddress import IPv4Network

from controller.rules.tables import (
    CONTROLLER_PORT,
    IN_PORT,
    IPV4,
    LLDP,
    UNLABELLED,
    Action,
    Capabilities,
    Flow,
    Role,
)
from telcocdn.formats.inventory import Inventory
from telcocdn.formats.inventory.equipment import SwitchEntry
from telcocdn.formats.inventory.schema import Gateway
from telcocdn.model.topology import Topology

_ARP = 0x0806
_PRIORITY, _HAIRPIN_PRIORITY = 100, 140
_ASK = Action("output", CONTROLLER_PORT)


def base_flows(inventory: Inventory, live: Topology, node: int, able: Capabilities) -> list[Flow]:
    # Only hosts ask, and the controller answers them, so nothing is ever flooded.
    flows = [
        Flow(Role.BASE, _PRIORITY, (("in_port", port), ("eth_type", _ARP)), (_ASK,))
        for port in sorted(inventory.switches[node].access_ports)
    ]
    gateway = inventory.gateway
    assert gateway
    ours = ("eth_src", gateway.mac), ("eth_type", LLDP)
    flows.append(Flow(Role.BASE, _PRIORITY, ours, (_ASK,)))
    paths, here = dict(_shortest_paths(inventory, gateway, live, node)), inventory.switches[node]
    flows += [*paths.values(), *_hairpins(here, paths)]
    return flows + list(_arp_answers(here, gateway) if able.answers_arp else ())


def _targets(switch: SwitchEntry) -> list[tuple[IPv4Network, str, int]]:
    """Return each prefix behind a switch, with the MAC address and the port that reach it."""
    servers = [(IPv4Network(s.ip), s.mac, s.port) for s in switch.servers]
    return servers + [(viewers.prefix, viewers.mac, viewers.port) for viewers in switch.viewers]


def _shortest_paths(
    inventory: Inventory, gateway: Gateway, live: Topology, node: int
) -> Iterator[tuple[IPv4Network, Flow]]:
    for dst, there in inventory.switches.items():
        if not live.reaches(node, dst):
            continue
        via = live.shortest_path(node, dst)
        for prefix, mac, port in _targets(there):
            actions: tuple[Action, ...]
            if dst == node:
                rewrite = Action("eth_src", gateway.mac), Action("eth_dst", mac)
                actions = (*rewrite, Action("output", port))
            else:
                actions = (Action("output", inventory.port(node, via[1])),)
            match = ("vlan_vid", UNLABELLED), ("eth_type", IPV4), ("ipv4_dst", str(prefix))
            priority = _PRIORITY + prefix.prefixlen
            yield prefix, Flow(Role.BASE, priority, match, actions, len(via) - 1)


def _hairpins(here: SwitchEntry, paths: dict[IPv4Network, Flow]) -> Iterator[Flow]:
    """Let the prefixes behind one port reach each other: a switch ignores output to that port.

    These flows outrank the plain ones, so longer prefixes that lead elsewhere are repeated too.
    """
    targets = _targets(here)
    for port in [port for port, n in Counter(port for *_, port in targets).items() if n > 1]:
        behind = {prefix for prefix, _, at in targets if at == port}
        lengths, back = {prefix.prefixlen for prefix in behind}, Action("output", port)
        for prefix, flow in paths.items():
            if any(
                prefix.supernet(new_prefix=n) in behind for n in lengths if n <= prefix.prefixlen
            ):
                yield flow._replace(
                    priority=_HAIRPIN_PRIORITY + prefix.prefixlen,
                    match=(("in_port", port), *flow.match),
                    actions=tuple(
                        Action("output", IN_PORT) if a == back else a for a in flow.actions
                    ),
                )


def _arp_answers(here: SwitchEntry, gateway: Gateway) -> Iterator[Flow]:
    """Turn a request for the gateway into an announcement of it, sent to the asker alone.

    OpenFlow 1.3 cannot copy the asker's address into a reply, so the controller answers too.
    """
    for port, mac in sorted(here.hosts):
        asker = ("in_port", port), ("eth_src", mac), ("eth_type", _ARP), ("arp_op", 1)
        answer = {"eth_src": gateway.mac, "eth_dst": mac, "arp_sha": gateway.mac, "arp_tha": mac}
        fields = [*answer.items(), ("arp_op", 2), ("arp_spa", str(gateway.ip)), ("output", IN_PORT)]
        actions = _ASK, *map(Action._make, fields)
        yield Flow(Role.EXTRA, _PRIORITY + 1, (*asker, ("arp_tpa", str(gateway.ip))), actions)
