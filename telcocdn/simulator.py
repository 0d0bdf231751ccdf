"""The `simulate` function: a scenario run with several planners, on the same sessions."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

from telcocdn.compiling import compiling_if_it_pays, expect
from telcocdn.model.arrays import Records
from telcocdn.model.scenario import Scenario
from telcocdn.planners import planner_names
from telcocdn.progress import Report, bounded, silent
from telcocdn.results import Results
from telcocdn.simulation.accounts.floor import floor_bytes
from telcocdn.simulation.limits import check_limits, python_s
from telcocdn.simulation.requests import streaming_requests
from telcocdn.simulation.run import run_planner
from telcocdn.simulation.schedule import check_outages


def simulate(
    scenario: Scenario,
    planners: str | Sequence[str],
    *,
    progress: Report = silent,
    segments: bool = False,
) -> Results:
    """Play the scenario's sessions under each planner, given as a list or as `"a,b"`.

    `progress` is called with the name of the current step and the share of it that is done.
    `segments` keeps a row for every segment played.
    """
    names = planner_names(scenario, planners)
    check_limits(scenario, segment_rows=segments)
    check_outages(scenario)
    with compiling_if_it_pays():
        expect(len(names) * python_s(scenario))
        return _compare(scenario, names, bounded(progress), segments)


def _compare(scenario: Scenario, names: list[str], progress: Report, segments: bool) -> Results:
    runs = []
    for name in names:
        progress(name, None)
        runs.append(run_planner(scenario, name, None, partial(progress, name), segments=segments))
    # Adaptive viewers ask for other segments under each planner, so they have no common floor.
    if scenario.viewing.abr == "fixed":
        floor = floor_bytes(scenario, _reported(scenario, partial(progress, "The floor")))
        floor += min(
            sum(each["distinct_bytes"] for each in run.get("channels", ())) for run in runs
        )
        for run in runs:
            run["metrics"]["floor_bytes"] = floor
    return Results.of(scenario, runs)


def _reported(scenario: Scenario, report: Callable[[float], None]) -> Iterator[Records]:
    for requests in streaming_requests(scenario):
        report(requests["time_s"][-1] / scenario.viewing.duration_s)
        yield requests
