"""The streaming phase of a run: viewers watch, faults strike, and counters are read each second."""

import threading
import time
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import numpy as np

from emulation.access_logs import discard_logs
from emulation.audience import Arrivals, Audience, Batch, Tuned, arrivals_of, tuned_in
from emulation.faults import Faults
from emulation.measure import OriginBytes, Reading
from emulation.network.background import background_traffic
from emulation.replanning import Plans
from emulation.system.hostload import host_load, read_usage
from emulation.testbed import Testbed
from telcocdn.model.viewing import Experience
from telcocdn.progress import Report
from telcocdn.workload.sessions import Sessions, streaming_sessions


class Streamed(NamedTuple):
    """What was observed while viewers watched."""

    arrivals: Arrivals
    experiences: list[Experience]
    """One for each of the arrivals."""
    span_s: float
    readings: list[Reading]
    """The switches' counters, from the first viewer to the last."""
    last_reading: Reading
    """The counters once those of the select groups have caught up."""
    origin: OriginBytes
    host: dict[str, Any]
    held_bytes: Counter[str]
    """By tenant, the sum of each cache's own peak: an upper bound on the peak of the total."""
    live: list[tuple[Tuned, Experience]]
    channel_bytes: Counter[str]
    """By channel, what the origin sent of its segments and manifests."""


def stream(report: Report, testbed: Testbed, audience: Audience, plans: Plans) -> Streamed:
    """Play the sessions, until the duration has passed and the last download has ended."""
    scenario, duration_s = testbed.scenario, testbed.scenario.viewing.duration_s
    arrivals = arrivals_of(scenario, Sessions.join(streaming_sessions(scenario)), testbed.entry)
    sessions = arrivals.sessions
    live = tuned_in(scenario, testbed.entry, int(arrivals.ids.max(initial=-1)) + 1)
    paced = np.maximum(sessions.segments - scenario.buffer_segments, 0)
    expected_s = (sessions.start_s + paced * scenario.catalog.segment_s).max(initial=duration_s) + 1

    _settle(testbed)
    discard_logs()
    plans.begin()
    sent_before = testbed.channel_bytes()
    readings, usage_before = [testbed.controller("/counters")], read_usage()
    with background_traffic(testbed.network, scenario.topology, testbed.processes):
        started = time.monotonic()
        batches = audience.watch(audience.by_site(sessions.site, arrivals.visits))
        live_batches = audience.tune_in(live) if live else []
        over = threading.Event()
        faults = ThreadPoolExecutor(1).submit(Faults(testbed).play, scenario.faults, over)
        watching, span_s, now_s = True, duration_s, 0.0
        # A fault may keep a rollout from ever ending.
        while watching or now_s < duration_s or (plans.rolling_out and not scenario.faults):
            now_s = time.monotonic() - started
            report(*progress(now_s, expected_s))
            # After a late reading, skip a beat: a short interval would show a false peak.
            beat_s: float = round(now_s) + 1
            if watching:
                watching = bool(wait(batches + live_batches, beat_s - now_s).not_done)
                span_s = max(span_s, time.monotonic() - started)
            elif now_s >= duration_s:
                span_s = beat_s
            if not watching:
                time.sleep(max(0, started + min(beat_s, span_s) - time.monotonic()))
            testbed.processes.check()
            now_s = time.monotonic() - started
            with testbed.despite_faults():
                readings.append(testbed.controller("/counters"))
            plans.step(now_s)
        usage_after = read_usage()
    over.set()
    faults.result()
    if scenario.faults:
        _await_switches(testbed)
        readings.append(testbed.controller("/counters"))
    else:
        testbed.status()

    experiences = _in_order(sessions.site.tolist(), batches)
    host = host_load(usage_before, usage_after, experiences)
    last, origin, held = _settle(testbed), plans.origin_bytes(), _held_bytes(testbed)
    watched = [*zip(live, _in_order([each.site for each in live], live_batches), strict=True)]
    sent = testbed.channel_bytes() - sent_before
    return Streamed(
        arrivals, experiences, span_s, readings, last, origin, host, held, watched, sent
    )


def progress(elapsed_s: float, expected_s: float) -> tuple[str, float | None]:
    """Return the step and its share. Nothing tells how long downloads that are late will take."""
    if elapsed_s <= expected_s:
        return "streaming", elapsed_s / expected_s
    return "waiting for late downloads", None


def _in_order(sites: Sequence[int], batches: Sequence[Batch]) -> list[Experience]:
    by_site = [iter(batch.result()) for batch in batches]
    return [next(by_site[site]) for site in sites]


def _held_bytes(testbed: Testbed) -> Counter[str]:
    held = Counter[str]()
    for site in range(testbed.scenario.topology.origin) if testbed.scenario.tenants else ():
        with testbed.despite_faults():
            tenants = testbed.server_status(site)["tenants"]
            held.update({name: each["peak_bytes"] for name, each in tenants.items()})
    return held


def _await_switches(testbed: Testbed) -> None:
    testbed.wait_until_up("the controller", f"{testbed.api}/status")
    testbed.processes.wait_for(
        "the switches", lambda: not testbed.controller("/status")["missing_switches"]
    )


def _settle(testbed: Testbed) -> Reading:
    """Wait for the group counters, which lag by up to half a second, then read all counters."""
    time.sleep(0.7)
    return testbed.controller("/counters")
