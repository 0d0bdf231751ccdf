"""The rule compiler: from a plan's routes to every switch's flows and groups. It is pure.

Switches in a row hash a connection alike, so a second select group would not split what the first
sent it. Traffic is therefore split once, at its first switch, over whole paths, and a VLAN label
carries the choice for as long as the path differs from the default one.
"""

import zlib
from ipaddress import IPv4Network
from typing import NamedTuple

from controller.tables import CONTROLLER_PORT, GROUP_IDS, Action, Bucket, Flow, Role, Table
from controller.weights import bucket_weights
from telcocdn.formats.inventory import Inventory
from telcocdn.model.plan import Routes, WeightedPath

_IPV4, _ARP, _TCP = 0x0800, 0x0806, 6
_UNLABELLED, _LABELLED = 0, 0x1000
_LABELS = 4094
_DEFAULT_PRIORITY, _PLANNED_PRIORITY = 100, 200


class Split(NamedTuple):
    """A select group, and what it stands for."""

    src: int
    dst: int
    group_id: int
    paths: tuple[WeightedPath, ...]
    buckets: list[tuple[int, int]]
    """For each bucket, the index of its path and its weight."""


class Rules(NamedTuple):
    tables: list[Table]
    """By node."""
    splits: list[Split]


def compile_rules(inventory: Inventory, routes: Routes) -> Rules:
    nodes = range(len(inventory.nodes))
    rules = Rules([Table(_base_flows(inventory, node)) for node in nodes], [])
    for (src, dst), paths in sorted(routes.items()):
        _add_route(inventory, rules, src, dst, paths)
    return rules


def _next_hop(inventory: Inventory, node: int, dst: int) -> int:
    return inventory.scenario.topology.shortest_path(node, dst)[1]


def _base_flows(inventory: Inventory, node: int) -> list[Flow]:
    here = inventory.nodes[node]
    # Only hosts ask, and the controller answers them, so nothing is ever flooded.
    ask = (Action("output", CONTROLLER_PORT),)
    flows = [
        Flow(Role.BASE, _DEFAULT_PRIORITY, (("in_port", port), ("eth_type", _ARP)), ask)
        for port in sorted({here.server.port, *(viewers.port for viewers in here.viewers)})
    ]
    for dst, there in enumerate(inventory.nodes):
        targets = [(IPv4Network(there.server.ip), there.server.mac, there.server.port)]
        targets += [(viewers.prefix, viewers.mac, viewers.port) for viewers in there.viewers]
        for prefix, mac, port in targets:
            actions: tuple[Action, ...]
            if dst == node:
                rewrite = Action("eth_src", inventory.gateway.mac), Action("eth_dst", mac)
                actions = (*rewrite, Action("output", port))
            else:
                actions = (Action("output", inventory.port(node, _next_hop(inventory, node, dst))),)
            match = ("vlan_vid", _UNLABELLED), ("eth_type", _IPV4), ("ipv4_dst", str(prefix))
            flows.append(Flow(Role.BASE, _DEFAULT_PRIORITY + prefix.prefixlen, match, actions))
    return flows


def _add_route(
    inventory: Inventory, rules: Rules, src: int, dst: int, paths: tuple[WeightedPath, ...]
) -> None:
    sender = inventory.nodes[src].server
    pair = (
        ("eth_type", _IPV4),
        ("ipv4_src", str(sender.ip)),
        ("ipv4_dst", str(inventory.nodes[dst].server.ip)),
    )
    weights = bucket_weights([share for _, share in paths])
    first_hops: dict[int, Bucket] = {}
    for index in dict(weights):
        via = paths[index].via
        detours = [
            h for h in range(len(via) - 1) if via[h + 1] != _next_hop(inventory, via[h], dst)
        ]
        last, label = max(detours, default=0), None
        if last:
            label = _free_label(via, {bucket.label for bucket in first_hops.values()})
            match = ("vlan_vid", _LABELLED | label), *pair
            for hop in range(1, last + 1):
                output = Action("output", inventory.port(via[hop], via[hop + 1]))
                actions = (Action("pop_label"), output) if hop == last else (output,)
                flow = Flow(Role.TRANSIT, _PLANNED_PRIORITY, match, actions)
                rules.tables[via[hop]].flows.append(flow)
        first_hops[index] = Bucket(1, inventory.port(src, via[1]), label)

    if len(first_hops) == 1:
        (only,) = first_hops.values()
        if only == Bucket(1, inventory.port(src, _next_hop(inventory, src, dst))):
            return
        entry = only.actions
    else:
        group_id = GROUP_IDS[dst]
        buckets = tuple(first_hops[index]._replace(weight=weight) for index, weight in weights)
        rules.tables[src].groups[group_id] = buckets
        rules.splits.append(Split(src, dst, group_id, paths, weights))
        entry = (Action("group", group_id),)
    # Requests and acknowledgements between the same two servers stay on the default path.
    responses = ("ip_proto", _TCP), ("tcp_src", sender.http_port)
    arrival = ("in_port", sender.port), ("vlan_vid", _UNLABELLED)
    flow = Flow(Role.ENTRY, _PLANNED_PRIORITY, (*arrival, *pair, *responses), entry)
    rules.tables[src].flows.append(flow)


def _free_label(via: tuple[int, ...], taken: set[int | None]) -> int:
    """Derive the label from the path, so that a path keeps it from one plan to the next."""
    label = zlib.crc32(repr([int(node) for node in via]).encode()) % _LABELS + 1
    while label in taken:
        label = label % _LABELS + 1
    return label
