"""Running a planner in a process of its own, where it cannot hold up the switches' events."""

import os
import pickle
import subprocess
import sys

from telcocdn.errors import RunError, TelcoCDNError
from telcocdn.model.plan import Plan
from telcocdn.model.scenario import Scenario
from telcocdn.planners import make_plan
from telcocdn.plugins import inherited_plugin_files, use_plugin_files


def plan_in_process(scenario: Scenario, planner: str) -> Plan:
    command = [sys.executable, "-P", "-m", "controller.planning"]
    done = subprocess.run(command, input=pickle.dumps((scenario, planner)), stdout=subprocess.PIPE)
    if done.returncode:
        raise RunError(f"the planner {planner!r} ended with status {done.returncode}")
    result: Plan | TelcoCDNError = pickle.loads(done.stdout)
    if isinstance(result, TelcoCDNError):
        raise result
    return result


def _main() -> None:
    # Whatever a planner prints goes to the log, not into the result.
    with os.fdopen(os.dup(1), "wb") as results:
        os.dup2(2, 1)
        try:
            use_plugin_files(inherited_plugin_files())
            pickle.dump(make_plan(*pickle.load(sys.stdin.buffer)), results)
        except TelcoCDNError as error:
            pickle.dump(error, results)


if __name__ == "__main__":
    _main()
