"""When to compile: a small job runs as Python instead, and a user who must wait is told why."""

import logging
import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

LOG = logging.getLogger(__name__)

_SMALL_S = 8.0
"""The longest that a job may be expected to take as Python. Compiling takes about a minute."""
_PATIENCE_S = 15.0
"""The CPU time as Python after which a process compiles: it has many jobs, or misjudged one."""

_ONCE = (
    "Compiling to machine code, which can take a minute or two. "
    "This happens once: the code is kept for later runs."
)
_EVERY_TIME = (
    "Compiling to machine code, which can take a minute or two. No folder for the code can be "
    "written, so this happens in every run. To compile once, set NUMBA_CACHE_DIR to such a folder."
)


@dataclass
class _Process:
    """What this process has spent and said."""

    interpreted_s: float = 0.0
    has_said: bool = False


@dataclass
class _Job:
    """Work that may run as Python, for as long as it is expected to be short."""

    expected_s: float = 0.0
    has_machine_code: dict[object, bool] = field(default_factory=dict)
    """By function, as found at its first call."""


_process = _Process()
_job = ContextVar[_Job | None]("job", default=None)
_only_loading = ContextVar("only_loading", default=False)


@contextmanager
def compiling_if_it_pays() -> Iterator[None]:
    """Mark a job that uses the machine code on disk, but compiles more only once it is large."""
    always = os.environ.get("TELCOCDN_ALWAYS_COMPILE", "") not in ("", "0")
    token = _job.set(None if always else _Job())
    try:
        yield
    finally:
        _job.reset(token)


def expect(python_s: float) -> None:
    """Add work to the job before it starts, by about how long it would take as Python."""
    if job := _job.get():
        job.expected_s += python_s


def require_machine_code() -> None:
    """Compile for the rest of the job, however small it is."""
    expect(math.inf)


def is_interpreted(function: object, load: Callable[..., object], arguments: Any) -> bool:
    """Say whether a call is to run as Python. `load(*arguments)` gets its machine code."""
    job = _job.get()
    if not job or job.expected_s > _SMALL_S or _process.interpreted_s > _PATIENCE_S:
        return False
    if function not in job.has_machine_code:
        job.has_machine_code[function] = _loads(load, arguments)
    return not job.has_machine_code[function]


@contextmanager
def timed() -> Iterator[None]:
    """Count the time of a call that runs as Python."""
    started_s = time.thread_time()
    yield
    _process.interpreted_s += time.thread_time() - started_s


class _NotOnDiskError(Exception):
    """Loading a function would mean compiling it."""


def _loads(load: Callable[..., object], arguments: Any) -> bool:
    token = _only_loading.set(True)
    try:
        load(*arguments)
    except _NotOnDiskError:
        return False
    finally:
        _only_loading.reset(token)
    return True


def before_compiling(is_kept: bool) -> None:
    """Tell the user of the wait, once in a process. Stop a call that was only to load code."""
    if _only_loading.get():
        raise _NotOnDiskError
    if not _process.has_said:
        _process.has_said = True
        LOG.warning(_ONCE if is_kept else _EVERY_TIME)
