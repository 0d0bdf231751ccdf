"""One connected switch: requests that a barrier confirms, and their replies."""

import socket
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from controller.forwarding import LinkState
from controller.openflow.framework import ofp, parser
from controller.openflow.messages import change_message, describe_error, read_bucket
from controller.rules.diff import Change, describe
from controller.rules.tables import (
    COOKIE_MARK,
    COOKIE_MASK,
    GROUP_IDS,
    Capabilities,
    Flow,
    Installed,
    Table,
)
from telcocdn.errors import RunError

_TIMEOUT_S = 10.0
_UNSUPPORTED = 2**64 - 1


class SwitchTimeout(RunError):
    """The error for a switch that did not answer in time."""


class Counters(NamedTuple):
    """One reading of a switch's port and group counters."""

    time_s: float
    """On the monotonic clock."""
    sent: dict[int, tuple[int | None, int | None]]
    """Bytes and packets, by port. None stands for a counter that the switch does not have."""
    received: dict[int, tuple[int | None, int | None]]
    buckets: dict[int, list[int | None]]
    """Bytes, by group."""


class Exchange:
    """A batch of messages and its replies. The barrier at its end is answered last."""

    def __init__(self, name: str) -> None:
        self.replies: list[Any] = []
        self.errors: list[str] = []
        self.refused = False
        self.done = threading.Event()
        self.done_s = 0.0
        self._name = name

    def result(self) -> list[Any]:
        if not self.done.wait(_TIMEOUT_S):
            raise SwitchTimeout(f"switch {self._name} did not answer within {_TIMEOUT_S:g} s")
        if self.errors:
            more = f" (and {len(self.errors) - 1} more)" * (len(self.errors) > 1)
            raise RunError(f"switch {self._name} {self.errors[0]}{more}")
        return self.replies

    def entries(self, reply_type: Any) -> list[Any]:
        return [e for reply in self.result() if isinstance(reply, reply_type) for e in reply.body]


class Switch:
    """The connection to one switch.

    Any thread may send. Only the event thread calls `receive` and `close`.
    """

    def __init__(self, datapath: Any, name: str) -> None:
        self.datapath, self.name = datapath, name
        self.capabilities, self.counts = Capabilities(), 0
        self.dpid: int = datapath.id
        self.ports: dict[int, LinkState] = {}
        self.installed: Installed | None = None
        """What it holds of ours, if that is known."""
        self.ready = self.closed = self.lists_groups = False
        self._renewals: dict[Change, Any] = {}
        """The messages of the flows that lapse, which are sent again every few seconds."""
        self._sending = threading.Lock()
        self._waiting: dict[int, tuple[Exchange, str | Change]] = {}
        self._batches: dict[int, list[int]] = {}

    def apply(self, changes: Sequence[Change]) -> Exchange:
        return self._send([(self._message(change), change) for change in changes])

    def _message(self, change: Change) -> Any:
        if not (message := self._renewals.get(change)):
            message = change_message(self.datapath, change, self.capabilities.watches)
            if isinstance(change, Flow) and change.lifetime_s:
                self._renewals[change] = message
        message.xid = None
        return message

    def confirm(self, table: Table, *, is_all: bool) -> None:
        """Note that it has taken a table, and whether that is all that it holds of ours."""
        self.installed, self.ready = Installed.of(table) if is_all else None, True
        self._renewals = {flow: self._renewals[flow] for flow in table.flows if flow.lifetime_s}

    def ping(self) -> Exchange:
        return self._send([])

    def claim(self, generation: int) -> Exchange:
        role = parser.OFPRoleRequest(self.datapath, ofp.OFPCR_ROLE_MASTER, generation)
        return self._send([(role, f"a master of generation {generation}")])

    def ask_basics(self) -> Exchange:
        features = parser.OFPFeaturesRequest(self.datapath)
        ports = parser.OFPPortDescStatsRequest(self.datapath, 0)
        return self._send([(features, "to give its features"), (ports, "to list its ports")])

    def ask_group_features(self) -> Exchange:
        return self._send([(parser.OFPGroupFeaturesStatsRequest(self.datapath, 0), "groups")])

    def ask_tables(self) -> Exchange:
        flows = parser.OFPFlowStatsRequest(
            self.datapath, cookie=COOKIE_MARK, cookie_mask=COOKIE_MASK
        )
        groups = parser.OFPGroupDescStatsRequest(self.datapath)
        asked: list[tuple[Any, str | Change]] = [
            (flows, "to list its flows"),
            (groups, "to list its groups"),
        ]
        return self._send(asked if self.lists_groups else asked[:1])

    def ask_counters(self) -> Exchange:
        kinds = {
            ofp.OFPC_PORT_STATS: parser.OFPPortStatsRequest,
            ofp.OFPC_GROUP_STATS: parser.OFPGroupStatsRequest,
        }
        asked = [request(self.datapath) for flag, request in kinds.items() if self.counts & flag]
        return self._send([(request, "to give counters") for request in asked])

    def hang_up(self) -> None:
        with suppress(OSError):
            self.datapath.socket.shutdown(socket.SHUT_RDWR)

    def send_frame(self, port: int, frame: bytes) -> None:
        output = [parser.OFPActionOutput(port)]
        message = parser.OFPPacketOut(
            self.datapath, ofp.OFP_NO_BUFFER, ofp.OFPP_CONTROLLER, output, frame
        )
        message.set_xid(0)
        self.datapath.send_msg(message)

    def _send(self, requests: list[tuple[Any, str | Change]]) -> Exchange:
        exchange = Exchange(self.name)
        requests = [*requests, (parser.OFPBarrierRequest(self.datapath), "a barrier")]
        with self._sending:
            xids = [self.datapath.set_xid(message) for message, _ in requests]
            for xid, (_, purpose) in zip(xids, requests, strict=True):
                self._waiting[xid] = exchange, purpose
            self._batches[xids[-1]] = xids
            for message, _ in requests:
                self.datapath.send_msg(message)
        if self.closed:
            self.close()
        return exchange

    def receive(self, message: Any) -> bool:
        """Hand a reply or an error to its exchange, and say whether it had one."""
        if not (found := self._waiting.get(message.xid)):
            return False
        exchange, purpose = found
        if isinstance(message, parser.OFPErrorMsg):
            exchange.refused = True
            what = purpose if isinstance(purpose, str) else describe(purpose)
            exchange.errors.append(f"refused {what}: {describe_error(message)}")
        else:
            exchange.replies.append(message)
        if xids := self._batches.pop(message.xid, None):
            for xid in xids:
                del self._waiting[xid]
            exchange.done_s = time.monotonic()
            exchange.done.set()
        return True

    def close(self) -> None:
        self.closed = True
        for exchange in {exchange for exchange, _ in list(self._waiting.values())}:
            exchange.errors.append("disconnected")
            exchange.done.set()


def read_tables(exchange: Exchange) -> Installed:
    return Installed(
        {flow.cookie for flow in exchange.entries(parser.OFPFlowStatsReply)},
        {
            group.group_id: tuple(map(read_bucket, group.buckets))
            for group in exchange.entries(parser.OFPGroupDescStatsReply)
            if group.group_id in GROUP_IDS
        },
    )


def read_counters(exchange: Exchange) -> Counters:
    ports = exchange.entries(parser.OFPPortStatsReply)
    groups = exchange.entries(parser.OFPGroupStatsReply)
    return Counters(
        exchange.done_s,
        {port.port_no: (_count(port.tx_bytes), _count(port.tx_packets)) for port in ports},
        {port.port_no: (_count(port.rx_bytes), _count(port.rx_packets)) for port in ports},
        {group.group_id: [_count(b.byte_count) for b in group.bucket_stats] for group in groups},
    )


def _count(value: int) -> int | None:
    return None if value == _UNSUPPORTED else value
