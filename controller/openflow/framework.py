"""The app's framework: os-ken, or Ryu where `controller.openflow.ryu_loader` has loaded it."""

import sys
from importlib import import_module
from typing import Any

NAME = "ryu" if "ryu" in sys.modules else "os_ken"


def _module(path: str) -> Any:
    return import_module(f"{NAME}.{path}")


ofp, parser = _module("ofproto.ofproto_v1_3"), _module("ofproto.ofproto_v1_3_parser")
_apps = _module("base.app_manager")
events, handler = _module("controller.ofp_event"), _module("controller.handler")

App: Any = _apps.RyuApp if NAME == "ryu" else _apps.OSKenApp
AppManager: Any = _apps.AppManager
Datapath: Any = _module("controller.controller").Datapath
Handshaker: Any = _module("controller.ofp_handler").OFPHandler
