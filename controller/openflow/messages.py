"""Translation between the compiler's plain rules and OpenFlow 1.3 messages."""

from collections.abc import Iterable
from ipaddress import IPv4Network
from typing import Any

from controller.openflow.framework import ofp, parser
from controller.rules.diff import Change, RemoveFlow, RemoveGroup, SetGroup
from controller.rules.tables import Action, Bucket, Flow

_VLAN = 0x8100


def change_message(datapath: Any, change: Change, watches: bool) -> Any:
    match change:
        case Flow():
            apply = parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, _actions(change.actions))
            return parser.OFPFlowMod(
                datapath,
                cookie=change.cookie,
                priority=change.priority,
                match=parser.OFPMatch(**{key: _field(value) for key, value in change.match}),
                instructions=[apply],
            )
        case RemoveFlow():
            return parser.OFPFlowMod(
                datapath,
                cookie=change.cookie,
                cookie_mask=2**64 - 1,
                command=ofp.OFPFC_DELETE,
                out_port=ofp.OFPP_ANY,
                out_group=ofp.OFPG_ANY,
            )
        case SetGroup():
            # Watching the port lets the switch skip a dead link without the controller.
            buckets = [
                parser.OFPBucket(
                    bucket.weight,
                    bucket.port if watches else ofp.OFPP_ANY,
                    ofp.OFPG_ANY,
                    _actions(bucket.actions),
                )
                for bucket in change.buckets
            ]
            command = ofp.OFPGC_MODIFY if change.exists else ofp.OFPGC_ADD
            return parser.OFPGroupMod(datapath, command, ofp.OFPGT_SELECT, change.group_id, buckets)
        case RemoveGroup():
            return parser.OFPGroupMod(datapath, ofp.OFPGC_DELETE, ofp.OFPGT_SELECT, change.group_id)


def _field(value: int | str) -> Any:
    if isinstance(value, int) or ":" in value:
        return value
    prefix = IPv4Network(value)
    address = str(prefix.network_address)
    return address if prefix.prefixlen == 32 else (address, str(prefix.netmask))


def _actions(actions: Iterable[Action]) -> list[Any]:
    made = []
    for kind, value in actions:
        match kind:
            case "output":
                made.append(parser.OFPActionOutput(value, ofp.OFPCML_NO_BUFFER))
            case "group":
                made.append(parser.OFPActionGroup(value))
            case "push_label":
                made.append(parser.OFPActionPushVlan(_VLAN))
                made.append(parser.OFPActionSetField(vlan_vid=ofp.OFPVID_PRESENT | value))
            case "pop_label":
                made.append(parser.OFPActionPopVlan())
            case _:
                made.append(parser.OFPActionSetField(**{kind: value}))
    return made


def read_bucket(bucket: Any) -> Bucket:
    port, label = 0, None
    for action in bucket.actions:
        if isinstance(action, parser.OFPActionOutput):
            port = action.port
        elif isinstance(action, parser.OFPActionSetField) and action.key == "vlan_vid":
            label = action.value & ~ofp.OFPVID_PRESENT
    return Bucket(bucket.weight, port, label)


def describe_error(error: Any) -> str:
    if error.type == ofp.OFPET_EXPERIMENTER:
        return f"error {error.exp_type} of vendor {error.experimenter:#x}"
    kind = ofp.ofp_error_type_to_str(error.type)
    return f"{kind}, {ofp.ofp_error_code_to_str(error.type, error.code)}"
