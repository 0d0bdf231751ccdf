"""The controller's source of time. Tests put a clock of their own in its place."""

import time
from typing import NamedTuple


class Now(NamedTuple):
    """One moment on both clocks."""

    wall_s: float
    """Unix time, for what is stored and must mean the same to the next controller."""
    monotonic_s: float
    """For deadlines within this process."""


class Clock:
    """The system's clocks."""

    def now(self) -> Now:
        return Now(time.time(), time.monotonic())

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)
