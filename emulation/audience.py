"""The viewer hosts: one process on each, which is handed batches of visits."""

import json
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict
from typing import Any
from urllib.parse import quote

from emulation import layout
from emulation.processes import Process, Processes
from telcocdn.errors import RunError
from telcocdn.model.scenario import Scenario
from telcocdn.model.viewing import Experience, Visit
from telcocdn.workload.sessions import Sessions


def visits_by_site(scenario: Scenario, sessions: Sessions, **manner: Any) -> list[list[Visit]]:
    visits: list[list[Visit]] = [[] for _ in scenario.topology.sites]
    segment_s = scenario.catalog.segment_s
    for start_s, site, number, first, count in zip(*(c.tolist() for c in sessions), strict=True):
        video, rep = scenario.catalog.entries[number]
        url = f"{layout.data_url(site)}/{quote(video.name)}/manifest.mpd"
        when = {"start_s": start_s, "from_s": first * segment_s, "watch_s": count * segment_s}
        visits[site].append(Visit(url, rep.name, **when, **manner))
    return visits


class Audience:
    def __init__(self, processes: Processes, hosts: Sequence[Any]) -> None:
        command = [sys.executable, "-P", "-m", "clients.batch"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._viewers = [
            processes.start(f"the viewers on {host}", command, host=host, **pipes) for host in hosts
        ]
        self._threads = ThreadPoolExecutor(len(hosts))

    def watch(
        self, batches: Sequence[Sequence[Visit]], *, at_once: int | None = None
    ) -> list[Future[list[Experience]]]:
        return [
            self._threads.submit(_run_batch, viewer, visits, at_once)
            for viewer, visits in zip(self._viewers, batches, strict=True)
        ]


def _run_batch(viewer: Process, visits: Sequence[Visit], at_once: int | None) -> list[Experience]:
    assert viewer.stdin
    assert viewer.stdout
    batch = {"visits": [asdict(visit) for visit in visits], "at_once": at_once}
    viewer.stdin.write(json.dumps(batch).encode() + b"\n")
    viewer.stdin.flush()
    if not (line := viewer.stdout.readline()):
        raise RunError("a viewer process ended in the middle of its visits")
    return [Experience(**experience) for experience in json.loads(line)]
