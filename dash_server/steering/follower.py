"""The follower of the controllers' steering table, which keeps it while none of them runs."""

import asyncio
import logging
import ssl
import time
from collections.abc import AsyncIterator, Sequence

import aiohttp

from dash_server.http.failures import FailureLog, without_credentials
from dash_server.steering.saved import SavedTable
from dash_server.steering.steerer import Steerer
from telcocdn.errors import InputError
from telcocdn.formats.manifests.steering_table import read_steering_table
from telcocdn.tls import connection_failure

_POLL_S = 0.5
_SAVE_AGE_EVERY_S = 10.0
# A million prefixes are 15 to 45 MB, so it is silence that ends a fetch, more than its duration.
_TIMEOUT = aiohttp.ClientTimeout(total=600, sock_connect=3, sock_read=10)
_MAX_TABLE_BYTES = 128 * 10**6

log = logging.getLogger(__name__)


class Follower:
    """The owner of the table in force, and of the tasks that fetch and save it."""

    def __init__(
        self, controllers: Sequence[str], tls: ssl.SSLContext | bool, saved: SavedTable
    ) -> None:
        self.steerer: Steerer | None = None
        self.confirmed_s = time.time()
        """When a controller last confirmed the table or, without a table, when this started."""
        self.answering: set[str] = set()
        self._source = ""
        self._controllers, self._tls, self._saved = controllers, tls, saved
        self._failures = FailureLog()

    async def lifetime(self, app: object) -> AsyncIterator[None]:
        if loaded := await self._saved.load():
            self.steerer, self.confirmed_s = loaded
        connector, stop = aiohttp.TCPConnector(ssl=self._tls), asyncio.Event()
        async with aiohttp.ClientSession(connector=connector, timeout=_TIMEOUT) as http:
            polls = [asyncio.create_task(self._follow(http, url)) for url in self._controllers]
            saving = asyncio.create_task(self._keep_saving(stop))
            yield
            for task in polls:
                task.cancel()
            stop.set()
            await asyncio.wait([*polls, saving])

    async def _follow(self, http: aiohttp.ClientSession, url: str) -> None:
        """Poll one controller for its table. Of several controllers, only the leader answers."""
        label, heard = f"the controller at {without_credentials(url)}", b""
        theirs: Steerer | None = None
        while True:
            try:
                known = theirs or self.steerer
                body = await _fetch(http, url, known.prefixes_id if known else "")
                if body != heard or not theirs:
                    theirs, heard = await Steerer.of(read_steering_table(body), known), body
                if self._take(theirs, url, changed=theirs is not known):
                    log.info("took a new table from %s", label)
                self._failures.answered(label)
            except (aiohttp.ClientError, TimeoutError, InputError) as error:
                cause = str(error) if isinstance(error, InputError) else connection_failure(error)
                self._failures.failed(label, cause)
                self.answering.discard(url)
                theirs = None
            await asyncio.sleep(_POLL_S)

    def _take(self, steerer: Steerer, url: str, *, changed: bool) -> bool:
        """Note a controller's answer. Return whether the table in force is now another."""
        self.confirmed_s = time.time()
        self.answering.add(url)
        # If two controllers answer, the table must not swing between theirs.
        if changed or self._source not in self.answering:
            self._source = url
            if not self.steerer or self.steerer.table != steerer.table:
                self.steerer = steerer
                return True
        return False

    async def _keep_saving(self, stop: asyncio.Event) -> None:
        """Save each new table, and now and then its age. A slow disk holds nothing else up."""
        saved_s, stopping = self.confirmed_s, asyncio.create_task(stop.wait())
        is_last = False
        while not is_last:
            await asyncio.wait([stopping], timeout=_POLL_S / 5)
            is_last, unsaved_s = stopping.done(), abs(self.confirmed_s - saved_s)
            if self.steerer and (
                not self._saved.holds(self.steerer.table)
                or unsaved_s > (0 if is_last else _SAVE_AGE_EVERY_S)
            ):
                saved_s = self.confirmed_s
                await asyncio.to_thread(self._saved.save, self.steerer.table, saved_s)


async def _fetch(http: aiohttp.ClientSession, url: str, known: str) -> bytes:
    async with http.get(f"{url}/steering?known={known}", allow_redirects=False) as response:
        if response.status != 200:
            raise InputError(f"it answered {response.status}")
        body = bytearray()
        async for chunk in response.content.iter_any():
            body += chunk
            if len(body) > _MAX_TABLE_BYTES:
                raise InputError(f"its table is past the limit of {_MAX_TABLE_BYTES // 10**6} MB")
        return bytes(body)
