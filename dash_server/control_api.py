"""The routes under /_telcocdn/, for the controller, for peers and for monitoring."""

import asyncio
import hmac
import json
import time
from contextlib import aclosing, suppress
from dataclasses import asdict
from typing import Any

from dash_server.delivery.peer_directory import HoldingsAnnouncer
from dash_server.delivery.resolver import Resolver
from dash_server.delivery.upstream_response import UpstreamError
from dash_server.http.server import HttpError, Request
from dash_server.plan.loader import PlanLoader
from dash_server.storage.objects import Piece
from dash_server.storage.purge import video_matcher
from dash_server.telemetry.access_log import Counters
from dash_server.telemetry.demand import DemandMeter
from telcocdn.errors import InputError
from telcocdn.formats.http.cache_keys import cache_key
from telcocdn.formats.io.documents import parse_json
from telcocdn.formats.io.schema import validate
from telcocdn.formats.site_plan import CONTROL_PATH, GENERATION_HEADER, Purge, read_site_plan
from telcocdn.model.delivery import SOURCES

_PURGE_TIMEOUT_S = 5.0


def peer_token(token: str) -> str:
    """Peers meet on the data network, where the controller's token must not travel."""
    return token and hmac.new(token.encode(), b"peer", "sha256").hexdigest()


def bears(request: Request, token: str) -> bool:
    given = request.headers.get(b"authorization", b"")
    return bool(token) and hmac.compare_digest(given, f"Bearer {token}".encode())


def authorize(request: Request, token: str) -> None:
    if not token:
        raise HttpError(403, "this cache was started without TELCOCDN_TOKEN")
    if not bears(request, token):
        raise HttpError(401, "wrong token", {"WWW-Authenticate": "Bearer"})


class ControlApi:
    def __init__(
        self,
        resolver: Resolver,
        loader: PlanLoader,
        meter: DemandMeter,
        totals: Counters,
        token: str,
    ) -> None:
        self._resolver, self._loader, self._meter, self._totals = resolver, loader, meter, totals
        self._token, self._generation = token, 0
        self.announcer = HoldingsAnnouncer(resolver.admission.store)

    async def answer(self, request: Request) -> None:
        route = request.method, request.target.partition("?")[0].removeprefix(CONTROL_PATH)
        if route == ("GET", "/metrics"):
            from dash_server.telemetry.metrics import metrics_page  # Most caches are never asked.

            request.reply(200, *metrics_page(self._resolver, self._totals))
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
                plan = read_site_plan(self._order(request))
                (self._loader.load if route[1] == "/plan" else self._loader.prepare)(plan)
                return 202, self._status()
            case "POST", "/purge":
                purged = await self._purge(
                    cache_key(validate(Purge, self._order(request)).manifest)
                )
                return 200, self._status() | {"purged": purged}
            case "POST", "/release":
                self._obey(request)
                await self._loader.release()
            case "GET", "/demand":
                self._obey(request)
                return 200, self._meter.read(time.time()).model_dump()
            case "GET", "/status":
                self._obey(request)
                self._meter.advance(time.time())
            case _:
                raise HttpError(404, "no such route")
        return 200, self._status()

    def _order(self, request: Request) -> Any:
        self._obey(request)
        return parse_json((request.body or b"").decode(errors="replace"))

    def _obey(self, request: Request) -> None:
        """Admit the controller, unless a later leader has been heard from."""
        authorize(request, self._token)
        if given := request.header(GENERATION_HEADER.lower().encode()):
            if not (given.isascii() and given.isdecimal() and len(given) < 20):
                raise HttpError(400, f"{GENERATION_HEADER} must be a whole number")
            if int(given) < self._generation:
                raise HttpError(409, "another controller has taken over")
            self._generation = int(given)

    async def _purge(self, key: str) -> int:
        admission = self._resolver.admission
        manifests, alone = admission.versions(key), admission.has_folder_to_itself(key)
        with suppress(UpstreamError, TimeoutError):
            async with asyncio.timeout(_PURGE_TIMEOUT_S):
                manifests.append(
                    (await self._resolver.upstream.from_origin(Piece(key))).content.body
                )
        matches = await asyncio.to_thread(video_matcher, key, manifests, whole_folder=alone)
        purged = self._resolver.purge(matches)
        self._loader.reload()
        return purged

    def _status(self) -> dict[str, Any]:
        admission, upcoming = self._resolver.admission, self._loader.next_progress
        return asdict(self._loader.progress) | {
            "in_force": admission.planned.plan.id,
            "next": upcoming and asdict(upcoming),
            "site": admission.planned.plan.site,
            "storage_bytes": admission.store.capacity_bytes,
            "pinned_bytes": admission.store.pinned_bytes,
            "lru_bytes": admission.store.lru_bytes,
            "lingering_bytes": admission.store.lingering_bytes,
            "tenants": {
                name: {"held_bytes": area.held_bytes, "peak_bytes": area.peak_bytes}
                for name, area in admission.store.tenants.items()
            },
            "transcoding_core_s": self._resolver.scheduler.pool.used_core_s,
            "bytes_by_source": {source: self._totals.sent_bytes[source] for source in SOURCES},
            "fallbacks": self._totals.events["fallbacks"],
            "unheard_peers": sorted(self._resolver.directory.unheard),
        }

    async def _stream_holdings(self, request: Request) -> None:
        authorize(request, peer_token(self._token))
        request.respond(200, "Content-Type: text/plain\r\n", None)
        async with aclosing(self.announcer.changes()) as changes:
            async for lines in changes:
                request.write(lines)
                await request.connection.drained()
        request.finish()
