"""Translation between the compiler's plain rules and OpenFlow 1.3 messages."""

from collections.abc import Iterable
from ipaddress import IPv4Network
from typing import Any

from controller.forwarding import LinkState
from controller.openflow.framework import ofp, parser
from controller.rules.diff import Change, RemoveFlow, RemoveGroup, SetGroup
from controller.rules.tables import Action, Bucket, Flow, is_select

_VLAN = 0x8100


class _FlowMod(parser.OFPFlowMod):  # type: ignore[misc]
    """A message that can be sent again under a new id, without the cost of encoding it again."""

    buf: bytearray | None

    def serialize(self) -> None:
        if self.buf:
            self.buf = self.buf[:4] + self.xid.to_bytes(4) + self.buf[8:]
        else:
            super().serialize()


def change_message(datapath: Any, change: Change, watches: bool) -> Any:
    match change:
        case Flow():
            apply = parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, _actions(change.actions))
            return _FlowMod(
                datapath,
                cookie=change.cookie,
                table_id=change.table,
                hard_timeout=change.lifetime_s,
                priority=change.priority,
                match=parser.OFPMatch(**{key: _field(value) for key, value in change.match}),
                instructions=[apply],
            )
        case RemoveFlow():
            return parser.OFPFlowMod(
                datapath,
                cookie=change.cookie,
                cookie_mask=2**64 - 1,
                table_id=ofp.OFPTT_ALL,
                command=ofp.OFPFC_DELETE,
                out_port=ofp.OFPP_ANY,
                out_group=ofp.OFPG_ANY,
            )
        case SetGroup():
            kind = ofp.OFPGT_SELECT if is_select(change.buckets) else ofp.OFPGT_FF
            buckets = [_bucket(bucket, watches or not bucket.weight) for bucket in change.buckets]
            command = ofp.OFPGC_MODIFY if change.exists else ofp.OFPGC_ADD
            return parser.OFPGroupMod(datapath, command, kind, change.group_id, buckets)
        case RemoveGroup():
            return parser.OFPGroupMod(datapath, ofp.OFPGC_DELETE, ofp.OFPGT_SELECT, change.group_id)


def _bucket(bucket: Bucket, watches: bool) -> Any:
    # Watching the port lets the switch skip a dead link without the controller.
    group = bucket.watched_group
    port = bucket.port if watches and group is None else ofp.OFPP_ANY
    return parser.OFPBucket(bucket.weight, port, group or ofp.OFPG_ANY, _actions(bucket.actions))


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
            case "resubmit":
                made.append(parser.NXActionResubmitTable(table_id=value))
            case "push_label":
                made.append(parser.OFPActionPushVlan(_VLAN))
                made.append(parser.OFPActionSetField(vlan_vid=ofp.OFPVID_PRESENT | value))
            case "pop_label":
                made.append(parser.OFPActionPopVlan())
            case _:
                made.append(parser.OFPActionSetField(**{kind: value}))
    return made


def read_bucket(bucket: Any) -> Bucket:
    read = Bucket(bucket.weight, 0 if bucket.watch_port == ofp.OFPP_ANY else bucket.watch_port)
    for action in bucket.actions:
        match action:
            case parser.OFPActionOutput(port=ofp.OFPP_NORMAL):
                read = read._replace(onward=Action("output", action.port))
            case parser.OFPActionOutput():
                read = read._replace(port=action.port)
            case parser.OFPActionGroup():
                read = read._replace(onward=Action("group", action.group_id))
            case parser.NXActionResubmitTable():
                read = read._replace(onward=Action("resubmit", action.table_id))
            case parser.OFPActionSetField(key="vlan_vid"):
                read = read._replace(label=action.value & ~ofp.OFPVID_PRESENT)
    return read


def read_port(port: Any) -> LinkState:
    """Return what a port's description says of its link."""
    if port.state & ofp.OFPPS_LINK_DOWN or port.config & ofp.OFPPC_PORT_DOWN:
        return LinkState.DOWN
    is_blocked = port.state & ofp.OFPPS_BLOCKED or port.config & (
        ofp.OFPPC_NO_FWD | ofp.OFPPC_NO_RECV
    )
    return LinkState.BLOCKED if is_blocked else LinkState.UP


def describe_error(error: Any) -> str:
    if error.type == ofp.OFPET_EXPERIMENTER:
        return f"error {error.exp_type} of vendor {error.experimenter:#x}"
    kind = ofp.ofp_error_type_to_str(error.type)
    return f"{kind}, {ofp.ofp_error_code_to_str(error.type, error.code)}"
