"""The steering server, which sends viewers to their nearest healthy cache.

It redirects their first request, and answers DASH content steering requests after that.

It keeps the controller's last table, so viewers arrive and move while no controller runs.
"""

import asyncio
import logging
import ssl
from collections.abc import AsyncIterator, Sequence
from contextlib import suppress
from ipaddress import IPv4Address

import aiohttp
from aiohttp import web

from dash_server.origin import answer_preflight
from telcocdn.errors import InputError
from telcocdn.formats.dash.steering import STEERING_PATH, Region, SteeringTable, priority_document
from telcocdn.formats.http.cache_keys import cache_key
from telcocdn.prefixes import PrefixTable
from telcocdn.tls import connection_failure

_POLL_S = 0.5
_HEADERS = {"Access-Control-Allow-Origin": "*", "Cache-Control": "no-store"}

log = logging.getLogger(__name__)


class Steerer:
    """The controller's steering table, indexed to find the caches for a viewer's address."""

    def __init__(self, table: SteeringTable) -> None:
        self.table = table
        self._regions = PrefixTable[Region]()
        for region in reversed(table.regions):  # A prefix that is listed twice is the later one's.
            for prefix in region.prefixes:
                self._regions.setdefault(prefix, region)

    def pathways(self, address: str) -> list[str]:
        """Return the caches for an address, best first, by the longest prefix that holds it."""
        with suppress(ValueError):
            if region := self._regions.match(IPv4Address(address.removeprefix("::ffff:"))):
                return region.pathways
        return self.table.elsewhere


class _Handlers:
    def __init__(self, controllers: Sequence[str], tls: ssl.SSLContext | bool) -> None:
        self._controllers, self._tls = controllers, tls
        self._steerer: Steerer | None = None

    async def lifetime(self, app: web.Application) -> AsyncIterator[None]:
        async with aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=self._tls), timeout=aiohttp.ClientTimeout(total=3)
        ) as http:
            tasks = [asyncio.create_task(self._follow(http, url)) for url in self._controllers]
            yield
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    async def _follow(self, http: aiohttp.ClientSession, url: str) -> None:
        """Poll one controller for its table. Of several controllers, only the leader answers."""
        heard: bytes | None = b""
        while True:
            try:
                async with http.get(f"{url}/steering", allow_redirects=False) as response:
                    response.raise_for_status()
                    body = await response.read()
                if body != heard:
                    self._steerer = Steerer(SteeringTable.model_validate_json(body))
                    log.info("took a new table from %s", url)
                heard = body
            except (aiohttp.ClientError, TimeoutError, ValueError) as error:
                if heard is not None:
                    log.warning("no table from %s: %s", url, connection_failure(error))
                heard = None
            await asyncio.sleep(_POLL_S)

    async def steer(self, request: web.Request) -> web.Response:
        if not (steerer := self._steerer):
            headers = _HEADERS | {"Retry-After": "1"}
            raise web.HTTPServiceUnavailable(text="no controller has answered\n", headers=headers)
        pathways = steerer.pathways(request.remote or "")
        if request.path == STEERING_PATH:
            document = priority_document(pathways, steerer.table.ttl_s)
            return web.json_response(document, headers=_HEADERS)
        try:
            target = steerer.table.urls[pathways[0]] + cache_key(request.rel_url.raw_path_qs)
        except InputError as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        return web.Response(status=302, headers=_HEADERS | {"Location": target})


def steerer_app(controllers: Sequence[str], tls: ssl.SSLContext | bool) -> web.Application:
    handlers, app = _Handlers(controllers, tls), web.Application()
    app.cleanup_ctx.append(handlers.lifetime)
    app.router.add_get("/{path:.*}", handlers.steer)
    app.router.add_options("/{path:.*}", answer_preflight)
    return app
