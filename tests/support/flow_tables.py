"""Inventories for tests, and a model of OpenFlow tables to walk packets through."""

from collections import Counter
from functools import cache
from ipaddress import ip_address, ip_network

from emulation.network import layout
from telcocdn.formats.inventory import read_inventory
from telcocdn.formats.scenario.loader import read_scenario
from tests.support.scenarios import tiny


def inventory_of(document):
    scenario = read_scenario(document)
    return read_inventory(layout.inventory_document(scenario.topology, "unused"), scenario)


def two_forks():
    """Return a scenario whose one demand fills every link, which fixes each link's share."""
    #                    70     70     45      45
    #                   .--- A ---.   .--- C ---.
    #   origin --- SRC              MID -35- D -35- DST
    #                   '--- B ---'   '--- E ---'
    #                    30     30     20      20
    links = {"SRC-A": 70, "A-MID": 70, "SRC-B": 30, "B-MID": 30}
    links |= {"MID-C": 45, "C-DST": 45, "MID-D": 35, "D-DST": 35, "MID-E": 20, "E-DST": 20}
    return tiny(
        sites={"SRC": (0.1, 0)} | dict.fromkeys(["A", "B", "MID", "C", "D", "E", "DST"], (0, 0)),
        links=links,
        ingress={"SRC": 10},
        ladder=[{"name": "only", "bitrate": "0.1 Mbps"}],
        demand={"SRC news/only": 1, "DST news/only": 100},
    )


@cache
def _is_in(address, prefix):
    return ip_address(address) in ip_network(prefix)


def _matches(flow, packet):
    return all(
        _is_in(packet[field], value)
        if field.startswith("ipv4") and field in packet
        else packet.get(field) == value
        for field, value in flow.match
    )


def _apply(actions, packet):
    packet = dict(packet)
    for kind, value in actions:
        if kind == "push_label":
            assert not packet["vlan_vid"]
            packet["vlan_vid"] = 0x1000 | value
        elif kind == "pop_label":
            assert packet["vlan_vid"]
            packet["vlan_vid"] = 0
        else:
            packet[kind] = value
    return packet


def walk(inventory, tables, src, dst, *, tcp_src=layout.HTTP_PORT):
    """Send from one server to another. Return the share that arrives by each path of nodes."""
    names, nodes, arrived = inventory.scenario.topology.names, inventory.switches, Counter()

    def step(via, packet, share):
        node = via[-1]
        assert via.count(node) == 1, f"a loop: {via}"
        hits = [flow for flow in tables[node].flows if _matches(flow, packet)]
        assert hits, f"dropped at the end of {via}"
        (flow,) = [hit for hit in hits if hit.priority == max(h.priority for h in hits)]
        choices = [(1, flow.actions)]
        if flow.actions[0].kind == "group":
            choices = [(b.weight, b.actions) for b in tables[node].groups[flow.actions[0].value]]
        for weight, actions in choices:
            sent, part = _apply(actions, packet), share * weight / sum(w for w, _ in choices)
            if sent["output"] == nodes[node].server.port:
                assert (node, sent["vlan_vid"], sent["eth_dst"]) == (dst, 0, nodes[dst].server.mac)
                arrived[via] += part
            else:
                (name,) = [n for n, port in nodes[node].ports.items() if port == sent["output"]]
                in_port = nodes[names.index(name)].ports[names[node]]
                step((*via, names.index(name)), sent | {"in_port": in_port}, part)

    addresses = {"ipv4_src": nodes[src].server.ip, "ipv4_dst": nodes[dst].server.ip}
    headers = {"eth_type": 0x0800, "vlan_vid": 0, "ip_proto": 6, "tcp_src": tcp_src}
    step((src,), {"in_port": nodes[src].server.port} | headers | addresses, 1.0)
    return arrived
