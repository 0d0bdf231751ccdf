"""Control of the testbed's viewers: one process per viewer host, fed with batches of sessions."""

import json
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from dataclasses import replace
from itertools import count, cycle, product
from typing import Any, NamedTuple

import numpy as np

from clients.batch import batch_line
from emulation.media.broadcast import track_name
from emulation.media.content import manifest_path
from emulation.network import layout
from emulation.system.processes import Processes
from emulation.testbed import Testbed
from telcocdn.errors import RunError
from telcocdn.model.arrays import Ints
from telcocdn.model.scenario import Scenario
from telcocdn.model.viewing import Experience, Visit
from telcocdn.workload.access import SessionAccess, access_links, session_access
from telcocdn.workload.sessions import Sessions, arrivals

Batch = Future[list[Experience]]

_BATCH_S = 2.0
_INSET = 0.1
"""Real segments start a little off the catalog's times, so a visit keeps this far inside them."""


class Arrivals(NamedTuple):
    """The sessions that viewers play, each with its id, its class of access link and its visit."""

    sessions: Sessions
    ids: Ints
    access: Ints
    visits: list[Visit]


def arrivals_of(
    scenario: Scenario, sessions: Sessions, entry: str | None, first_id: int = 0
) -> Arrivals:
    """Number consecutive sessions, and give them the scenario's players and access links."""
    viewing = scenario.viewing
    access = session_access(scenario, first_id, len(sessions.site))
    # A log has its own sessions for the sound, which other viewers fetch along with the video.
    logged = scenario.trace is not None
    places = np.flatnonzero(~scenario.catalog.is_sound_track[sessions.representation] | logged)
    sessions = sessions.select(places)
    manner = {"abr": viewing.abr, "buffer_s": viewing.buffer_s, "sound": not logged}
    visits = visits_of(scenario, sessions, entry, **manner)
    visits = _behind_links(scenario, visits, access, places.tolist())
    return Arrivals(sessions, first_id + places, access.kind[places], visits)


class Tuned(NamedTuple):
    """One viewer of a live channel."""

    channel: str
    site: int
    visit: Visit


def tuned_in(scenario: Scenario, entry: str | None, first_id: int = 0) -> list[Tuned]:
    """Return the viewers of the channels. They take a channel's manifests in turn."""
    viewing, places, visits = scenario.viewing, [], list[Visit]()
    for channel in scenario.channels:
        manifests = cycle(channel.manifests)
        for viewers, sites, rung, from_s, to_s in channel.audience:
            track, abr = (track_name(channel, rung), "fixed") if rung else (None, viewing.abr)
            start_s = max(from_s - viewing.start_s, 0)
            watch_s = min(to_s - viewing.start_s, viewing.duration_s) - start_s
            for site, _ in product(sites, range(viewers * (watch_s > 0))):
                url = (entry or layout.data_url(site)) + next(manifests)
                visits.append(Visit(url, track, abr, viewing.buffer_s, start_s, watch_s=watch_s))
                places.append((channel.name, site))
    access = session_access(scenario, first_id, len(visits))
    visits = _behind_links(scenario, visits, access, range(len(visits)))
    return [Tuned(*place, visit) for place, visit in zip(places, visits, strict=True)]


def _behind_links(
    scenario: Scenario, visits: list[Visit], access: SessionAccess, places: Sequence[int]
) -> list[Visit]:
    if not (links := access_links(scenario)):
        return visits
    return [
        replace(visit, access=links[access.link[n]], access_offset_s=float(access.offset_s[n]))
        for visit, n in zip(visits, places, strict=True)
    ]


def visits_of(
    scenario: Scenario, sessions: Sessions, entry: str | None = None, **manner: Any
) -> list[Visit]:
    """Viewers start at the URL `entry`, or else at their own site's cache."""
    visits, segment_s = [], scenario.catalog.segment_s
    for start_s, site, number, first, length in zip(*(c.tolist() for c in sessions), strict=True):
        video, rep = scenario.catalog.entries[number]
        url = (entry or layout.data_url(site)) + manifest_path(video)
        last_s = video.duration_s - (first + length - 1) * segment_s
        inset_s = min(segment_s, last_s) * _INSET
        from_s = first * segment_s + inset_s * bool(first)
        watch_s = (first + length) * segment_s - inset_s - from_s
        visits.append(
            Visit(url, rep.name, start_s=start_s, from_s=from_s, watch_s=watch_s, **manner)
        )
    return visits


class _Viewers:
    def __init__(self, processes: Processes, host: Any) -> None:
        command = [sys.executable, "-P", "-m", "clients.batch"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = processes.start(f"the viewers on {host}", command, host=host, **pipes)
        self._batches: dict[int, Batch] = {}
        self._numbers, self._writing = count(), threading.Lock()
        threading.Thread(target=self._collect, daemon=True).start()

    def watch(self, visits: Sequence[Visit], at_once: int | None) -> Batch:
        assert self._process.stdin
        with self._writing:
            number = next(self._numbers)
            batch = self._batches[number] = Batch()
            self._process.stdin.write(batch_line(number, visits, at_once))
            self._process.stdin.flush()
        return batch

    def _collect(self) -> None:
        for number, seen in map(json.loads, self._process.stdout or ()):
            self._batches.pop(number).set_result([Experience(**each) for each in seen])
        for batch in [*self._batches.values()]:
            batch.set_exception(RunError("a viewer process ended in the middle of its visits"))


class Audience:
    """The emulated viewers of all sites, to which an experiment sends sessions to play."""

    def __init__(self, testbed: Testbed) -> None:
        self._testbed, self._arrived = testbed, 0
        self._hosts = [_Viewers(testbed.processes, host) for host in testbed.network.viewers]

    def by_site(self, sites: Ints, visits: Sequence[Visit]) -> list[list[Visit]]:
        batches: list[list[Visit]] = [[] for _ in self._hosts]
        for site, visit in zip(sites.tolist(), visits, strict=True):
            batches[site].append(visit)
        return batches

    def watch(
        self, batches: Sequence[Sequence[Visit]], *, at_once: int | None = None
    ) -> list[Batch]:
        return [host.watch(each, at_once) for host, each in zip(self._hosts, batches, strict=True)]

    def tune_in(self, live: Sequence[Tuned]) -> list[Batch]:
        sites = np.array([each.site for each in live], dtype=int)
        return self.watch(self.by_site(sites, [each.visit for each in live]))

    def arrive(self, scenario: Scenario, start_s: float, length_s: float) -> list[Batch]:
        """Start the sessions that arrive in a span of the scenario, taking now as its start."""
        sessions = Sessions.join(arrivals(scenario, start_s, start_s + length_s))
        sessions = sessions._replace(start_s=sessions.start_s - start_s)
        come = arrivals_of(scenario, sessions, self._testbed.entry, self._arrived)
        self._arrived += len(sessions.site)
        return self.watch(self.by_site(come.sessions.site, come.visits))

    def keep_arriving(self, scenario: Scenario, length_s: float) -> Iterator[list[Batch]]:
        """Yield batches in real time. Viewers arrive for as long as the caller takes them."""
        started_s, elapsed_s = time.monotonic(), 0.0
        while elapsed_s < length_s:
            yield self.arrive(scenario, scenario.viewing.start_s + elapsed_s, _BATCH_S)
            elapsed_s += _BATCH_S
            time.sleep(max(started_s + elapsed_s - time.monotonic(), 0))
