"""A cache's first process. It owns the store and the plan, and answers all that is no plain hit."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import closing
from functools import partial

from dash_server.control_api import ControlApi, authorize, bears, peer_token
from dash_server.delivery.hit_path import HitPath
from dash_server.delivery.miss_path import MissPath
from dash_server.delivery.resolver import Resolver
from dash_server.http.body_sender import BodySender
from dash_server.http.listeners import Listener, Settings, open_listeners, serve_until
from dash_server.http.runner import run, stop_signal
from dash_server.http.semantics import METHODS, for_players, preflight
from dash_server.http.server import HttpError, Request, Server, Work, header_lines
from dash_server.plan.loader import PlanLoader
from dash_server.storage.admission import Admission
from dash_server.storage.objects import key_of
from dash_server.storage.store import Store
from dash_server.telemetry.access_log import Counters, RequestLog
from dash_server.telemetry.demand import DemandMeter
from dash_server.workers.supervisor import Supervisor
from telcocdn.formats.site_plan import CONTROL_PATH


class _Site:
    def __init__(self, store: Store, settings: Settings) -> None:
        token = peer_token(settings.token)
        self._admission, self._totals, self._token = Admission(store), Counters(), settings.token
        peer_headers = {"Authorization": f"Bearer {token}"}
        self._resolver = Resolver(
            self._admission, settings.origin_url, settings.cores, peer_headers
        )
        self._meter = DemandMeter(store.folder / "demand.json")
        self._loader = PlanLoader(self._resolver, self._meter, self._rename)
        self._control = ControlApi(
            self._resolver, self._loader, self._meter, self._totals, self._token
        )
        self._request_log, self._sender = RequestLog(settings.access_log), BodySender(store.disk)
        self._hit_path = HitPath(store.get, self._sender, self._request_log)
        self._admit_peer = partial(authorize, token=token)
        self._supervisor = Supervisor(settings, self._count)
        store.on_withdrawal = self._supervisor.shared.advance

    async def serve(self, listeners: Sequence[Sequence[Listener]]) -> None:
        server, stop = Server(self._handle, partial(bears, token=self._token)), stop_signal()

        async def stopped() -> None:
            await stop.wait()
            self._control.announcer.close()

        try:
            inner = await self._supervisor.start(listeners[1:])
            await serve_until(stopped(), server, [*listeners[0], *inner], self._tick)
        finally:
            await asyncio.gather(self._supervisor.close(), self._loader.close())
            await self._resolver.close()

    def _rename(self, site: str) -> None:
        self._request_log.site = self._supervisor.shared.site = site

    def _handle(self, request: Request) -> Work | None:
        if (work := self._hit_path.answer(request)) is not False:
            return work
        # What this evicts or reports must follow from every hit so far.
        self._count(self._request_log.take())
        if request.target.startswith(f"{CONTROL_PATH}/"):
            return self._control.answer(request)
        if request.method in ("GET", "HEAD"):
            return MissPath(
                request, self._resolver, self._sender, self._request_log, self._admit_peer
            ).run()
        if request.method == "OPTIONS":
            allowed = preflight(request.header(b"access-control-request-headers"))
            request.respond(204, header_lines(allowed), 0)
        else:
            request.refuse(for_players(HttpError(405, f"use one of {METHODS}", {"Allow": METHODS})))
        self._request_log.note(request)
        return None

    def _tick(self) -> None:
        self._count(self._request_log.take())
        self._request_log.write_log()
        self._admission.expire()

    def _count(self, counters: Counters) -> None:
        if not counters.responses:
            return
        self._totals.add_counts(counters)
        now_s, planned = time.time(), self._admission.planned
        for name, times in counters.asked.items():
            self._admission.store.refresh(name)
            if times and (found := planned.find(key_of(name))):
                track = found[0].track
                video_s = (
                    track.length_s / track.files if track.in_files else track.duration_s(found[1])
                )
                self._meter.count(now_s, found[0].manifest, track.name, times * video_s)


def run_cache(settings: Settings) -> None:
    async def serve(store: Store) -> None:
        await _Site(store, settings).serve(listeners)

    listeners = open_listeners(settings)
    store = Store(settings.store, settings.storage_bytes, settings.memory_bytes / settings.workers)
    with closing(store):
        run(serve(store))
