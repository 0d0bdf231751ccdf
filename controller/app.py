"""The Ryu app: a thin shim that hands OpenFlow events to the fabric."""

import threading
from typing import Any

from os_ken.base.app_manager import AppManager, OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.controller import Datapath
from os_ken.controller.handler import DEAD_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.controller.ofp_handler import OFPHandler
from os_ken.lib import hub
from os_ken.ofproto import ofproto_v1_3

from controller.fabric import Fabric
from telcocdn.errors import RunError

_REPLIES = [
    ofp_event.EventOFPBarrierReply,
    ofp_event.EventOFPErrorMsg,
    ofp_event.EventOFPFlowStatsReply,
    ofp_event.EventOFPGroupDescStatsReply,
    ofp_event.EventOFPGroupStatsReply,
    ofp_event.EventOFPPortStatsReply,
]


class TelcoCDNApp(OSKenApp):
    OFP_VERSIONS = [ofproto_v1_3.OFP_VERSION]

    def __init__(self, fabric: Fabric) -> None:
        super().__init__()
        self._fabric = fabric

    @set_ev_cls(ofp_event.EventOFPStateChange, [MAIN_DISPATCHER, DEAD_DISPATCHER])
    def _state_changed(self, event: Any) -> None:
        if event.state == MAIN_DISPATCHER:
            self._fabric.connected(event.datapath)
        else:
            self._fabric.disconnected(event.datapath)

    @set_ev_cls(_REPLIES, MAIN_DISPATCHER)
    def _replied(self, event: Any) -> None:
        self._fabric.replied(event.msg)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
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
            self.set_state(DEAD_DISPATCHER)
            self.send(b"", close_socket=True)


def listen_for_switches(fabric: Fabric, host: str, port: int) -> None:
    """Start the app in the background."""
    manager = AppManager.get_instance()
    manager.instantiate(OFPHandler)
    app = manager.instantiate(TelcoCDNApp, fabric)
    try:
        server = hub.StreamServer((host, port), lambda *peer: _Connection(*peer).serve())
    except OSError as error:
        raise RunError(f"cannot listen on {host} port {port}: {error.strerror}") from None

    def run() -> None:
        app.start()
        server.serve_forever()

    # Threads inherit the flag, so none of os-ken's keeps the process alive.
    threading.Thread(target=run, daemon=True).start()
