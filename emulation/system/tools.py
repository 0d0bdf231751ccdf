"""Helpers that run the system's programs, and wait for a condition."""

import os
import shlex
import subprocess
import time
from collections.abc import Callable
from typing import TypeVar

from telcocdn.errors import RunError

T = TypeVar("T")


def tool_environment() -> dict[str, str]:
    """Return our environment with the administrator's folders on the path, and no proxy."""
    kept = {key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")}
    return kept | {"PATH": os.environ.get("PATH", os.defpath) + ":/usr/local/sbin:/usr/sbin:/sbin"}


def run(*command: object, stdin: str = "") -> str:
    words = [str(word) for word in command]
    try:
        done = subprocess.run(
            words, input=stdin, capture_output=True, errors="replace", env=tool_environment()
        )
    except OSError as error:
        raise RunError(f"cannot run {words[0]}: {error.strerror}; run `telcocdn doctor`") from None
    if done.returncode:
        raise RunError(f"`{shlex.join(words):.300}` failed: {done.stderr.strip()[-1000:]}")
    return done.stdout


def works(*command: object) -> bool:
    try:
        run(*command)
    except RunError:
        return False
    return True


def wait_for(what: str, check: Callable[[], T | None], timeout_s: float = 60) -> T:
    """Return the first true result of `check`."""
    deadline, pause_s = time.monotonic() + timeout_s, 0.002
    while not (result := check()):
        if time.monotonic() > deadline:
            raise RunError(f"gave up waiting for {what} after {timeout_s:g} s")
        time.sleep(pause_s)
        pause_s = min(2 * pause_s, 0.25)
    return result
