"""The experiment inside the testbed: for each planner, a warm-up phase and a streaming phase."""

import math
import time
from collections.abc import Mapping
from concurrent.futures import wait
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from emulation.access_logs import WORKING_LOGS, keep_logs
from emulation.audience import Audience, visits_of
from emulation.measure import Counters, last_counters
from emulation.replanning import Plans
from emulation.run_figures import run_figures
from emulation.streaming import stream
from emulation.testbed import Testbed
from telcocdn.errors import RunError
from telcocdn.formats.plan import read_plan
from telcocdn.model.scenario import Scenario
from telcocdn.progress import Report
from telcocdn.workload.warm_up import past_of_plan

_WARM_UP_VIEWERS = 4
_POLL_S = 0.25


class Experiment(NamedTuple):
    """What the host side hands to the testbed."""

    scenario: Scenario
    """As scaled to the machine. Its sessions are played under every planner."""
    by_planner: Mapping[str, Scenario]
    """The scenario from which each planner's demand and warm-up come."""
    content: Path | None
    """The folder of the user's own video. Without one, the origin serves test patterns."""
    logs: Path | None
    segments: bool
    congestion_control: str


def run_experiment(
    report: Report, experiment: Experiment
) -> tuple[dict[str, str], list[dict[str, Any]]]:
    """Return how the network was built, and a run for each planner."""
    report("Starting the network", None)
    scenario, logs = experiment.scenario, experiment.logs
    testbed = Testbed(
        scenario,
        steered=bool(scenario.faults),
        content=experiment.content,
        logs=logs and WORKING_LOGS,
        congestion_control=experiment.congestion_control,
    )
    audience = Audience(testbed)
    runs: list[dict[str, Any]] = []
    counters: Counters = {}
    for planner, foreseen in experiment.by_planner.items():
        steps = partial(_report_step, report, planner)
        steps("starting the caches", None)
        with testbed.network.unhindered():
            before = testbed.origin_bytes() if runs else 0
            plans = Plans(testbed, foreseen)
            testbed.start_afresh(planner)
            await_plan(report, testbed, planner)
            _warm_up(steps, testbed, audience, foreseen)
        fill_bytes = testbed.origin_bytes() - before
        seen = stream(steps, testbed, audience, plans)
        if logs:
            keep_logs(logs, planner, scenario, testbed.origin_root)
        rows = plans.rows(fill_bytes)
        figures = run_figures(scenario, seen, counters, rows, segments=experiment.segments)
        runs.append({"planner": planner, **figures})
        counters = last_counters([*seen.readings, seen.last_reading])
    built = "datapath", "delays", "congestion_control"
    return {name: getattr(testbed.network, name) for name in built}, runs


def _report_step(report: Report, planner: str, step: str, done: float | None) -> None:
    report(f"{planner}: {step}", done)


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


def _warm_up(report: Report, testbed: Testbed, audience: Audience, scenario: Scenario) -> None:
    """Fill the LRU areas by replaying past sessions, as fast as the network allows."""
    plan = read_plan(testbed.controller("/plan"), testbed.planned_for)
    sites = range(scenario.topology.origin)
    testbed.processes.wait_for(
        "the caches to hear from each other",
        lambda: not any(testbed.server_status(site)["unheard_peers"] for site in sites),
    )
    past = past_of_plan(scenario, plan)
    visits = visits_of(scenario, past, buffer_s=math.inf, sound=False)
    # Even an empty batch shows that the viewers have started.
    batches = audience.watch(audience.by_site(past.site, visits), at_once=_WARM_UP_VIEWERS)
    while waiting := wait(batches, _POLL_S).not_done:
        testbed.processes.check()
        if visits:
            report("warming up", 1 - len(waiting) / len(batches))
    failures = [each for batch in batches for seen in batch.result() for each in seen.failures]
    if failures:
        raise RunError(f"{len(failures)} requests failed in the warm-up, the first: {failures[0]}")
