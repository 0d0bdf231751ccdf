"""A cache's first process. It owns the store and the plan, and answers all that is no plain hit."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import closing
from functools import partial

from dash_server.answers import METHODS, for_players, preflight
from dash_server.control import Control, authorize, bears, peer_token
from dash_server.delivery import Cache
from dash_server.helpers import Helpers
from dash_server.hits import Hits
from dash_server.keeping import Keeper
from dash_server.ledger import Ledger, Tally
from dash_server.listening import Listener, Settings, open_listeners, serve_until
from dash_server.loading import Loader
from dash_server.meter import Meter
from dash_server.outbox import Outbox
from dash_server.pieces import key_of
from dash_server.responding import Response
from dash_server.serving import run, stop_signal
from dash_server.store import Store
from dash_server.wire import Refusal, Request, Server, Work, header_lines
from telcocdn.formats.site_plan import CONTROL_PATH


class _Site:
    def __init__(self, store: Store, settings: Settings) -> None:
        token = peer_token(settings.token)
        self._keeper, self._totals, self._token = Keeper(store), Tally(), settings.token
        peer_headers = {"Authorization": f"Bearer {token}"}
        self._cache = Cache(self._keeper, settings.origin_url, settings.cores, peer_headers)
        self._meter = Meter(store.folder / "demand.json")
        self._loader = Loader(self._cache, self._meter, self._rename)
        self._control = Control(self._cache, self._loader, self._meter, self._totals, self._token)
        self._ledger, self._outbox = Ledger(settings.access_log), Outbox(store.files)
        self._hits = Hits(store.get, self._outbox, self._ledger)
        self._admit_peer = partial(authorize, token=token)
        self._helpers = Helpers(settings, self._count)
        store.on_withdrawal = self._helpers.board.advance

    async def serve(self, listeners: Sequence[Sequence[Listener]]) -> None:
        server, stop = Server(self._handle, partial(bears, token=self._token)), stop_signal()

        async def stopped() -> None:
            await stop.wait()
            self._control.announcer.close()

        try:
            inner = await self._helpers.start(listeners[1:])
            await serve_until(stopped(), server, [*listeners[0], *inner], self._tick)
        finally:
            await asyncio.gather(self._helpers.close(), self._loader.close())
            await self._cache.close()

    def _rename(self, site: str) -> None:
        self._ledger.site = self._helpers.board.site = site

    def _handle(self, request: Request) -> Work | None:
        if (work := self._hits.answer(request)) is not False:
            return work
        # What this evicts or reports must follow from every hit so far.
        self._count(self._ledger.take())
        if request.target.startswith(f"{CONTROL_PATH}/"):
            return self._control.answer(request)
        if request.method in ("GET", "HEAD"):
            return Response(
                request, self._cache, self._outbox, self._ledger, self._admit_peer
            ).run()
        if request.method == "OPTIONS":
            allowed = preflight(request.header(b"access-control-request-headers"))
            request.respond(204, header_lines(allowed), 0)
        else:
            request.refuse(for_players(Refusal(405, f"use one of {METHODS}", {"Allow": METHODS})))
        self._ledger.note(request)
        return None

    def _tick(self) -> None:
        self._count(self._ledger.take())
        self._ledger.write_log()
        self._keeper.expire()

    def _count(self, tally: Tally) -> None:
        if not tally.responses:
            return
        self._totals.add_counts(tally)
        now_s, planned = time.time(), self._keeper.planned
        for name, times in tally.asked.items():
            self._keeper.store.refresh(name)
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
