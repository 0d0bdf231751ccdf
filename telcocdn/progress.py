"""Progress display on standard error: bars on a terminal, plain lines elsewhere."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

Report = Callable[[str, float | None], None]
"""Takes the name of the current step, and the share of it that is done if that is known."""

_LINE_EVERY_S = 10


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
def show_progress() -> Iterator[Report]:
    console = Console(stderr=True)
    if not console.is_terminal:
        yield bounded(_lines())
        return
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, refresh_per_second=4) as bars:
        tasks: dict[str, TaskID] = {}

        def finish() -> None:
            for task in tasks.values():
                bars.update(task, total=1, completed=1)

        def report(step: str, done: float | None) -> None:
            if step not in tasks:
                finish()
                tasks[step] = bars.add_task(step, total=None)
            if done is not None:
                bars.update(tasks[step], total=1, completed=min(done, 0.999))

        yield bounded(report)
        finish()


def silent(step: str, done: float | None) -> None:
    """A report that shows nothing."""
