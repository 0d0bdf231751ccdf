"""An OpenFlow switch in memory, which takes the controller's real messages and answers at once."""

from itertools import count
from types import SimpleNamespace

from controller.openflow.framework import ofp, parser

_ALL_ACTIONS = 2**32 - 1
_ALL_STATISTICS = ofp.OFPC_FLOW_STATS | ofp.OFPC_PORT_STATS | ofp.OFPC_GROUP_STATS


class FakeSwitch:
    """It stands in for the framework's datapath. `changes` lists what has altered its tables."""

    ofproto, ofproto_parser = ofp, parser

    def __init__(self, registry, here):
        self.id, self.flows, self.groups, self.changes = here.dpid, {}, {}, []
        """`flows` has each flow's cookie by priority and match, and `groups` their buckets."""
        self.is_full = False
        """Whether it refuses further flows."""
        self.sent = []
        """The port and the content of each frame that the controller has had it send."""
        self.counter = 0
        """The value of all its counters."""
        self._registry, self._xids = registry, count(1)
        self._ports = {*here.ports.values(), *here.access_ports}

    def connect(self):
        self._registry.connected(self)

    def disconnect(self):
        self._registry.disconnected(self)

    def set_port(self, port, *, up, blocked=False):
        described = _port(port, up)
        described.state |= ofp.OFPPS_BLOCKED * blocked
        self._registry.port_changed(parser.OFPPortStatus(self, ofp.OFPPR_MODIFY, described))

    def receive(self, port, frame):
        self._registry.packet_in(self, port, frame)

    def tables(self):
        groups = {number: str(buckets) for number, buckets in self.groups.items()}
        return dict(self.flows), groups

    def set_xid(self, message):
        message.set_xid(xid := next(self._xids))
        return xid

    def send_msg(self, message):
        if reply := self._answer(message):
            reply.xid = message.xid
            self._registry.replied(reply)

    def _answer(self, message):
        match message:
            case parser.OFPBarrierRequest():
                return parser.OFPBarrierReply(self)
            case parser.OFPFeaturesRequest():
                return parser.OFPSwitchFeatures(self, capabilities=_ALL_STATISTICS)
            case parser.OFPPortDescStatsRequest():
                body = [_port(port, True) for port in self._ports]
                return parser.OFPPortDescStatsReply(self, body=body)
            case parser.OFPGroupFeaturesStatsRequest():
                body = parser.OFPGroupFeaturesStats(0b1111, 0b11, [999] * 4, [_ALL_ACTIONS] * 4)
                return parser.OFPGroupFeaturesStatsReply(self, body=body)
            case parser.OFPFlowStatsRequest():
                ours = (c for c in self.flows.values() if c & message.cookie_mask == message.cookie)
                return parser.OFPFlowStatsReply(
                    self, body=[SimpleNamespace(cookie=c) for c in ours]
                )
            case parser.OFPGroupDescStatsRequest():
                body = [SimpleNamespace(group_id=n, buckets=b) for n, b in self.groups.items()]
                return parser.OFPGroupDescStatsReply(self, body=body)
            case parser.OFPPortStatsRequest():
                counts = dict.fromkeys(
                    ["tx_bytes", "tx_packets", "rx_bytes", "rx_packets"], self.counter
                )
                body = [SimpleNamespace(port_no=port, **counts) for port in self._ports]
                return parser.OFPPortStatsReply(self, body=body)
            case parser.OFPGroupStatsRequest():
                bucket = SimpleNamespace(byte_count=self.counter)
                body = [
                    SimpleNamespace(group_id=number, bucket_stats=[bucket] * len(buckets))
                    for number, buckets in self.groups.items()
                ]
                return parser.OFPGroupStatsReply(self, body=body)
            case parser.OFPPacketOut():
                self.sent.append((message.actions[0].port, message.data))
                return None
            case parser.OFPFlowMod(command=ofp.OFPFC_ADD) if self.is_full:
                return parser.OFPErrorMsg(self, ofp.OFPET_FLOW_MOD_FAILED, ofp.OFPFMFC_TABLE_FULL)
            case parser.OFPFlowMod(command=ofp.OFPFC_ADD):
                self.flows[message.priority, str(message.match)] = message.cookie
            case parser.OFPFlowMod(command=ofp.OFPFC_DELETE):
                mask, cookie = message.cookie_mask, message.cookie
                self.flows = {k: c for k, c in self.flows.items() if c & mask != cookie & mask}
            case parser.OFPGroupMod(command=ofp.OFPGC_DELETE):
                del self.groups[message.group_id]
            case parser.OFPGroupMod():
                assert (message.group_id in self.groups) == (message.command == ofp.OFPGC_MODIFY)
                self.groups[message.group_id] = message.buckets
            case _:
                raise AssertionError(f"the fake switch does not know {message}")
        self.changes.append(message)
        return None


def _port(number, up):
    return SimpleNamespace(port_no=number, config=0, state=0 if up else ofp.OFPPS_LINK_DOWN)
