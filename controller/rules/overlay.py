"""The rule compiler for an overlay: rules for the video between caches, and for nothing else.

There are no default paths of ours to fall into, so a label stays on a packet to the last switch.
Whatever has no rule here is forwarded by the network as it was before.
"""

from collections.abc import Collection, Iterator, Mapping

from controller.rules.paths import Rules, Split, bucket_weights, stable_choice, usable_paths
from controller.rules.tables import (
    CONTROLLER_PORT,
    GROUP_IDS,
    IPV4,
    IPV6,
    LABELLED,
    LLDP,
    NORMAL_PORT,
    TCP,
    UNLABELLED,
    Action,
    Bucket,
    Capabilities,
    Flow,
    Match,
    Role,
    Table,
)
from telcocdn.formats.inventory import Allotment, Inventory
from telcocdn.formats.inventory.equipment import Host
from telcocdn.model.plan import Routes, WeightedPath
from telcocdn.model.topology import Ends

PROBE_MAC = "02:7c:d0:00:00:01"
"""The source of our LLDP probes, by which a rule tells them from anyone else's."""

_GRACE_S = 5
"""A path outlives the rule that labels packets for it, or the network would flood those."""
_SELECT_IDS, _FAILOVER_OFFSET = GROUP_IDS[: len(GROUP_IDS) // 2], len(GROUP_IDS) // 2


def overlay_rules(
    inventory: Inventory,
    routes: Routes,
    links: Collection[Ends] | None = None,
    capabilities: Mapping[int, Capabilities] | None = None,
) -> Rules:
    """Return the tables of the switches in `capabilities`, for the paths that keep to `links`.

    By default those are all switches, and all links between them.
    """
    assert inventory.allotment
    if capabilities is None:
        capabilities = dict.fromkeys(inventory.switches, Capabilities())
    if links is None:
        links = inventory.cabled_links()
    compiler = _Compiler(inventory, inventory.allotment, capabilities)
    open_links = {ends for ends in links if all(node in capabilities for node in ends)}
    steered = [
        pair for pair in sorted(routes) if compiler.add_route(*pair, routes[pair], open_links)
    ]
    return compiler.rules._replace(steered=frozenset(steered))


class _Compiler:
    def __init__(
        self, inventory: Inventory, allotment: Allotment, capabilities: Mapping[int, Capabilities]
    ) -> None:
        self._inventory, self._allotment, self._able = inventory, allotment, capabilities
        self._hosts = {n: each.servers for n, each in inventory.switches.items() if each.servers}
        probes = ("eth_src", PROBE_MAC), ("eth_type", LLDP)
        to_us = self._flow(Role.BASE, probes, (Action("output", CONTROLLER_PORT),))
        self.rules = Rules({node: Table([to_us]) for node in capabilities}, [])
        self._group_ids: dict[int, int] = {}
        for node, (host, *_) in self._hosts.items():
            self._group_ids[node] = stable_choice(host.ip, _SELECT_IDS, self._group_ids.values())

    def add_route(
        self, src: int, dst: int, planned: tuple[WeightedPath, ...], links: Collection[Ends]
    ) -> bool:
        """Add a route's rules, and return whether it has any."""
        pairs = [
            (sender, receiver)
            for sender in self._hosts.get(src, ())
            for receiver in self._hosts.get(dst, ())
            if sender.ip.version == receiver.ip.version
        ]
        if not (pairs and src in self._able):
            return False
        table, allowed = self.rules.tables[src], self._allotment.labels
        has_room = sum(group in _SELECT_IDS for group in table.groups) < self._able[src].groups
        paths = usable_paths(planned, links, (), len(allowed) if has_room else 1)
        if not paths:
            return False
        weights = bucket_weights([share for _, share in paths])
        hops: dict[int, Bucket] = {}
        for index in dict(weights):
            via, taken = paths[index].via, {bucket.label for bucket in hops.values()}
            label = stable_choice([self._inventory.switches[n].dpid for n in via], allowed, taken)
            for sender, receiver in pairs:
                for node, flow in self._along(via, label, _video(sender, receiver), receiver):
                    self.rules.tables[node].flows.append(flow)
            hops[index] = Bucket(0, self._inventory.port(src, via[1]), label)

        group_id, (chosen, *others) = self._group_ids[dst], hops.values()
        if others:
            table.groups[group_id] = tuple(hops[i]._replace(weight=n) for i, n in weights)
            self.rules.splits.append(Split(src, dst, group_id, paths, weights))
            chosen = Bucket(0, 0, onward=Action("group", group_id))
        actions = dict.fromkeys((sender.port for sender, _ in pairs), chosen.actions)
        if self._able[src].fails_over:
            for number, port in enumerate(actions):
                failover_id = self._failover_id(table, group_id, port if number else None)
                # The port that a packet came in by is up, so the second bucket always is.
                table.groups[failover_id] = chosen, self._fallback(port)
                actions[port] = (Action("group", failover_id),)
        for sender, receiver in pairs:
            match = ("in_port", sender.port), ("vlan_vid", UNLABELLED), *_video(sender, receiver)
            table.flows.append(self._flow(Role.ENTRY, match, actions[sender.port]))
        return True

    def _failover_id(self, table: Table, group_id: int, further_port: int | None) -> int:
        """Return the id of a route's fast-failover group, of which each sending port has one."""
        if further_port is None:
            return group_id + _FAILOVER_OFFSET
        taken = {*table.groups, *(each + _FAILOVER_OFFSET for each in self._group_ids.values())}
        return stable_choice((group_id, further_port), GROUP_IDS[_FAILOVER_OFFSET:], taken)

    def _along(
        self, via: tuple[int, ...], label: int, video: Match, receiver: Host
    ) -> Iterator[tuple[int, Flow]]:
        """Yield the flow of each switch after a path's first."""
        port = self._inventory.port
        for hop, node in enumerate(via[1:], 1):
            actions: tuple[Action, ...]
            if hops_left := len(via) - 1 - hop:
                actions = (Action("output", port(node, via[hop + 1])),)
            else:
                # The sender addressed the frame to its router, which this path has gone round.
                readdress = Action("eth_dst", receiver.mac)
                actions = Action("pop_label"), readdress, Action("output", receiver.port)
            arrival = ("in_port", port(node, via[hop - 1])), ("vlan_vid", LABELLED | label)
            yield node, self._flow(Role.TRANSIT, (*arrival, *video), actions, hops_left)

    def _fallback(self, watched: int) -> Bucket:
        table = self._allotment.fallback_table
        own = Action("output", NORMAL_PORT) if table is None else Action("resubmit", table)
        return Bucket(0, watched, onward=own)

    def _flow(
        self, role: Role, match: Match, actions: tuple[Action, ...], hops_left: int = 0
    ) -> Flow:
        given = self._allotment
        lifetime_s = given.lifetime_s + _GRACE_S * (role is not Role.ENTRY)
        return Flow(role, given.priority, match, actions, hops_left, given.table, lifetime_s)


def _video(sender: Host, receiver: Host) -> Match:
    """Match one cache's responses to another. Requests and acknowledgements are left alone."""
    family = f"ipv{sender.ip.version}"
    return (
        ("eth_src", sender.mac),
        ("eth_type", IPV4 if sender.ip.version == 4 else IPV6),
        (f"{family}_src", str(sender.ip)),
        (f"{family}_dst", str(receiver.ip)),
        ("ip_proto", TCP),
        ("tcp_src", sender.http_port),
    )
