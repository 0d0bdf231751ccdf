"""Rules in the syntax of `ovs-ofctl bundle`."""

from collections.abc import Iterable, Iterator

from controller.rules.paths import Rules
from controller.rules.tables import CONTROLLER_PORT, IN_PORT, NORMAL_PORT, Action, Bucket, is_select
from telcocdn.formats.inventory import Inventory

_PORTS: dict[int | str, str] = {
    CONTROLLER_PORT: "CONTROLLER:65535",
    IN_PORT: "IN_PORT",
    NORMAL_PORT: "NORMAL",
}


def rule_lines(inventory: Inventory, rules: Rules) -> Iterator[str]:
    for node, table in rules.tables.items():
        name = inventory.scenario.topology.names[node]
        yield f"# dpid {inventory.switches[node].dpid:016x}: {name}"
        for group_id, buckets in table.groups.items():
            kind = "select" if is_select(buckets) else "ff"
            yield f"group add group_id={group_id},type={kind},{','.join(map(_bucket, buckets))}"
        for flow in table.flows:
            match = ",".join(_field(key, value) for key, value in flow.match)
            place = f"table={flow.table},hard_timeout={flow.lifetime_s}," if flow.lifetime_s else ""
            yield (
                f"flow add cookie={flow.cookie:#x},{place}priority={flow.priority},{match},"
                f"actions={_actions(flow.actions)}"
            )


def _bucket(bucket: Bucket) -> str:
    weight, group = f"weight:{bucket.weight}," if bucket.weight else "", bucket.watched_group
    watch = f"watch_port:{bucket.port}" if group is None else f"watch_group:{group}"
    return f"bucket={weight}{watch},actions={_actions(bucket.actions)}"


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
        case "resubmit", table:
            return f"resubmit(,{table})"
        case "push_label", label:
            return f"push_vlan:0x8100,set_field:{0x1000 | int(label)}->vlan_vid"
        case "pop_label", _:
            return "pop_vlan"
    return f"set_field:{action.value}->{action.kind}"
