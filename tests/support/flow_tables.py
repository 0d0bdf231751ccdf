"""Inventories for tests, and a model of OpenFlow tables to walk packets through."""

from collections import Counter
from functools import cache
from ipaddress import ip_address, ip_network

from controller.rules.diff import RemoveFlow, RemoveGroup, SetGroup, plan_changes
from controller.rules.tables import NORMAL_PORT, Installed, is_select
from emulation.network import layout
from telcocdn.formats.inventory import read_inventory
from telcocdn.formats.scenario.loader import read_scenario
from tests.support.scenarios import tiny


def inventory_of(document):
    scenario = read_scenario(document)
    return read_inventory(layout.inventory_document(scenario.topology, "unused"), scenario)


def overlay_document(topology, **settings):
    """Return an overlay's inventory with the testbed's switches, less the origin's."""
    sites = layout.inventory_document(topology, "unused")["sites"]
    for site in sites.values():
        server = site.pop("server")
        site["caches"] = [{key: server[key] for key in ("ip", "mac", "port")}]
        site["viewers"] = [each["prefix"] for each in site["viewers"]]
        site["ports"].pop("origin", None)
    top = {"version": 2, "scenario": "unused", "forwarding": "overlay", "labels": "3900-3999"}
    return top | {"sites": sites} | settings


def overlay_of(document, **settings):
    scenario = read_scenario(document)
    return read_inventory(overlay_document(scenario.topology, **settings), scenario)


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


def matching_flow(table, packet):
    hits = [flow for flow in table.flows if _matches(flow, packet)]
    best = [hit for hit in hits if hit.priority == max(h.priority for h in hits)]
    assert len(best) <= 1
    return best[0] if best else None


def _choices(table, actions, dead_ports):
    """Return the weight and the actions of each way in which a switch may treat a packet."""
    if actions[0].kind != "group":
        return [(1, actions)]
    buckets = table.groups[actions[0].value]
    live = [
        (b.weight or 1, ways)
        for b in buckets
        if (ways := _choices(table, b.actions, dead_ports)) and b.port not in dead_ports
    ]
    chosen = live if is_select(buckets) else live[:1]
    return [(weight * part, each) for weight, ways in chosen for part, each in ways]


NATIVE = "the network's own forwarding"


def walk(inventory, tables, src, dst, *, dead_ports=(), servers=(0, 0), **fields):
    """Send from one server to another. Return the share that arrives by each path of nodes.

    In an overlay, what no rule takes at the first switch is NATIVE. `dead_ports` are of that one.
    `servers` says which of each site's servers is meant.
    """
    names, nodes, arrived = inventory.scenario.topology.names, inventory.switches, Counter()

    def step(via, packet, share):
        node = via[-1]
        assert via.count(node) == 1, f"a loop: {via}"
        if not (flow := matching_flow(tables[node], packet)):
            assert (inventory.forwarding, via) == ("overlay", (src,)), f"lost at the end of {via}"
            arrived[NATIVE] += share
            return
        choices = _choices(tables[node], flow.actions, dead_ports)
        for weight, actions in choices:
            sent, part = _apply(actions, packet), share * weight / sum(w for w, _ in choices)
            if sent["output"] == NORMAL_PORT:
                assert not sent["vlan_vid"]
                arrived[NATIVE] += part
            elif sent["output"] in {server.port for server in nodes[node].servers}:
                assert (node, sent["vlan_vid"], sent["eth_dst"]) == (dst, 0, receiver.mac)
                assert sent["output"] == receiver.port
                arrived[via] += part
            else:
                (name,) = [n for n, port in nodes[node].ports.items() if port == sent["output"]]
                in_port = nodes[names.index(name)].ports[names[node]]
                step((*via, names.index(name)), sent | {"in_port": in_port}, part)

    sender, receiver = nodes[src].servers[servers[0]], nodes[dst].servers[servers[1]]
    addresses = {"eth_src": sender.mac, "ipv4_src": sender.ip, "ipv4_dst": receiver.ip}
    headers = {"eth_type": 0x0800, "vlan_vid": 0, "ip_proto": 6, "tcp_src": layout.HTTP_PORT}
    step((src,), {"in_port": sender.port} | headers | addresses | fields, 1.0)
    return arrived


def _change(table, wanted):
    if isinstance(wanted, SetGroup):
        assert wanted.exists == (wanted.group_id in table.groups)
        table.groups[wanted.group_id] = wanted.buckets
    elif isinstance(wanted, RemoveGroup):
        del table.groups[wanted.group_id]
    elif isinstance(wanted, RemoveFlow):
        table.flows = [flow for flow in table.flows if flow.cookie != wanted.cookie]
    else:
        same = wanted.priority, wanted.match
        table.flows = [f for f in table.flows if (f.priority, f.match) != same] + [wanted]


def in_steps(tables, wanted):
    """Change the tables as the controller does, and yield after each message."""
    planned = [plan_changes(Installed.of(tables[node]), wanted[node]) for node in tables]
    for step in sorted(set().union(*planned)):
        for table, changes in zip(tables.values(), planned, strict=True):
            for each in changes.get(step, ()):
                _change(table, each)
                yield
    assert {n: Installed.of(t) for n, t in tables.items()} == {
        n: Installed.of(t) for n, t in wanted.items()
    }
