"""One emulation from the outside: fit the scenario to the machine, run it, and gather results."""

from collections.abc import Iterator, Sequence
from typing import Any

from emulation.experiment import run_experiment
from emulation.hostload import usable_cores
from emulation.isolation import run_isolated
from emulation.library import check_names, with_measured_costs
from emulation.progress import Report
from emulation.requirements import require_testbed
from emulation.scaling import scale_cores, scale_traffic
from telcocdn.formats.results import results_document
from telcocdn.model.scenario import Scenario
from telcocdn.planners import check_planners


def emulate(scenario: Scenario, planners: Sequence[str], report: Report) -> dict[str, Any]:
    """Return the results document. Its scenario is the scaled one that ran."""
    check_planners(scenario, *planners)
    check_names(scenario.catalog)
    cores = usable_cores()
    scenario, scale = scale_traffic(scenario, cores)
    require_testbed()
    measured = with_measured_costs(scenario.catalog, report)
    scenario, scale = scale_cores(scenario, scale, measured, cores)
    network, runs = run_isolated(run_experiment, report, scenario, planners)
    testbed = network | {"host_cores": cores, "scale": scale._asdict()}
    return results_document(scenario, runs, testbed=testbed)


def run_notes(results: dict[str, Any]) -> Iterator[str]:
    scale = results["testbed"]["scale"]
    factors = [f"{name.replace('_', ' ')} × {by:g}" for name, by in scale.items() if by != 1]
    if factors:
        yield f"Scaled to this machine: {', '.join(factors)}."
    for run in results["runs"]:
        if groups := run["groups"]:
            split = sum(sum(share > 0 for share in group["measured"]) > 1 for group in groups)
            yield (
                f"{run['planner']}: {split} of {len(groups)} select groups carried traffic on "
                "several paths."
            )


def run_warnings(results: dict[str, Any]) -> Iterator[str]:
    for run in results["runs"]:
        if run["host"]["bottleneck"]:
            yield (
                f"{run['planner']}: this machine was the bottleneck, so buffers, latency and MLU "
                "reflect it and not the scenario; stop other work or lower the demand"
            )
        if run["failures"]:
            count = run["metrics"]["failed_requests"]
            yield f"{run['planner']}: {count} requests failed, the first: {run['failures'][0]}"
