"""The client side of content steering: which cache to use, and failover to the next."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from urllib.parse import quote

from telcocdn.errors import InputError, RunError
from telcocdn.formats.manifests.steering import Steering, read_priority

_SHUNNED_S = 5.0


class Pathways:
    """A viewer's ranked list of pathways (caches), in which failed ones are briefly avoided."""

    def __init__(self, steering: Steering, get: Callable[[str], Awaitable[bytes]]) -> None:
        self._steering, self._get = steering, get
        self._order = steering.pathways
        self._shunned_until_s: dict[str, float] = {}

    def best(self) -> str:
        now_s = time.monotonic()
        return min(self._order, key=lambda name: max(self._shunned_until_s.get(name, 0), now_s))

    def penalize(self, name: str) -> None:
        self._shunned_until_s[name] = time.monotonic() + _SHUNNED_S

    async def follow(self) -> None:
        """Poll the steering server once per TTL. If it does not answer, keep the current order."""
        steering, ttl_s = self._steering, 1.0
        while True:
            joiner = "&" if "?" in steering.url else "?"
            query = f"{joiner}{steering.parameter}={quote(self.best())}"
            with suppress(RunError, InputError):
                named, ttl_s = read_priority(await self._get(steering.url + query))
                self._order = [name for name in named if name in steering.pathways] or self._order
            await asyncio.sleep(max(ttl_s, 1))
