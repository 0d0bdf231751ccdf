"""The cache's control API: the routes under /_telcocdn/ for the controller and for peers."""

import asyncio
import json
import time
from contextlib import aclosing
from dataclasses import asdict
from importlib import import_module
from typing import TYPE_CHECKING, Any
from urllib.parse import parse_qsl, unquote_to_bytes

from dash_server.holdings.directory import COMPACT
from dash_server.http.auth import authorize, peer_token
from dash_server.http.request import HttpError, Request
from dash_server.plan.census import census
from dash_server.plan.reading import receive_site_plan
from dash_server.plan.video_survey import VideoSurvey
from dash_server.storage.purge import Video, folder_of, is_root, video_of
from telcocdn.errors import InputError, at
from telcocdn.formats.io.documents import parse_json
from telcocdn.formats.io.schema import validate
from telcocdn.formats.site_plan import (
    CONTROL_PATH,
    GENERATION_HEADER,
    SITE_HEADER,
    Purge,
    SitePlan,
)
from telcocdn.model.delivery import SOURCES

if TYPE_CHECKING:
    from dash_server.cache import Cache


def site_name(text: str) -> str:
    """Check a site's name, and spell it as a plan would."""
    return validate(SitePlan, {"site": text}).site


class ControlApi:
    """The handler of the control routes. It sees all of the cache, in order to report on it."""

    def __init__(self, cache: "Cache", token: str) -> None:
        self._cache, self._token, self._generation = cache, token, 0

    async def answer(self, request: Request) -> None:
        route = request.method, request.target.partition("?")[0].removeprefix(CONTROL_PATH)
        if route == ("GET", "/metrics"):
            # Most caches are never asked, and so need not import it.
            metrics = await asyncio.to_thread(import_module, "dash_server.telemetry.metrics")
            request.reply(200, *metrics.metrics_page(self._cache))
        elif route == ("GET", "/holdings"):
            await self._stream_holdings(request)
        else:
            try:
                status, document = await self._carry_out(request, route)
            except InputError as error:
                raise HttpError(400, error) from None
            request.reply(status, "application/json", json.dumps(document).encode())

    async def _carry_out(self, request: Request, route: tuple[str, str]) -> tuple[int, object]:
        match route:
            case "PUT", "/plan" | "/next":
                authorize(request, self._token)
                plan = await receive_site_plan(bytes(request.body or b""))
                self._admit_controller(request, plan.site)
                (self._cache.loader.load if route[1] == "/plan" else self._cache.loader.prepare)(
                    plan
                )
                return 202, self._status()
            case "POST", "/purge":
                self._admit_controller(request)
                tenant = _query(request).get("tenant")
                path = validate(Purge, _body(request)).manifest
                purged = await self._purge(self._cache.plans.key_of(tenant, path))
                return 200, self._status() | {"purged": purged}
            case "POST", "/release":
                self._admit_controller(request)
                await self._cache.loader.release()
            case "GET", "/demand":
                self._admit_controller(request)
                return 200, dict(await self._cache.meter.read(time.time()))
            case "GET", "/video":
                self._admit_controller(request)
                asked, plans = _query(request), self._cache.plans
                key = plans.key_of(asked.get("tenant"), asked.get("manifest", ""))
                counts = await census(plans, self._cache.store, key)
                return 200, {"in_force": plans.plan.id, "representations": counts}
            case "GET", "/status":
                self._admit_controller(request)
                self._cache.meter.advance(time.time())
            case _:
                raise HttpError(404, "no such route")
        return 200, self._status()

    def _admit_controller(self, request: Request, planned_site: str = "") -> None:
        """Admit the controller, unless it means another site or a later leader has been heard."""
        authorize(request, self._token)
        own, meant = self._cache.settings.site, [*filter(None, [planned_site, _site(request)])]
        for site in meant:
            if own and site != own:
                raise HttpError(409, f"this cache was started with --site {own!r}, not {site!r}")
        if given := request.header(GENERATION_HEADER.lower().encode()):
            if not (given.isascii() and given.isdecimal() and len(given) < 20):
                raise HttpError(400, f"{GENERATION_HEADER} must be a whole number")
            if int(given) < self._generation:
                raise HttpError(409, "another controller has taken over")
            self._generation = int(given)
        if meant and not self._cache.plans.is_planned:
            self._cache.rename(meant[0])

    async def _purge(self, key: str) -> int:
        """Purge a video. A store that is still opening hides it first, and deletes it later."""
        cache, survey, folder = self._cache, VideoSurvey(self._cache), folder_of(key)
        if channel := cache.plans.channel(key):
            inside = Video((channel.folder,), lambda other: cache.plans.channel(other) == channel)
            return await cache.resolver.purge(inside)
        await survey.add(key)
        neighbours = cache.purger.known_manifests(folder)
        with cache.store.hiding(video_of(key, survey.documents, survey.tracks, neighbours).matches):
            if not is_root(folder):
                neighbours |= await cache.purger.stored_manifests(folder)
            await survey.add_alike(each for each in neighbours if folder_of(each) == folder)
            await cache.loader.manifests.rest()
            video = video_of(key, survey.documents, survey.tracks, neighbours)
            purged = await cache.resolver.purge(video)
        cache.loader.manifests.forget_all(video.matches)
        cache.loader.reload()
        return purged

    def _status(self) -> dict[str, Any]:
        cache, areas = self._cache, self._cache.store.areas
        upcoming = cache.loader.next_progress
        return asdict(cache.loader.progress) | {
            "in_force": cache.plans.plan.id,
            "next": upcoming and asdict(upcoming),
            "site": cache.site,
            "cores": cache.settings.cores,
            "origin_error": cache.upstream.origin_error,
            "reload_error": cache.credentials.error or cache.tenants_error,
            "storage_bytes": areas.capacity_bytes,
            "store_state": "open" if cache.store.opened.is_set() else "opening",
            "failed_disks": cache.store.failed_disks,
            "objects": len(cache.store.slots),
            "pinned_bytes": areas.pinned_bytes,
            "lru_bytes": areas.lru_bytes,
            "lingering_bytes": areas.lingering_bytes,
            "tenants": cache.admission.bytes_by_tenant(),
            "transcoding_core_s": cache.pool.used_core_s,
            "bytes_by_source": {source: cache.totals.viewer_bytes[source] for source in SOURCES},
            "origin_bytes_by_reason": cache.resolver.tickets.origin_bytes,
            "fallbacks": cache.totals.events["fallbacks"],
            "failing_peers": cache.upstream.peer_failures.persistent(time.monotonic()),
            "unheard_peers": sorted(cache.directory.unheard),
        }

    async def _stream_holdings(self, request: Request) -> None:
        authorize(request, peer_token(self._token))
        request.respond(200, "Content-Type: text/plain\r\n", None)
        is_compact = request.target.partition("?")[2] == COMPACT
        async with aclosing(self._cache.announcer.changes(is_compact=is_compact)) as changes:
            async for lines in changes:
                request.write(lines)
                await request.connection.drained()
        request.finish()


def _query(request: Request) -> dict[str, str]:
    return dict(parse_qsl(request.target.partition("?")[2]))


def _body(request: Request) -> Any:
    return parse_json((request.body or b"").decode(errors="replace"))


def _site(request: Request) -> str:
    given = unquote_to_bytes(request.headers.get(SITE_HEADER.lower().encode(), b""))
    with at(SITE_HEADER):
        return site_name(given.decode(errors="replace")) if given else ""
