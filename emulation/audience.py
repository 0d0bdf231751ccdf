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
from telcocdn.workload.sessions import Session


def visit_for(scenario: Scenario, site: int, session: Session) -> Visit:
    video, rep = scenario.catalog.entries[session.representation]
    segment_s = scenario.catalog.segment_s
    return Visit(
        url=f"{layout.data_url(site)}/{quote(video.name)}/manifest.mpd",
        representation=rep.name,
        abr=scenario.viewing.abr,
        buffer_s=scenario.viewing.buffer_s,
        start_s=session.start_s,
        from_s=session.first_segment * segment_s,
        watch_s=session.segments * segment_s,
    )


class Audience:
    def __init__(self, processes: Processes, hosts: Sequence[Any]) -> None:
        command = [sys.executable, "-P", "-m", "clients.batch"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._viewers = [
            processes.start(f"the viewers on {host}", command, host=host, **pipes) for host in hosts
        ]
        self._threads = ThreadPoolExecutor(len(hosts))

    def watch(
        self, visits_by_site: Sequence[Sequence[Visit]], *, at_once: int | None = None
    ) -> list[Future[list[Experience]]]:
        return [
            self._threads.submit(_run_batch, viewer, visits, at_once)
            for viewer, visits in zip(self._viewers, visits_by_site, strict=True)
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
