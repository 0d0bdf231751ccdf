"""The controller's main function, which starts its parts as the leader or as a standby."""

import logging
import os
import signal
import socket
import sys
import threading
import time
from functools import partial

from controller.api.routes import route
from controller.api.server import WebServer
from controller.api.views import Views
from controller.clock import Clock
from controller.control.loop import ControlLoop
from controller.journal import BackgroundTask, Journal
from controller.openflow.app import start_app
from controller.openflow.channel import Listener
from controller.openflow.fabric import Fabric
from controller.openflow.framework import NAME
from controller.openflow.stats import StatsPoller
from controller.state.backend import Backend
from controller.state.etcd import Etcd
from telcocdn.errors import RunError
from telcocdn.formats.inventory import Inventory

_POLL_S = 0.2


def serve(
    inventory: Inventory, backend: Backend, token: str, switches: Listener, api: socket.socket
) -> None:
    """Return on SIGINT or SIGTERM, and leave switches and caches as they are."""
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    for name in NAME, f"{NAME}.base.app_manager":
        logging.getLogger(name).setLevel(logging.WARNING)
    signals: list[int] = []
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, lambda number, frame: signals.append(number))

    journal = Journal()
    fabric = Fabric(inventory, journal, token, Clock())
    views = Views(fabric, StatsPoller(fabric))

    def lead(generation: int | None) -> None:
        loop = ControlLoop(fabric, backend)
        loop.lead(token, generation)
        loop.start()
        views.leading = loop
        journal.event(f"leading, on {NAME}, with the state in {backend}")

    etcd = backend if isinstance(backend, Etcd) else None
    if not etcd:
        lead(None)
    start_app(fabric, switches)
    for step in fabric.probe, views.stats.step:
        BackgroundTask(step, journal).start()
    server = WebServer(api, partial(route, views), token)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        while not signals:
            if etcd and not views.leading and (generation := _campaign(etcd, journal)):
                etcd.hold(journal, partial(_start_over, journal, signals))
                try:
                    lead(generation)
                except RunError as error:
                    journal.error(str(error))
                    etcd.resign()
                    _start_over(journal, signals)
            time.sleep(_POLL_S)
    finally:
        signals.append(0)
        if etcd:
            etcd.resign()


def _campaign(etcd: Etcd, journal: Journal) -> int | None:
    try:
        return etcd.campaign()
    except RunError as error:
        journal.error(str(error))
        return None


def _start_over(journal: Journal, signals: list[int]) -> None:
    """No thread of a deposed leader may act again, so the process replaces itself."""
    if not signals:
        journal.error("the leadership is lost; starting again as a standby")
        os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])
