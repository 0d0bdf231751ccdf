"""Testbed isolation: running a function as PID 1 of new network, mount and PID namespaces.

The new network has no interface to the host's, and its working folder is in memory. When PID 1
ends, the kernel ends all other processes and frees everything. PID 1 exits as soon as its standard
input closes, which happens however its parent ends.
"""

import os
import pickle
import resource
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from emulation.system.tools import run, tool_environment
from telcocdn.errors import RunError, TelcoCDNError
from telcocdn.progress import Report

WORK = Path("/run/lock")
"""Inside the namespaces, an empty file system covers this folder, which every Debian has."""
OVS_FOLDER = WORK / "ovs"

UNSHARE = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
FIRST_PROCESS = ["-P", "-m", "emulation.system.isolation"]
"""Python's arguments for PID 1."""

P = ParamSpec("P")
T = TypeVar("T")


class Descriptor(int):
    """A file descriptor that, as an argument of `run_isolated`, stays open in the namespaces."""


def run_isolated(
    work: Callable[Concatenate[Report, P], T], report: Report, *args: P.args, **kwargs: P.kwargs
) -> T:
    """Call `work(report, ...)` inside. The function, its arguments and its result are pickled."""
    with subprocess.Popen(
        [*UNSHARE, sys.executable, *FIRST_PROCESS],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=tool_environment(),
        pass_fds=[arg for arg in args if isinstance(arg, Descriptor)],
        start_new_session=True,  # Ctrl-C reaches us alone, and we close the pipe.
    ) as inside:
        assert inside.stdin
        assert inside.stdout
        try:
            with suppress(EOFError, BrokenPipeError):
                pickle.dump(sys.path, inside.stdin)
                pickle.dump((work, args, kwargs), inside.stdin)
                inside.stdin.flush()
                while (event := pickle.load(inside.stdout))[0] == "progress":
                    report(*event[1])
                if event[0] == "error":
                    raise event[1]
                result: T = event[1]
                return result
        finally:
            with suppress(BrokenPipeError):
                inside.stdin.close()
            inside.wait()
    raise RunError(f"the testbed ended with status {inside.returncode}; run `telcocdn doctor`")


def _prepare() -> None:
    if os.getpid() != 1:
        raise RunError("the testbed must be the first process of its own namespaces")
    run("mount", "-n", "-t", "sysfs", "sysfs", "/sys")
    run("mount", "-n", "-t", "tmpfs", "-o", "mode=700", "tmpfs", WORK)
    run("ip", "link", "set", "lo", "up")
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 65536), most))


def _main() -> None:
    # The two pipes move out of the way of everything that is started from here.
    lifeline, events = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)

    def end_with_parent() -> None:
        lifeline.read()
        os._exit(1)

    def send(kind: str, value: Any) -> None:
        events.write(pickle.dumps((kind, value)))
        events.flush()

    try:
        sys.path[:] = pickle.load(lifeline)
        work, args, kwargs = pickle.load(lifeline)
        threading.Thread(target=end_with_parent, daemon=True).start()
        _prepare()
        send("result", work(lambda *step: send("progress", step), *args, **kwargs))
    except TelcoCDNError as error:
        send("error", error)
    except (EOFError, BrokenPipeError):
        pass
    except Exception:
        send("error", RunError(f"the testbed failed:\n{traceback.format_exc()}"))
    finally:
        os._exit(0)


if __name__ == "__main__":
    _main()
