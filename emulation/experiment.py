"""The experiment inside the testbed: for each planner, a warm-up phase and a streaming phase."""

import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from emulation.access_logs import discard_logs, keep_logs
from emulation.audience import Audience, Batch, visits_by_site
from emulation.faults import Faults
from emulation.measure import (
    Counters,
    group_figures,
    ingress_p95_bps,
    last_counters,
    link_figures,
    network_metrics,
    series_figures,
    settled_metrics,
    with_fill,
)
from emulation.system.hostload import host_load, read_usage
from emulation.testbed import Testbed
from telcocdn.errors import RunError
from telcocdn.formats.plan import read_plan
from telcocdn.metrics.tenants import tenant_figures
from telcocdn.metrics.viewers import viewer_metrics
from telcocdn.model.leases import Leases
from telcocdn.model.scenario import Scenario
from telcocdn.model.viewing import Experience
from telcocdn.progress import Report
from telcocdn.workload.sessions import Sessions, streaming_sessions
from telcocdn.workload.warm_up import past_of_plan

_WARM_UP_VIEWERS = 4
_POLL_S = 0.25

_StepReport = Callable[[float], None]


def run_experiment(
    report: Report, scenario: Scenario, planners: Sequence[str], logs: Path | None = None
) -> tuple[dict[str, str], list[dict[str, Any]]]:
    """Return how the network was built, and a run for each planner."""
    report("Starting the network", None)
    testbed = Testbed(scenario, steered=bool(scenario.faults), logged=logs is not None)
    audience = Audience(testbed)
    runs: list[dict[str, Any]] = []
    counters: Counters = {}
    for planner in planners:
        report(f"{planner}: starting the caches", None)
        with testbed.network.unhindered():
            before = testbed.origin_bytes() if runs else 0
            testbed.start_afresh(planner)
            await_plan(report, testbed, planner)
            _warm_up(partial(report, f"{planner}: warming up"), testbed, audience)
        fill_bytes = testbed.origin_bytes() - before
        run, counters = _stream(
            partial(report, f"{planner}: streaming"), testbed, audience, counters
        )
        if logs:
            keep_logs(logs, planner, scenario, testbed.origin_root)
        run["metrics"]["fill_bytes"] = fill_bytes
        moved = {name: run["metrics"][name] for name in ("interdomain_bytes", "fill_bytes")}
        runs.append({"planner": planner, **run, "plans": [{"start_s": 0.0, **moved}]})
    return {"datapath": testbed.network.datapath, "delays": testbed.network.delays}, runs


def await_plan(report: Report, testbed: Testbed, planner: str) -> None:
    report(f"{planner}: planning and filling", None)
    testbed.processes.wait_for(
        "the switches", lambda: not testbed.status()["missing_switches"], testbed.timeout_s
    )
    while (status := testbed.status())["state"] != "ready":
        if status["segments"]:
            report(f"{planner}: planning and filling", status["segments_done"] / status["segments"])
        testbed.processes.check()
        if status["missing_switches"]:
            raise RunError(f"the switch of {status['missing_switches'][0]} has disconnected")
        time.sleep(_POLL_S)
    if testbed.entry:
        time.sleep(1)  # The steering asks the controller twice a second.


def _warm_up(report: _StepReport, testbed: Testbed, audience: Audience) -> None:
    """Fill the LRU areas by replaying past sessions, as fast as the network allows."""
    scenario = testbed.scenario
    plan = read_plan(testbed.controller("/plan"), testbed.planned_for)
    sites = range(scenario.topology.origin)
    testbed.processes.wait_for(
        "the caches to hear from each other",
        lambda: not any(testbed.server_status(site)["unheard_peers"] for site in sites),
    )
    past = past_of_plan(scenario, plan)
    visits = visits_by_site(scenario, past, buffer_s=math.inf)
    # Even an empty batch shows that the viewers have started.
    batches = audience.watch(visits, at_once=_WARM_UP_VIEWERS)
    while waiting := wait(batches, _POLL_S).not_done:
        testbed.processes.check()
        if any(visits):
            report(1 - len(waiting) / len(batches))
    if failures := [failure for seen in _experiences(batches) for failure in seen.failures]:
        raise RunError(f"{len(failures)} requests failed in the warm-up, the first: {failures[0]}")


def _stream(
    report: _StepReport, testbed: Testbed, audience: Audience, counters: Counters
) -> tuple[dict[str, Any], Counters]:
    """Play the viewers. Take the links' counters from before the fill, and return them anew."""
    scenario, viewing = testbed.scenario, testbed.scenario.viewing
    sessions = Sessions.join(streaming_sessions(scenario))
    manner = {"abr": viewing.abr, "buffer_s": viewing.buffer_s}
    visits = visits_by_site(scenario, sessions, testbed.entry, **manner)
    paced = np.maximum(sessions.segments - scenario.buffer_segments, 0)
    expected_s = (sessions.start_s + paced * scenario.catalog.segment_s).max(initial=0) + 1

    _settle(testbed)
    discard_logs()
    origin_before = testbed.origin_bytes()
    readings, usage_before = [testbed.controller("/counters")], read_usage()
    started = time.monotonic()
    batches = audience.watch(visits)
    over = threading.Event()
    faults = ThreadPoolExecutor(1).submit(Faults(testbed).play, scenario.faults, over)
    finished, sent = False, [(0.0, 0)]
    while not finished:
        elapsed_s = time.monotonic() - started
        report(elapsed_s / expected_s)
        # After a late reading, skip a beat: a short interval would show a false peak.
        time.sleep(round(elapsed_s) + 1 - elapsed_s)
        testbed.processes.check()
        finished = all(batch.done() for batch in batches)
        with suppress(*[ConnectionError] * bool(scenario.faults)):
            readings.append(testbed.controller("/counters"))
        sent.append((time.monotonic() - started, testbed.origin_bytes() - origin_before))
    usage_after = read_usage()
    over.set()
    faults.result()
    if scenario.faults:
        _await_switches(testbed)
        readings.append(testbed.controller("/counters"))
    else:
        testbed.status()

    experiences = _experiences(batches)
    links = link_figures(scenario.topology, readings, scenario.viewing.duration_s)
    links = with_fill(links, counters, readings[0])
    starts_s = [visit.start_s for batch in visits for visit in batch]
    arrivals, last = list(zip(starts_s, experiences, strict=True)), _settle(testbed)
    run = {
        "metrics": {
            **viewer_metrics(experiences),
            **network_metrics(links, viewing.duration_s),
            "interdomain_bytes": sent[-1][1],
            "ingress_p95_bps": ingress_p95_bps(readings, viewing.duration_s),
            "settled": settled_metrics(viewing.halfway_s, readings, sent, arrivals),
        },
        "series": series_figures(sent, arrivals),
        "groups": group_figures(readings[0], last),
        "links": links,
        "host": host_load(usage_before, usage_after, experiences),
        "failures": [failure for seen in experiences for failure in seen.failures][:20],
        **({"tenants": _tenants(testbed, sessions, experiences)} if scenario.tenants else {}),
    }
    return run, last_counters([*readings, last])


def _tenants(
    testbed: Testbed, sessions: Sessions, experiences: Sequence[Experience]
) -> list[dict[str, Any]]:
    """Return each tenant's metrics.

    The bytes held are the sum of each cache's own peak, an upper bound on the peak of the total.
    """
    scenario, held = testbed.scenario, Counter[str]()
    for site in range(scenario.topology.origin):
        with suppress(*[ConnectionError] * bool(scenario.faults)):
            tenants = testbed.server_status(site)["tenants"]
            held.update({name: each["peak_bytes"] for name, each in tenants.items()})
    by_site = sessions.representation[np.argsort(sessions.site, kind="stable")]
    owners, figures = Leases.of(scenario).owner[by_site], []
    for number, tenant in enumerate(scenario.tenants):
        by_source = viewer_metrics([*compress(experiences, owners == number)])["bytes_by_source"]
        figures.append(tenant_figures(tenant, held[tenant.name], by_source))
    return figures


def _await_switches(testbed: Testbed) -> None:
    testbed.wait_until_up("the controller", f"{testbed.api}/status")
    testbed.processes.wait_for(
        "the switches", lambda: not testbed.controller("/status")["missing_switches"]
    )


def _settle(testbed: Testbed) -> dict[str, Any]:
    """Wait for the group counters, which lag by up to half a second, then read all counters."""
    time.sleep(0.7)
    return testbed.controller("/counters")


def _experiences(batches: Sequence[Batch]) -> list[Experience]:
    return [seen for batch in batches for seen in batch.result()]
