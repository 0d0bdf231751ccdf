"""Rules in the syntax of `ovs-ofctl bundle`."""

from collections.abc import Iterable, Iterator

from controller.rules.compiler import Rules
from controller.rules.tables import CONTROLLER_PORT, IN_PORT, Action
from telcocdn.formats.inventory import Inventory

_PORTS: dict[int | str, str] = {CONTROLLER_PORT: "CONTROLLER:65535", IN_PORT: "IN_PORT"}


def rule_lines(inventory: Inventory, rules: Rules) -> Iterator[str]:
    for name, node, table in zip(
        inventory.scenario.topology.names, inventory.switches.values(), rules.tables, strict=True
    ):
        yield f"# dpid {node.dpid:016x}: {name}"
        for group_id, buckets in table.groups.items():
            listed = (
                f"bucket=weight:{each.weight},watch_port:{each.port},actions={_actions(each.actions)}"
                for each in buckets
            )
            yield f"group add group_id={group_id},type=select,{','.join(listed)}"
        for flow in table.flows:
            match = ",".join(_field(key, value) for key, value in flow.match)
            yield (
                f"flow add cookie={flow.cookie:#x},priority={flow.priority},{match},"
                f"actions={_actions(flow.actions)}"
            )


def _field(key: str, value: int | str) -> str:
    if key == "vlan_vid":
        return f"vlan_tci={value:#06x}/0x1fff"
    key = {"ipv4_src": "nw_src", "ipv4_dst": "nw_dst"}.get(key, key)
    return f"{key}={value:#06x}" if key == "eth_type" else f"{key}={value}"


def _actions(actions: Iterable[Action]) -> str:
    return ",".join(map(_action, actions))


def _action(action: Action) -> str:
    match action:
        case "output", port:
            return _PORTS.get(port, f"output:{port}")
        case "group", group_id:
            return f"group:{group_id}"
        case "push_label", label:
            return f"push_vlan:0x8100,set_field:{0x1000 | int(label)}->vlan_vid"
        case "pop_label", _:
            return "pop_vlan"
    return f"set_field:{action.value}->{action.kind}"
