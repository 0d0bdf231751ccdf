"""The Ryu app: a thin shim that hands OpenFlow events to the fabric."""

import threading
from typing import Any

from controller.openflow.channel import Channel, Listener
from controller.openflow.fabric import Fabric
from controller.openflow.framework import (
    App,
    AppManager,
    Datapath,
    Handshaker,
    events,
    handler,
    ofp,
)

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

    def __init__(self, fabric: Fabric) -> None:
        super().__init__()
        self._fabric = fabric

    @handler.set_ev_cls(events.EventOFPStateChange, [_MAIN, _DEAD])
    def _state_changed(self, event: Any) -> None:
        switches = self._fabric.switches
        (switches.connected if event.state == _MAIN else switches.disconnected)(event.datapath)

    @handler.set_ev_cls(_REPLIES, _MAIN)
    def _replied(self, event: Any) -> None:
        self._fabric.switches.replied(event.msg)

    @handler.set_ev_cls(events.EventOFPPortStatus, _MAIN)
    def _port_changed(self, event: Any) -> None:
        self._fabric.switches.port_changed(event.msg)

    @handler.set_ev_cls(events.EventOFPPacketIn, _MAIN)
    def _packet_in(self, event: Any) -> None:
        message = event.msg
        self._fabric.packet_in(message.datapath, message.match["in_port"], bytes(message.data))


class _Connection(Datapath):
    def _recv_loop(self) -> None:
        # os-ken 5 cannot kill its sending thread, and would wait for it for ever without telling
        # any app that the switch has gone. An empty message wakes the thread.
        try:
            super()._recv_loop()
        finally:
            self.set_state(_DEAD)
            self.send(b"", close_socket=True)


def start_app(fabric: Fabric, listener: Listener) -> None:
    """Serve switches in the background."""
    manager = AppManager.get_instance()
    manager.instantiate(Handshaker)
    app = manager.instantiate(TelcoCDNApp, fabric)

    def serve(channel: Channel, address: Any) -> None:
        _Connection(channel, address).serve()

    def run() -> None:
        app.start()
        listener.accept_for_ever(serve, fabric.journal)

    # Threads inherit the flag, so none of the framework's keeps the process alive.
    threading.Thread(target=run, daemon=True).start()
