"""A rehearsal of adaptive viewers, which shows a planner the bitrates that they really fetch."""

from dataclasses import replace

from telcocdn.compiling import expect
from telcocdn.model.outage import Outage
from telcocdn.model.scenario import Scenario
from telcocdn.planners import make_plan
from telcocdn.simulation.flows.driver import FlowModel
from telcocdn.simulation.limits import python_s
from telcocdn.simulation.planner_run import PlannerRun
from telcocdn.workload.forecast import periods
from telcocdn.workload.sessions import Sessions, longest_session_s, streaming_sessions

_ROUNDS = 2
_SHORTEST_S = 300.0


def rehearsed(scenario: Scenario, planner: str) -> Scenario:
    """Return the scenario with the bitrates that its viewers fetch under this planner.

    A plan and the rungs that viewers choose under it depend on each other, so there are two rounds.
    The viewers are other ones than the run's, except with a log, which has no others.
    """
    viewing = scenario.viewing
    if viewing.abr == "fixed":
        return scenario
    span_s = min(viewing.duration_s, max(_SHORTEST_S, longest_session_s(scenario)))
    seed = (scenario.seed + 2**62) % 2**63
    others = replace(scenario, seed=seed, viewing=replace(viewing, duration_s=span_s))
    expect(_ROUNDS * python_s(others))
    sessions = Sessions.join(streaming_sessions(others))
    for _ in range(_ROUNDS):
        run = PlannerRun(scenario, make_plan(next(periods(scenario))[1], planner), Outage())
        model = FlowModel(replace(scenario, fetched=None), run, [sessions])
        for _ in model.play_until(span_s):
            pass
        scenario = replace(scenario, fetched=model.fetched())
    return scenario
