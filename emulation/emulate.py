"""The host side of an emulation: scale the scenario, run it in isolation, and gather results."""

from collections.abc import Sequence
from pathlib import Path

from controller.sockets import listen
from emulation.experiment import run_experiment
from emulation.live import run_live
from emulation.media.library import check_names, with_measured_costs
from emulation.scaling import Scale, scale_cores, scale_traffic, without_trace
from emulation.system.hostload import usable_cores
from emulation.system.isolation import Descriptor, run_isolated
from emulation.system.requirements import require_testbed
from telcocdn.model.scenario import Scenario
from telcocdn.planners import check_planners
from telcocdn.progress import Report
from telcocdn.results import Results


def emulate(
    scenario: Scenario, planners: Sequence[str], report: Report, logs: Path | None = None
) -> Results:
    """Run the planners on the testbed. The results hold the scaled scenario that actually ran."""
    check_planners(scenario, *planners)
    scenario, scale = _fitted(scenario, report)
    network, runs = run_isolated(run_experiment, report, scenario, planners, logs)
    testbed = network | {"host_cores": usable_cores(), "scale": scale._asdict()}
    return Results(scenario, runs, testbed)


def emulate_live(
    scenario: Scenario, address: tuple[str, int], token: str, length_s: float, report: Report
) -> None:
    with listen(*address) as page:
        fitted, _ = _fitted(scenario, report)
        run_isolated(run_live, report, fitted, Descriptor(page.fileno()), token, length_s)


def _fitted(scenario: Scenario, report: Report) -> tuple[Scenario, Scale]:
    scenario = without_trace(scenario)
    check_names(scenario.catalog)
    cores = usable_cores()
    scenario, scale = scale_traffic(scenario, cores)
    require_testbed()
    measured = with_measured_costs(scenario.catalog, report)
    return scale_cores(scenario, scale, measured, cores)
