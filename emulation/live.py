"""The live demo: a testbed with continuous viewers, and a web page that injects faults.

The page's listening socket was opened on the host and handed in, so the testbed needs no route out.
"""

import os
import socket
import threading
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from controller.api.server import Answer, WebServer, read_body
from emulation.audience import Audience, Batch, tuned_in
from emulation.experiment import await_plan
from emulation.faults import Faults
from emulation.network.background import background_traffic
from emulation.system.isolation import Descriptor
from emulation.testbed import Testbed
from telcocdn.errors import RunError, unknown
from telcocdn.formats.io.schema import Block, Name
from telcocdn.model.scenario import Scenario
from telcocdn.model.variation import Variation
from telcocdn.progress import Report

READY = "Running"

_CROWD_S, _CROWD_SHARE = 90.0, 0.4
_FILL_S = 15.0


class _LinkRequest(Block):
    between: tuple[Name, Name]
    broken: bool


class _CacheRequest(Block):
    site: Name
    broken: bool


class _CrowdRequest(Block):
    video: Name


class _Front:
    """The demo's HTTP handler, which proxies the controller's API and adds the demo's routes."""

    def __init__(self, testbed: Testbed, audience: Audience) -> None:
        self._testbed, self._audience, self._faults = testbed, audience, Faults(testbed)
        self._videos = [video.name for video in testbed.scenario.catalog.videos]
        self._crowd, self._crowd_until_s = "", 0.0
        self._totals = {"sessions": 0, "lost_sessions": 0, "stalls": 0}
        self._lock = threading.RLock()

    def count(self, batch: Batch) -> None:
        with self._lock:
            for seen in batch.result():
                self._totals["sessions"] += 1
                self._totals["lost_sessions"] += bool(seen.failures)
                self._totals["stalls"] += seen.stalls

    def route(self, method: str, target: str, body: str) -> Answer:
        topology = self._testbed.scenario.topology
        path = target.partition("?")[0]
        match method, path:
            case "POST", "/demo/link":
                link = read_body(_LinkRequest, body)
                self._faults.set(
                    "link", topology.link_between(*link.between).ends, broken=link.broken
                )
            case "POST", "/demo/cache":
                cache = read_body(_CacheRequest, body)
                self._faults.set("cache", (topology.site(cache.site),), broken=cache.broken)
            case "POST", "/demo/crowd":
                if not self._start_crowd(read_body(_CrowdRequest, body).video):
                    return Answer.error(409, "a crowd is watching already")
            case _:
                return self._pass_on(method, path, body)
        return Answer.of(self._state(), 202)

    def _pass_on(self, method: str, path: str, body: str) -> Answer:
        if not path.startswith("/"):
            return Answer.error(404, "no such route")
        try:
            answer = self._testbed.request(method, self._testbed.api + path, data=body.encode())
        except ConnectionError:
            raise RunError("the controller does not answer") from None
        if path == "/network" and answer.ok:
            return Answer.of(answer.json() | {"demo": self._state()})
        return Answer(answer.status_code, answer.content, answer.headers["Content-Type"])

    def _state(self) -> dict[str, Any]:
        names, left_s = (
            self._testbed.scenario.topology.names,
            self._crowd_until_s - time.monotonic(),
        )
        return {
            "videos": self._videos,
            "crowd": {"video": self._crowd, "left_s": left_s} if left_s > 0 else None,
            "broken": [[names[node] for node in nodes] for _, nodes in self._faults.broken],
            **self._totals,
        }

    def _start_crowd(self, video: str) -> bool:
        if video not in self._videos:
            raise unknown("video", video, self._videos)
        with self._lock:
            if time.monotonic() < self._crowd_until_s:
                return False
            self._crowd, self._crowd_until_s = video, time.monotonic() + _CROWD_S
        scenario = self._testbed.scenario
        rates = scenario.catalog.bitrate_bps * (scenario.catalog.video == self._videos.index(video))
        demand = np.outer(_CROWD_SHARE * scenario.demand_bps.sum(axis=1), rates / rates.sum())
        crowd = replace(scenario, demand_bps=demand, variation=Variation())
        for batch in self._audience.arrive(crowd, 0, _CROWD_S):
            batch.add_done_callback(self.count)
        return True


def run_live(
    report: Report,
    scenario: Scenario,
    content: Path | None,
    page: Descriptor,
    token: str,
    length_s: float,
    congestion_control: str,
) -> None:
    os.set_inheritable(page, False)
    report("Starting the network and the caches", None)
    # At full speed, a fill would take the links and the machine from the viewers.
    fill_bps = max(site.storage_bytes for site in scenario.topology.sites) * 8 / _FILL_S
    fill = {"rate": f"{max(fill_bps, 1):.0f} bps"}
    testbed = Testbed(
        scenario,
        content=content,
        steered=True,
        congestion_control=congestion_control,
        periodic=True,
        fill=fill,
    )
    audience = Audience(testbed)
    testbed.start_afresh("joint")
    with testbed.network.unhindered():
        await_plan(report, testbed, "joint")
    front = _Front(testbed, audience)
    server = WebServer(socket.socket(fileno=page), front.route, token)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    with background_traffic(testbed.network, scenario.topology, testbed.processes):
        report(READY, None)
        whole = replace(scenario, viewing=replace(scenario.viewing, duration_s=length_s))
        for batch in audience.tune_in(tuned_in(whole, testbed.entry)):
            batch.add_done_callback(front.count)
        for batches in audience.keep_arriving(scenario, length_s):
            testbed.processes.check()
            for batch in batches:
                batch.add_done_callback(front.count)
