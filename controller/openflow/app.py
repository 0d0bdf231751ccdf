"""The Ryu app: a thin shim that hands OpenFlow events to the registry of switches."""

import logging
import threading
from collections.abc import Callable
from typing import Any

from controller.journal import BackgroundTask, Journal
from controller.openflow.channel import Channel
from controller.openflow.framework import (
    NAME,
    App,
    AppManager,
    Datapath,
    Handshaker,
    events,
    handler,
    ofp,
)
from controller.openflow.registry import SwitchRegistry

_MAIN, _DEAD = handler.MAIN_DISPATCHER, handler.DEAD_DISPATCHER
_REPLIES = [
    events.EventOFPBarrierReply,
    events.EventOFPErrorMsg,
    events.EventOFPFlowStatsReply,
    events.EventOFPGroupDescStatsReply,
    events.EventOFPGroupFeaturesStatsReply,
    events.EventOFPGroupStatsReply,
    events.EventOFPPortDescStatsReply,
    events.EventOFPPortStatsReply,
    events.EventOFPRoleReply,
    events.EventOFPSwitchFeatures,
]


class TelcoCDNApp(App):
    """The Ryu application, whose event handlers never wait."""

    OFP_VERSIONS = [ofp.OFP_VERSION]

    def __init__(self, switches: SwitchRegistry) -> None:
        super().__init__()
        self._switches = switches

    @handler.set_ev_cls(events.EventOFPStateChange, [_MAIN, _DEAD])
    def _state_changed(self, event: Any) -> None:
        switches = self._switches
        (switches.connected if event.state == _MAIN else switches.disconnected)(event.datapath)

    @handler.set_ev_cls(_REPLIES, _MAIN)
    def _replied(self, event: Any) -> None:
        self._switches.replied(event.msg)

    @handler.set_ev_cls(events.EventOFPPortStatus, _MAIN)
    def _port_changed(self, event: Any) -> None:
        self._switches.port_changed(event.msg)

    @handler.set_ev_cls(events.EventOFPPacketIn, _MAIN)
    def _packet_in(self, event: Any) -> None:
        message = event.msg
        self._switches.packet_in(message.datapath, message.match["in_port"], bytes(message.data))


class _Connection(Datapath):
    def _recv_loop(self) -> None:
        # os-ken 5 cannot kill its sending thread, and would wait for it for ever without telling
        # any app that the switch has gone. An empty message wakes the thread.
        try:
            super()._recv_loop()
        finally:
            self.set_state(_DEAD)
            self.send(b"", close_socket=True)


def start_app(switches: SwitchRegistry, journal: Journal) -> Callable[[Channel, Any], None]:
    """Start the app, once in a process. Return the function that serves one switch's connection."""
    for name in NAME, f"{NAME}.base.app_manager":
        logging.getLogger(name).setLevel(logging.WARNING)
    manager = AppManager.get_instance()
    manager.instantiate(Handshaker)
    app = manager.instantiate(TelcoCDNApp, switches)
    # Threads inherit the flag, so none of the framework's keeps the process alive.
    (starter := threading.Thread(target=app.start, daemon=True)).start()
    starter.join()
    BackgroundTask(switches.keep_alive, journal).start()
    return lambda channel, address: _Connection(channel, address).serve()
