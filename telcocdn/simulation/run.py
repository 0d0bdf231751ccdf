"""One planner's run: plan, fill, play until the next plan is due, and so on, in either model."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, Protocol

import numpy as np

from telcocdn.model.scenario import Fetched, Scenario
from telcocdn.planners import make_plan
from telcocdn.simulation.flows.driver import FlowModel
from telcocdn.simulation.planner_run import PlannerRun
from telcocdn.simulation.rehearsal import rehearsed
from telcocdn.simulation.requests import expand
from telcocdn.simulation.schedule import plans_due
from telcocdn.simulation.traffic import has_had_room
from telcocdn.workload.rungs import with_fetched
from telcocdn.workload.sessions import Sessions, streaming_sessions


class Model(Protocol):
    """A way to time viewers' downloads."""

    name: str

    def play_until(self, time_s: float) -> Iterator[float]:
        """Make the requests that come before a time, and yield how far they are now and then."""

    def fetched(self) -> Fetched | None:
        """Return the bitrates that adaptive viewers have lately fetched."""


class _NoRoomError(Exception):
    """A link was too full for the replay's estimates."""


class _Replay:
    """The model in which every request comes on time, and a download's duration is an estimate."""

    name = "replay"

    def __init__(self, scenario: Scenario, run: PlannerRun, blocks: Iterable[Sessions]) -> None:
        self._run = run
        self._batches = expand(blocks, scenario.buffer_segments, scenario.catalog.segment_s)
        self._waiting = next(self._batches, None)

    def play_until(self, time_s: float) -> Iterator[float]:
        while self._waiting is not None and self._waiting["time_s"][0] < time_s:
            due, rest = np.split(self._waiting, [self._waiting["time_s"].searchsorted(time_s)])
            self._run.replay(due)
            self.check_room()
            self._waiting = rest if len(rest) else next(self._batches, None)
            yield due["time_s"][-1]

    def fetched(self) -> None:
        return None

    def check_room(self) -> None:
        if not has_had_room(self._run.world.traffic):
            raise _NoRoomError


def run_planner(
    scenario: Scenario,
    planner: str,
    sessions: Sequence[Sessions] | None = None,
    report: Callable[[float], None] = lambda done: None,
    *,
    segments: bool = False,
) -> dict[str, Any]:
    """Return the run as `Results.of` takes it. `sessions` take the place of the scenario's own.

    Fixed viewers are replayed. If that fills a link, the run starts again in the flow model.
    """
    scenario = rehearsed(scenario, planner)
    _, told, outage = next(plans_due(scenario))
    first, viewing = make_plan(told, planner), scenario.viewing

    def start() -> tuple[PlannerRun, Iterable[Sessions]]:
        run = PlannerRun(scenario, first, outage, segment_rows=segments)
        return run, run.rows.listed(streaming_sessions(scenario) if sessions is None else sessions)

    if viewing.abr == "fixed" and not viewing.access and viewing.model == "auto":
        with suppress(_NoRoomError):
            run, blocks = start()
            figures = _play(
                scenario, planner, run, replay := _Replay(scenario, run, blocks), report
            )
            replay.check_room()
            return figures
        del run, blocks, replay
    run, blocks = start()
    return _play(scenario, planner, run, FlowModel(scenario, run, blocks), report)


def _play(
    scenario: Scenario, planner: str, run: PlannerRun, model: Model, report: Callable[[float], None]
) -> dict[str, Any]:
    viewing, due = scenario.viewing, plans_due(scenario)

    def play_until(time_s: float) -> None:
        stops_s = viewing.halfway_s, *run.live.changes_s
        for stop_s in sorted({time_s, *(each for each in stops_s if each < time_s)}):
            for now_s in model.play_until(stop_s):
                report(now_s / viewing.duration_s)
            if stop_s < math.inf:
                run.wait_until(stop_s)

    next(due)
    for start_s, told, outage in due:
        play_until(start_s)
        run.apply_outage(outage)
        run.replan(
            start_s, make_plan(with_fetched(told, model.fetched()), planner, previous=run.plan)
        )
    play_until(math.inf)
    return {"planner": planner, "model": model.name, **run.finish()}
