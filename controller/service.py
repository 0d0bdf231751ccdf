"""The controller's main function: it serves the API, follows signals, and stands for election."""

import logging
import os
import signal
import socket
import sys
import threading
import time
from contextlib import suppress
from functools import partial

from controller.api.routes import route
from controller.api.server import WebServer
from controller.journal import BackgroundTask
from controller.runtime import Runtime
from controller.state.etcd import Etcd
from telcocdn.errors import RunError, TelcoCDNError

_POLL_S = 0.2


def serve(runtime: Runtime, etcd: Etcd | None, api: socket.socket, hangups: list[int]) -> None:
    """Return on SIGINT or SIGTERM, and leave switches and caches as they are.

    `hangups` gets an item for each SIGHUP, which asks for a reload.
    """
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    stops: list[int] = []
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, lambda number, frame: stops.append(number))

    def reload_on_hangup() -> float:
        if hangups:
            hangups.clear()
            with suppress(TelcoCDNError):  # It is in the journal and in the verdict.
                runtime.reload()
        return _POLL_S

    if not etcd:
        runtime.lead(None)
    BackgroundTask(reload_on_hangup, runtime.journal).start()
    server = WebServer(
        api, partial(route, runtime), runtime.token, lambda: runtime.configuration.tls.api
    )
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        while not stops:
            if etcd and not runtime.leading and (generation := _campaign(etcd, runtime)):
                etcd.hold(runtime.journal, partial(_start_over, runtime, stops))
                try:
                    runtime.lead(generation)
                except RunError as error:
                    runtime.journal.error(str(error))
                    etcd.resign()
                    _start_over(runtime, stops)
            time.sleep(_POLL_S)
    finally:
        stops.append(0)
        if etcd:
            etcd.resign()


def _campaign(etcd: Etcd, runtime: Runtime) -> int | None:
    try:
        generation = etcd.campaign()
    except RunError as error:
        runtime.election_error = str(error)
        runtime.journal.error(str(error))
        return None
    runtime.election_error = None
    return generation


def _start_over(runtime: Runtime, stops: list[int]) -> None:
    """No thread of a deposed leader may act again, so the process replaces itself."""
    if not stops:
        runtime.journal.error("the leadership is lost; starting again as a standby")
        # The mask outlives exec, so a SIGHUP waits until the new program has its handler.
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
        os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])
