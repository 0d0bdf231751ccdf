"""Progress display on standard error: bars on a terminal, plain lines elsewhere."""

import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

Report = Callable[[str, float | None], None]
"""Takes the name of the current step, and the share of it that is done if that is known."""

_LINE_EVERY_S = 10
_QUIET_S, _LOOK_EVERY_S = 3.0, 0.5
_REPORTS_PER_STEP = 200

_Item = TypeVar("_Item")


def bounded(report: Report) -> Report:
    """Keep shares between 0 and 1, as a step may outlast the estimate of its length."""
    return lambda step, done: report(step, None if done is None else min(1.0, max(0.0, done)))


def _lines() -> Report:
    started, last_step, last_s = time.monotonic(), "", 0.0

    def report(step: str, done: float | None) -> None:
        nonlocal last_step, last_s
        now = time.monotonic() - started
        if step != last_step or now - last_s >= _LINE_EVERY_S:
            share = f" {done:.0%}" if done and step == last_step else ""
            print(f"[{now:4.0f} s] {step}{share}", file=sys.stderr, flush=True)
            last_step, last_s = step, now

    return report


@contextmanager
def show_progress(*, transient: bool = False) -> Iterator[Report]:
    console = Console(stderr=True)
    if not console.is_terminal:
        yield bounded(_lines())
        return
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, refresh_per_second=4, transient=transient) as bars:
        tasks: dict[str, TaskID] = {}

        def finish() -> None:
            for task in tasks.values():
                bars.update(task, total=1, completed=1)

        def report(step: str, done: float | None) -> None:
            if step not in tasks or bars.tasks[bars.task_ids.index(tasks[step])].finished:
                finish()
                if step in tasks:
                    bars.remove_task(tasks[step])
                tasks[step] = bars.add_task(step, total=None)
            if done is not None:
                bars.update(tasks[step], total=1, completed=min(done, 0.999))

        yield bounded(report)
        finish()


def silent(step: str, done: float | None) -> None:
    """A report that shows nothing."""


_listener = ContextVar[Report]("listener", default=silent)


def announce(step: str, done: float | None = None) -> None:
    """Report to `show_announced`, from code that is called without a `Report`, as planners are."""
    _listener.get()(step, done)


def announced(step: str, items: Collection[_Item]) -> Iterator[_Item]:
    """Yield the items, and announce how many of them are done."""
    stride = len(items) // _REPORTS_PER_STEP + 1
    for number, item in enumerate(items):
        if not number % stride:
            announce(step, number / len(items))
        yield item


@contextmanager
def show_announced() -> Iterator[None]:
    """Show the steps that this thread announces. Work that ends quickly leaves no trace."""
    on_terminal = Console(stderr=True).is_terminal
    with show_progress(transient=True) if on_terminal else _late_lines() as report:
        token = _listener.set(report)
        try:
            yield
        finally:
            _listener.reset(token)


@contextmanager
def _late_lines() -> Iterator[Report]:
    """Print the latest step from a thread, since a long one may not report again."""
    latest: tuple[str, float | None] = "", None
    lines, ended = _lines(), threading.Event()

    def report(step: str, done: float | None) -> None:
        nonlocal latest
        latest = step, done

    def watch() -> None:
        ended.wait(_QUIET_S)
        while not ended.is_set():
            if latest[0]:
                lines(*latest)
            ended.wait(_LOOK_EVERY_S)

    (thread := threading.Thread(target=watch, daemon=True)).start()
    try:
        yield report
    finally:
        ended.set()
        thread.join()
