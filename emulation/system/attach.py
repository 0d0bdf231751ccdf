"""Access to a running testbed from another terminal.

A testbed describes itself in its own working folder, which others reach through /proc, so there is
nothing on the host to clean up. What they start joins its PID namespace, and so ends with it.
"""

import json
import os
import signal
import subprocess
import termios
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from emulation.system.isolation import FIRST_PROCESS, OVS_FOLDER, WORK
from emulation.system.namespaces import entered
from emulation.system.tools import tool_environment
from telcocdn.errors import InputError, RunError, unknown

if TYPE_CHECKING:
    from emulation.network.builder import Network
    from telcocdn.model.topology import Topology

_DESCRIPTION = WORK / "testbed.json"
_VERSION = 1


def announce(network: "Network", topology: "Topology") -> None:
    """Let `telcocdn testbed` find this testbed. Call it inside, once the network is up."""
    description = {
        "version": _VERSION,
        "names": topology.names,
        "links": [link.ends for link in topology.links + topology.ingress],
        "servers": [host.pid for host in network.servers],
        "viewers": [host.pid for host in network.viewers],
    }
    draft = _DESCRIPTION.with_suffix(".new")
    draft.write_text(json.dumps(description))
    draft.replace(_DESCRIPTION)


@dataclass(frozen=True)
class Running:
    """A running testbed, as seen from the host."""

    run: int
    """The process id of the command that started it."""
    command: list[str]
    first_process: Path
    """The folder of its PID 1 in /proc."""
    names: list[str]
    links: list[list[int]]
    servers: list[int]
    """By node, the process that holds the host's namespaces, by its id inside the testbed."""
    viewers: list[int]

    def node(self, name: str) -> int:
        if name not in self.names:
            raise unknown("site", name, self.names)
        return self.names.index(name)

    def neighbours(self, node: int) -> list[int]:
        return sorted(b if a == node else a for a, b in self.links if node in (a, b))

    def call(self, command: Sequence[str], host: int = 1, stdout: IO[bytes] | None = None) -> int:
        """Run a command on a host, or by default beside the switches. Return its exit status."""
        spaces = self.first_process / f"root/proc/{host}/ns"
        enter = ["nsenter", f"--net={spaces}/net", f"--mount={spaces}/mnt"]
        # Entering a mount namespace resets the working folder.
        words = [*enter, "sh", "-c", 'cd "$1"; shift; exec "$@"', "sh", str(Path.cwd()), *command]
        environment = tool_environment() | {"OVS_RUNDIR": str(OVS_FOLDER)}
        with ExitStack() as stack:

            def handle(number: int, handler: Any) -> None:
                stack.callback(signal.signal, number, signal.signal(number, handler))

            # A testbed cannot end until we have reaped our child, so we must never be suspended.
            handle(signal.SIGTSTP, signal.SIG_IGN)
            terminal = _terminal_modes()
            try:
                with entered(self.first_process, "pid"):
                    child = subprocess.Popen(words, stdout=stdout, env=environment)
            except OSError as error:
                self._check_alive()
                raise RunError(f"cannot enter run {self.run}: {error}") from None
            for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
                handle(number, lambda received, _: child.send_signal(received))
            # The terminal sends its Ctrl-C to the child too.
            keys = [signal.SIGINT, signal.SIGQUIT] if terminal else []
            for number in signal.SIGTTIN, signal.SIGTTOU, *keys:
                handle(number, signal.SIG_IGN)
            status = child.wait()
            if terminal:
                # A shell that is killed with its testbed leaves the terminal its own, and raw.
                with suppress(OSError, termios.error):
                    os.tcsetpgrp(0, os.getpgrp())
                    termios.tcsetattr(0, termios.TCSADRAIN, terminal)
        if status:
            self._check_alive()
        return status if status >= 0 else 128 - status

    def _check_alive(self) -> None:
        if not os.access(_description_of(self.first_process), os.F_OK):
            raise EndedError(f"run {self.run} has ended")


class EndedError(RunError):
    """The testbed ended under a command."""


def _terminal_modes() -> list[Any] | None:
    """Return the settings of the terminal, if we are its foreground job."""
    with suppress(OSError, termios.error):
        if os.tcgetpgrp(0) == os.getpgrp():
            return termios.tcgetattr(0)
    return None


def running_testbeds() -> list[Running]:
    if os.geteuid():
        raise RunError("only root can see testbeds; run the command with sudo")
    return sorted(_scan(), key=lambda each: each.run)


def find_testbed(run: int | None) -> Running:
    """Return the testbed of a run, or the only one."""
    testbeds = running_testbeds()
    if not testbeds:
        raise RunError(
            "no testbed is running; start `telcocdn emulate` or `telcocdn demo --live`, "
            "and wait until it has started the network"
        )
    chosen = [each for each in testbeds if run in (None, each.run)]
    if len(chosen) == 1:
        return chosen[0]
    problem = "several testbeds are running" if chosen else f"there is no run {run}"
    runs = ", ".join(str(each.run) for each in testbeds)
    raise InputError(f"{problem}; give --run one of {runs}, which `telcocdn testbed list` shows")


def _scan() -> Iterator[Running]:
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):  # Any process may end meanwhile.
            if _command(process)[1:] != FIRST_PROCESS:
                continue
            status = _status(process)
            # Other users can make namespaces too, and root must not be led into those.
            if status["NSpid"][-1] != "1" or set(status["Uid"]) != {"0"}:
                continue
            description = json.loads(_description_of(process).read_text())
            if description.pop("version") == _VERSION:
                run = _status(Path("/proc", status["PPid"][0]))["PPid"][0]  # Above `unshare`.
                yield Running(int(run), _command(Path("/proc", run)), process, **description)


def _description_of(process: Path) -> Path:
    return process / "root" / _DESCRIPTION.relative_to("/")


def _command(process: Path) -> list[str]:
    return os.fsdecode((process / "cmdline").read_bytes()).split("\0")[:-1]


def _status(process: Path) -> dict[str, list[str]]:
    lines = (process / "status").read_text(errors="replace").splitlines()
    return {key: value.split() for key, _, value in (line.partition(":") for line in lines)}
