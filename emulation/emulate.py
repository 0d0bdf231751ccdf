"""One emulation from the outside: fit the scenario to the machine, run it, and gather results."""

from collections.abc import Sequence

from emulation.experiment import run_experiment
from emulation.hostload import usable_cores
from emulation.isolation import run_isolated
from emulation.library import check_names, with_measured_costs
from emulation.requirements import require_testbed
from emulation.scaling import scale_cores, scale_traffic
from telcocdn.model.scenario import Scenario
from telcocdn.planners import check_planners
from telcocdn.progress import Report
from telcocdn.results import Results


def emulate(scenario: Scenario, planners: Sequence[str], report: Report) -> Results:
    """Return the results. Their scenario is the scaled one that ran."""
    check_planners(scenario, *planners)
    check_names(scenario.catalog)
    cores = usable_cores()
    scenario, scale = scale_traffic(scenario, cores)
    require_testbed()
    measured = with_measured_costs(scenario.catalog, report)
    scenario, scale = scale_cores(scenario, scale, measured, cores)
    network, runs = run_isolated(run_experiment, report, scenario, planners)
    testbed = network | {"host_cores": cores, "scale": scale._asdict()}
    return Results(scenario, runs, testbed)
