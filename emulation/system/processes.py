"""Supervision of the programs that run inside the testbed, and their log files."""

import subprocess
from collections.abc import Callable, Iterable, Sequence
from itertools import count
from typing import Any, TypeVar

from emulation.system.isolation import WORK
from emulation.system.tools import wait_for
from telcocdn.errors import RunError

T = TypeVar("T")

Process = subprocess.Popen[bytes]


class Processes:
    """A supervisor that starts and stops the testbed's programs and detects when one dies.

    No clean-up is needed at the end: every process dies with the namespaces.
    """

    def __init__(self) -> None:
        self._running: dict[Process, tuple[str, int]] = {}
        self._numbers = count(1)

    def start(
        self, name: str, command: Sequence[object], *, host: Any = None, **pipes: Any
    ) -> Process:
        """Start a program on a Mininet host or, with none, beside the switches."""
        number = next(self._numbers)
        launch: Any = host.popen if host else subprocess.Popen
        with (WORK / f"{number}.log").open("wb") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log} | pipes
            process: Process = launch([str(word) for word in command], **streams)
        self._running[process] = name, number
        return process

    def stop(self, processes: Iterable[Process]) -> None:
        stopping = list(processes)
        for process in stopping:
            del self._running[process]
            process.terminate()
        for process in stopping:
            try:
                process.wait(10)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()

    def kill(self, process: Process) -> None:
        del self._running[process]
        process.kill()
        process.wait()

    def check(self) -> None:
        """Fail, with the end of its log, if a program has died."""
        for process, (name, number) in [*self._running.items()]:
            if process.poll() is not None and process in self._running:
                log = (WORK / f"{number}.log").read_text(errors="replace")[-2000:]
                raise RunError(f"{name} ended with status {process.returncode}:\n{log}".strip())

    def wait_for(self, what: str, check: Callable[[], T | None], timeout_s: float = 60) -> T:
        def checked() -> T | None:
            self.check()
            return check()

        return wait_for(what, checked, timeout_s)
