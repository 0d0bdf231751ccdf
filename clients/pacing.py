"""The waits by which a viewer behaves as if it were behind its access link."""

import asyncio
import time

from telcocdn.player.access import AccessLink, arrival_s, round_trip_s


class Pacer:
    """One session's access link, on a clock that starts now. Without a link, nothing waits."""

    def __init__(self, link: AccessLink | None, offset_s: float = 0.0) -> None:
        self._link, self._zero_s = link, time.monotonic() - offset_s
        self.waited_s = 0.0

    async def before_request(self) -> None:
        if self._link:
            await self._wait(round_trip_s(self._link, time.monotonic() - self._zero_s))

    async def after_body(self, began_s: float, size_bytes: int) -> None:
        """Wait until the link has carried a response that began at this monotonic time."""
        if self._link and size_bytes:
            due_s = self._zero_s + arrival_s(self._link, began_s - self._zero_s, 8 * size_bytes)
            await self._wait(due_s - time.monotonic())

    async def _wait(self, length_s: float) -> None:
        if length_s > 0:
            self.waited_s += length_s
            await asyncio.sleep(length_s)
