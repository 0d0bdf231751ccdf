"""The rule compiler: from a plan's routes to every switch's flows and groups. It is pure.

Switches in a row hash a connection alike, so a second select group would not split what the first
sent it. Traffic is therefore split once, at its first switch, over whole paths, and a VLAN label
carries the choice for as long as the path differs from the default one.
"""

import zlib
from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from controller.rules.base_flows import IPV4, UNLABELLED, base_flows
from controller.rules.tables import GROUP_IDS, Action, Bucket, Capabilities, Flow, Role, Table
from telcocdn.formats.inventory import Inventory
from telcocdn.model.plan import Routes, WeightedPath
from telcocdn.model.topology import Topology
from telcocdn.model.weights import COARSE_SLOTS, FINE_SLOTS, whole_slots

_TCP, _LABELLED = 6, 0x1000
_LABELS = 4094
_PLANNED_PRIORITY = 200


class Split(NamedTuple):
    """A select group, and what it stands for."""

    src: int
    dst: int
    group_id: int
    paths: tuple[WeightedPath, ...]
    buckets: list[tuple[int, int]]
    """For each bucket, the index of its path and its weight."""


class Rules(NamedTuple):
    """The compiler's output: each switch's table, and the select groups among them."""

    tables: list[Table]
    """By node."""
    splits: list[Split]


def compile_rules(
    inventory: Inventory,
    routes: Routes,
    live: Topology | None = None,
    capabilities: Mapping[int, Capabilities] | None = None,
    away: Collection[int] = (),
) -> Rules:
    """Return every switch's table for these routes.

    A path that leaves the `live` links, or crosses a switch that is `away`, is dropped, and the
    route's other paths take its share.
    """
    live = live or inventory.scenario.topology
    able = [
        (capabilities or {}).get(node, Capabilities()) for node in range(len(inventory.switches))
    ]
    tables = [Table(base_flows(inventory, live, node, able[node])) for node in range(len(able))]
    rules, working = Rules(tables, []), {link.ends for link in live.links + live.ingress}
    for (src, _), planned in sorted(routes.items()):
        paths = [
            path
            for path in planned
            if path.share and all((min(hop), max(hop)) in working for hop in pairwise(path.via))
            if not any(node in away for node in path.via[1:-1])
        ]
        if len(tables[src].groups) >= able[src].groups:
            paths = sorted(paths, key=lambda path: -path.share)[:1]
        if paths:
            total = sum(path.share for path in paths)
            shared = tuple(WeightedPath(via, share / total) for via, share in paths)
            _add_route(inventory, live, rules, shared)
    return rules


def _add_route(
    inventory: Inventory, live: Topology, rules: Rules, paths: tuple[WeightedPath, ...]
) -> None:
    src, dst = paths[0].via[0], paths[0].via[-1]
    sender = inventory.switches[src].server
    pair = (
        ("eth_type", IPV4),
        ("ipv4_src", str(sender.ip)),
        ("ipv4_dst", str(inventory.switches[dst].server.ip)),
    )
    weights = bucket_weights([share for _, share in paths])
    first_hops: dict[int, Bucket] = {}
    for index in dict(weights):
        via = paths[index].via
        detours = [
            h for h in range(len(via) - 1) if via[h + 1] != live.shortest_path(via[h], dst)[1]
        ]
        last, label = max(detours, default=0), None
        if last:
            label = _free_label(via, {bucket.label for bucket in first_hops.values()})
            match = ("vlan_vid", _LABELLED | label), *pair
            for hop in range(1, last + 1):
                output = Action("output", inventory.port(via[hop], via[hop + 1]))
                actions = (Action("pop_label"), output) if hop == last else (output,)
                flow = Flow(Role.TRANSIT, _PLANNED_PRIORITY, match, actions, len(via) - 1 - hop)
                rules.tables[via[hop]].flows.append(flow)
        first_hops[index] = Bucket(1, inventory.port(src, via[1]), label)

    if len(first_hops) == 1:
        (only,) = first_hops.values()
        if only == Bucket(1, inventory.port(src, live.shortest_path(src, dst)[1])):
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
    arrival = ("in_port", sender.port), ("vlan_vid", UNLABELLED)
    flow = Flow(Role.ENTRY, _PLANNED_PRIORITY, (*arrival, *pair, *responses), entry)
    rules.tables[src].flows.append(flow)


def bucket_weights(shares: Sequence[float]) -> list[tuple[int, int]]:
    """Return a path's index and a weight for each bucket. A negligible path gets no bucket."""
    buckets = [(path, count) for path, count in enumerate(whole_slots(shares, FINE_SLOTS)) if count]
    step = FINE_SLOTS // COARSE_SLOTS
    if all(count % step == 0 for _, count in buckets):
        return [(path, count // step) for path, count in buckets]
    if min(count for _, count in buckets) > 1:
        # A bucket of one slot makes the switch use all 64.
        path, count = buckets[0]
        buckets[:1] = [(path, count - 1), (path, 1)]
    return buckets


def _free_label(via: tuple[int, ...], taken: set[int | None]) -> int:
    """Derive the label from the path, so that a path keeps it from one plan to the next."""
    label = zlib.crc32(repr([int(node) for node in via]).encode()) % _LABELS + 1
    while label in taken:
        label = label % _LABELS + 1
    return label
