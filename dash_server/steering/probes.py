"""A check that a cache takes connections, for requests that cannot wait for the controller."""

import asyncio
from collections.abc import Mapping, Sequence
from urllib.parse import urlsplit

_TIMEOUT_S = 0.25
_REMEMBERED_S = 0.2
"""Less than the 0.5 s after which dash.js asks again."""


class Probes:
    """The latest attempt to connect to each cache, which all requests meanwhile share."""

    def __init__(self) -> None:
        self._latest: dict[str, asyncio.Task[bool]] = {}

    async def first_open(self, pathways: Sequence[str], urls: Mapping[str, str]) -> str:
        """Return the first pathway whose cache does not refuse, or else the first of all."""
        for name in pathways:
            if not await asyncio.shield(self._refusal(urls[name])):
                return name
        return pathways[0]

    def _refusal(self, url: str) -> asyncio.Task[bool]:
        if not (task := self._latest.get(url)):
            task = self._latest[url] = asyncio.create_task(_refuses(url))
            task.add_done_callback(
                lambda done: done.get_loop().call_later(_REMEMBERED_S, self._latest.pop, url)
            )
        return task


async def _refuses(url: str) -> bool:
    parts = urlsplit(url)
    port = parts.port or (443 if parts.scheme == "https" else 80)
    try:
        async with asyncio.timeout(_TIMEOUT_S):
            _, writer = await asyncio.open_connection(parts.hostname, port)
    except TimeoutError:
        # It may be far away or behind a firewall. If it is dead, players wait for it too, and so
        # give the controller time to notice.
        return False
    except (OSError, UnicodeError):
        return True
    writer.close()
    return False
