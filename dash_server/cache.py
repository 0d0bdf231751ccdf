"""The cache's HTTP interface: content for viewers and peers, and control under /_telcocdn/."""

import hmac
import time
from collections.abc import AsyncIterator
from contextlib import aclosing, suppress
from dataclasses import asdict
from urllib.parse import unquote

from aiohttp import web

from dash_server.delivery import TRANSCODE_HEADER, Cache
from dash_server.holdings import Announcer
from dash_server.keys import cache_key
from dash_server.loading import Loader
from dash_server.meter import Meter
from dash_server.store import Store
from dash_server.transcoders import TranscodeError
from dash_server.upstream import HOME_HEADER, Delivery, UpstreamError
from telcocdn.errors import InputError
from telcocdn.formats.cache_status import Served, served_headers
from telcocdn.formats.documents import parse_json
from telcocdn.formats.site_plan import CONTROL_PATH, GENERATION_HEADER, SitePlan, read_site_plan
from telcocdn.model.delivery import SOURCES

MAX_PLAN_BYTES = 128 * 10**6


class _Handlers:
    def __init__(self, store: Store, origin_url: str, cores: float, token: str) -> None:
        self._store, self._origin_url, self._cores, self._token = store, origin_url, cores, token
        # Peers meet on the data network, where the controller's token must not travel.
        self._peer_token = token and hmac.new(token.encode(), b"peer", "sha256").hexdigest()
        self._announcer = Announcer(store)
        self._sent_bytes = dict.fromkeys(SOURCES, 0)
        self._fallbacks = self._generation = 0
        self._meter = Meter(store.folder / "demand.json")

    async def lifetime(self, app: web.Application) -> AsyncIterator[None]:
        peer_headers = {"Authorization": f"Bearer {self._peer_token}"}
        self._cache = Cache(self._store, self._origin_url, self._cores, peer_headers)
        self._loader = Loader(self._cache, self._meter)
        yield
        await self._loader.close()
        await self._cache.close()

    async def shut_down(self, app: web.Application) -> None:
        self._announcer.close()

    async def content(self, request: web.Request) -> web.Response:
        site = self._cache.planned.plan.site
        try:
            content, served = await self._deliver(request, cache_key(request.rel_url.raw_path_qs))
        except InputError as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        except TranscodeError as error:
            raise web.HTTPServiceUnavailable(text=f"{error}\n") from None
        except UpstreamError as error:
            headers = served_headers(site, Served("origin"))
            return web.Response(status=error.status, text=f"{error}\n", headers=headers)
        headers = {"Content-Type": content.content_type, **served_headers(site, served)}
        return web.Response(body=content.body, headers=headers)

    async def _deliver(self, request: web.Request, key: str) -> Delivery:
        if TRANSCODE_HEADER in request.headers:
            _authorize(request, self._peer_token)
            source = unquote(request.headers[TRANSCODE_HEADER])
            return await self._cache.transcode_for_peer(key, source)
        if "only-if-cached" in request.headers.get("Cache-Control", ""):
            # A site's LRU order follows its own viewers, not its peers'.
            if held := self._cache.held(key, refresh=False):
                return held
            if HOME_HEADER in request.headers and self._cache.keeps(key):
                return await self._cache.planned_copy(key)
            raise web.HTTPGatewayTimeout(text="not held here\n")
        content, served = await self._cache.deliver(key)
        self._fallbacks += served.fallback
        if request.method == "GET":
            self._sent_bytes[served.source] += len(content.body)
            if found := self._cache.planned.find(key):
                manifest, track = found[0].manifest, found[0].track
                self._meter.count(time.time(), manifest, track.name, track.duration_s(found[1]))
        return Delivery(self._cache.planned.steered(key) or content, served)

    def _obey(self, request: web.Request) -> None:
        """Admit the controller, unless a later leader has been heard from."""
        _authorize(request, self._token)
        if (given := request.headers.get(GENERATION_HEADER)) is not None:
            if not (given.isdecimal() and len(given) < 20):
                raise web.HTTPBadRequest(text=f"{GENERATION_HEADER} must be a whole number\n")
            if int(given) < self._generation:
                raise web.HTTPConflict(text="another controller has taken over\n")
            self._generation = int(given)

    async def _site_plan(self, request: web.Request) -> SitePlan:
        _authorize(request, self._token)
        text = (await request.read()).decode(errors="replace")
        self._obey(request)
        try:
            return read_site_plan(parse_json(text))
        except InputError as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None

    async def plan(self, request: web.Request) -> web.Response:
        self._loader.load(await self._site_plan(request))
        return self._status(202)

    async def next_plan(self, request: web.Request) -> web.Response:
        self._loader.prepare(await self._site_plan(request))
        return self._status(202)

    async def release(self, request: web.Request) -> web.Response:
        self._obey(request)
        await self._loader.release()
        return self._status(200)

    async def demand(self, request: web.Request) -> web.Response:
        self._obey(request)
        return web.json_response(text=self._meter.read(time.time()).model_dump_json())

    async def status(self, request: web.Request) -> web.Response:
        self._obey(request)
        self._meter.advance(time.time())
        return self._status(200)

    def _status(self, code: int) -> web.Response:
        upcoming = self._loader.next_progress
        return web.json_response(
            asdict(self._loader.progress)
            | {
                "in_force": self._cache.planned.plan.id,
                "next": upcoming and asdict(upcoming),
                "site": self._cache.planned.plan.site,
                "storage_bytes": self._store.capacity_bytes,
                "pinned_bytes": self._store.pinned_bytes,
                "lru_bytes": self._store.lru_bytes,
                "lingering_bytes": self._store.lingering_bytes,
                "transcoding_core_s": self._cache.transcoders.used_core_s,
                "bytes_by_source": self._sent_bytes,
                "fallbacks": self._fallbacks,
                "unheard_peers": sorted(self._cache.directory.unheard),
            },
            status=code,
        )

    async def holdings(self, request: web.Request) -> web.StreamResponse:
        _authorize(request, self._peer_token)
        response = web.StreamResponse(headers={"Content-Type": "text/plain"})
        with suppress(ConnectionError):
            await response.prepare(request)
            async with aclosing(self._announcer.changes()) as changes:
                async for lines in changes:
                    await response.write(lines)
        return response


def _authorize(request: web.Request, token: str) -> None:
    if not token:
        raise web.HTTPForbidden(text="this cache was started without TELCOCDN_TOKEN\n")
    given = request.headers.get("Authorization", "").encode(errors="replace")
    if not hmac.compare_digest(given, f"Bearer {token}".encode()):
        raise web.HTTPUnauthorized(text="wrong token\n", headers={"WWW-Authenticate": "Bearer"})


async def _no_such_route(request: web.Request) -> web.Response:
    raise web.HTTPNotFound


def cache_app(store: Store, origin_url: str, *, cores: float, token: str) -> web.Application:
    handlers = _Handlers(store, origin_url, cores, token)
    app = web.Application(client_max_size=MAX_PLAN_BYTES)
    app.cleanup_ctx.append(handlers.lifetime)
    app.on_shutdown.append(handlers.shut_down)
    app.router.add_put(f"{CONTROL_PATH}/plan", handlers.plan)
    app.router.add_put(f"{CONTROL_PATH}/next", handlers.next_plan)
    app.router.add_post(f"{CONTROL_PATH}/release", handlers.release)
    app.router.add_get(f"{CONTROL_PATH}/demand", handlers.demand)
    app.router.add_get(f"{CONTROL_PATH}/status", handlers.status)
    app.router.add_get(f"{CONTROL_PATH}/holdings", handlers.holdings)
    app.router.add_get(CONTROL_PATH + "/{rest:.*}", _no_such_route)
    app.router.add_get("/{path:.*}", handlers.content)
    return app
