"""A clock that moves only when a test says so."""

import time

from controller.clock import Clock, Now


class FakeClock(Clock):
    def __init__(self):
        # The two clocks differ by decades, as real ones do, so that mixing them up shows.
        self._boot_s, self.monotonic_s = time.time(), 0.0

    def now(self):
        return Now(self._boot_s + self.monotonic_s, self.monotonic_s)

    def sleep(self, seconds):
        self.monotonic_s += seconds
