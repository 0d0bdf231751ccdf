"""The planner's own process, in which it can neither hold up nor crash the controller."""

import gc
import json
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from controller.state.records import PlanResult
from telcocdn.errors import RunError, TelcoCDNError
from telcocdn.formats.plan_writer import plan_document
from telcocdn.model.plan import Plan
from telcocdn.model.scenario import Scenario
from telcocdn.planners import make_plan
from telcocdn.plugins import inherited_plugin_files, use_plugin_files


class PlannerJob(Protocol):
    """A planner at work, as the rollout sees it."""

    def poll(self, now_s: float) -> PlanResult | None:
        """Return the plan once there is one. Raise TelcoCDNError if there will be none."""

    def stop(self) -> None: ...


StartPlanner = Callable[[Scenario, str, Plan | None, float, float], PlannerJob]
"""Takes a scenario, a planner's name, the plan in force, the monotonic time and a time limit."""


class PlannerProcess:
    """A planner job in a child process, which ends with the controller."""

    def __init__(
        self, scenario: Scenario, planner: str, previous: Plan | None, now_s: float, limit_s: float
    ) -> None:
        self._planner, self._limit_s, self._deadline_s = planner, limit_s, now_s + limit_s
        try:
            self._start((scenario, planner, previous))
        except OSError as error:
            raise RunError(f"cannot start the planner: {error.strerror}") from None

    def _start(self, arguments: object) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 - `stop` closes it.
        pickle.dump(arguments, self._file)
        self._file.flush()
        self._process = subprocess.Popen(
            [
                sys.executable,
                "-P",
                "-m",
                "controller.control.planner_process",
                str(self._file.fileno()),
            ],
            stdin=subprocess.PIPE,
            stdout=sys.stderr,
            pass_fds=[self._file.fileno()],
            start_new_session=True,
        )

    def poll(self, now_s: float) -> PlanResult | None:
        if (status := self._process.poll()) is None:
            if now_s > self._deadline_s:
                raise RunError(f"the planner {self._planner!r} overran its {self._limit_s:g} s")
            return None
        if status:
            raise RunError(f"the planner {self._planner!r} ended with status {status}")
        self._file.seek(0)
        match pickle.load(self._file):
            case plan, document:
                return PlanResult(plan, document)
            case TelcoCDNError() as error:
                raise error
        raise RunError(f"the planner {self._planner!r} ended without a plan")

    def stop(self) -> None:
        if self._process.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
        assert self._process.stdin
        self._process.stdin.close()
        self._file.close()


def _main() -> None:
    def end_with_controller() -> None:
        os.read(0, 1)
        os.killpg(0, signal.SIGKILL)

    threading.Thread(target=end_with_controller, daemon=True).start()
    gc.set_threshold(50_000)  # The solvers load in two thirds of the time.
    result: object
    with os.fdopen(int(sys.argv[1]), "r+b") as file:
        file.seek(0)
        scenario, planner, previous = pickle.load(file)
        try:
            use_plugin_files(inherited_plugin_files())
            plan = make_plan(scenario, planner, previous=previous)
            result = plan, json.dumps(plan_document(scenario, plan)).encode()
        except TelcoCDNError as error:
            result = error
        file.seek(0)
        pickle.dump(result, file)
    gc.freeze()


if __name__ == "__main__":
    _main()
