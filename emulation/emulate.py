"""The host side of an emulation: scale the scenario, run it in isolation, and gather results."""

from collections.abc import Sequence
from pathlib import Path

from controller.sockets import listen
from emulation.experiment import Experiment, run_experiment
from emulation.live import run_live
from emulation.media.library import check_names, with_measured_costs
from emulation.network.congestion import DEFAULT_CONGESTION_CONTROL, check_congestion_control
from emulation.scaling import Scale, scale_cores, scale_traffic, without_trace
from emulation.system.hostload import usable_cores
from emulation.system.isolation import Descriptor, run_isolated
from emulation.system.requirements import require_testbed
from telcocdn.model.scenario import Scenario
from telcocdn.planners import check_planners
from telcocdn.progress import Report
from telcocdn.results import Results


def emulate(
    scenario: Scenario,
    planners: Sequence[str],
    report: Report,
    logs: Path | None = None,
    *,
    segments: bool = False,
    congestion_control: str = DEFAULT_CONGESTION_CONTROL,
) -> Results:
    """Run the planners on the testbed. The results hold the scaled scenario that actually ran."""
    check_planners(scenario, *planners)
    check_congestion_control(congestion_control)
    scenario, scale = _fitted(scenario, report)
    by_planner = dict.fromkeys(planners, scenario)
    experiment = Experiment(scenario, by_planner, logs, segments, congestion_control)
    network, runs = run_isolated(run_experiment, report, experiment)
    testbed = network | {"host_cores": usable_cores(), "scale": scale._asdict()}
    return Results.of(scenario, runs, testbed)


def emulate_live(
    scenario: Scenario,
    address: tuple[str, int],
    token: str,
    length_s: float,
    report: Report,
    *,
    congestion_control: str = DEFAULT_CONGESTION_CONTROL,
) -> None:
    check_congestion_control(congestion_control)
    with listen(*address) as page:
        fitted, _ = _fitted(scenario, report)
        served = Descriptor(page.fileno())
        run_isolated(run_live, report, fitted, served, token, length_s, congestion_control)


def _fitted(scenario: Scenario, report: Report) -> tuple[Scenario, Scale]:
    scenario = without_trace(scenario)
    check_names(scenario.catalog)
    cores = usable_cores()
    scenario, scale = scale_traffic(scenario, cores)
    require_testbed()
    measured = with_measured_costs(scenario.catalog, report)
    return scale_cores(scenario, scale, measured, cores)
