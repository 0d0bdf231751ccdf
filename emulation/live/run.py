"""The live demo's run, inside the testbed's namespaces.

The page's listening socket was opened on the host and handed in, so the testbed needs no route out.
"""

import os
import socket
import threading
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from controller.api.server import WebServer
from emulation.audience import Audience, tuned_in
from emulation.experiment import await_plan
from emulation.live.front import Front
from emulation.live.viewers import Viewers
from emulation.media.clips import Picture
from emulation.network.background import background_traffic
from emulation.system.isolation import Descriptor
from emulation.testbed import Testbed
from telcocdn.model.scenario import Scenario
from telcocdn.progress import Report

READY = "Running"

_FILL_S = 20.0


class Show(NamedTuple):
    """The settings of a live demo."""

    token: str
    length_s: float
    congestion_control: str
    content: Path | None
    picture: Picture | None
    logs: Path | None


def run_live(report: Report, scenario: Scenario, page: Descriptor, show: Show) -> None:
    os.set_inheritable(page, False)
    report("Starting the network and the caches", None)
    # At full speed, a fill would take the links and the machine from the viewers.
    fill_bps = max(site.storage_bytes for site in scenario.topology.sites) * 8 / _FILL_S
    testbed = Testbed(
        scenario,
        content=show.content,
        picture=show.picture,
        steered=True,
        logs=show.logs,
        congestion_control=show.congestion_control,
        periodic=True,
        fill={"rate": f"{max(fill_bps, 1):.0f} bps"},
    )
    audience = Audience(testbed)
    testbed.start_afresh("joint")
    with testbed.network.unhindered():
        await_plan(report, testbed, "joint")
    viewers = Viewers(testbed, audience)
    server = WebServer(socket.socket(fileno=page), Front(testbed, viewers).route, show.token)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    with background_traffic(testbed.network, scenario.topology, testbed.processes):
        report(READY, None)
        whole = replace(scenario, viewing=replace(scenario.viewing, duration_s=show.length_s))
        viewers.count(audience.tune_in(tuned_in(whole, testbed.entry)))
        viewers.keep_coming(show.length_s)
