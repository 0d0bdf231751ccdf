"""Holding a fill to its rate, and to its hours of the day."""

import asyncio
import time

from telcocdn.formats.site_plan import SitePlan

_DAY_S = 86400
_LOOK_AGAIN_S = 60.0


def closed_for_s(window: tuple[float, float] | None, time_of_day_s: float) -> float:
    """Return how long it is until the window opens. It may span midnight."""
    if not window:
        return 0.0
    since_s, length_s = (time_of_day_s - window[0]) % _DAY_S, (window[1] - window[0]) % _DAY_S
    return 0.0 if since_s < length_s else _DAY_S - since_s


class Pace:
    def __init__(self, plan: SitePlan) -> None:
        self._rate_bps, self._window = plan.fill_bps, plan.fill_window
        self._free_at_s = 0.0

    async def admit(self, size_bytes: float) -> None:
        """Wait for the turn of a fetch of about this size."""
        while wait_s := closed_for_s(self._window, _time_of_day_s()):
            await asyncio.sleep(min(wait_s, _LOOK_AGAIN_S))  # The clock may be put forward.
        turn_s = self._free_at_s = max(self._free_at_s, time.monotonic())
        self.correct(size_bytes)
        await asyncio.sleep(turn_s - time.monotonic())

    def correct(self, more_bytes: float) -> None:
        if self._rate_bps:
            self._free_at_s += more_bytes * 8 / self._rate_bps


def _time_of_day_s() -> float:
    now = time.localtime()
    return now.tm_hour * 3600 + now.tm_min * 60 + now.tm_sec
