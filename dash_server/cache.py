"""A cache's main process, which owns the store and the plan and routes each request."""

import asyncio
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial

from dash_server.control_api import ControlApi
from dash_server.delivery.hit_path import HitPath
from dash_server.delivery.miss_path import MissPath
from dash_server.delivery.peer_directory import HoldingsAnnouncer, PeerDirectory
from dash_server.delivery.resolver import Resolver
from dash_server.delivery.upstream import Upstream
from dash_server.http.auth import has_token, peer_token
from dash_server.http.body_sender import BodySender
from dash_server.http.credentials import Credentials
from dash_server.http.failures import FailureLog
from dash_server.http.listeners import Listener, Settings, open_listeners, serve_until
from dash_server.http.runner import on_hangup, run, stop_signal
from dash_server.http.semantics import METHODS, for_players, preflight
from dash_server.http.server import HttpError, Request, Server, Work, header_lines
from dash_server.plan.loader import PlanLoader
from dash_server.plan.state import PlanState
from dash_server.storage.admission import Admission
from dash_server.storage.objects import key_of
from dash_server.storage.purge import ManifestHistory, Purger
from dash_server.storage.store import Store
from dash_server.telemetry.access_log import Counters, RequestLog
from dash_server.telemetry.demand import DemandMeter
from dash_server.transcoding.pool import TranscoderPool
from dash_server.workers.supervisor import Supervisor
from telcocdn.formats.site_plan import CONTROL_PATH


class Cache:
    """One site's cache, with all its parts. It must be made inside the event loop that runs it.

    `clock` gives the monotonic time by which holding times and quarantines end.
    """

    def __init__(self, settings: Settings, clock: Callable[[], float] = time.monotonic) -> None:
        self.settings, self.credentials = settings, Credentials(settings.tls)
        self.plans, self.announcer, self.totals = PlanState(), HoldingsAnnouncer(), Counters()
        self._supervisor = Supervisor(settings, self.credentials, self._account)
        self.store = Store(
            settings.store,
            settings.storage_bytes,
            settings.memory_bytes / settings.workers,
            on_change=self.announcer.announce,
            on_withdrawal=self._supervisor.shared.advance,
            clock=clock,
        )
        self.meter, history = DemandMeter(settings.store / "demand.json"), ManifestHistory()
        self.loader = PlanLoader(self, clock)
        self.admission = Admission(self.store, self.plans, history, clock, self.loader.reload)
        self.purger = Purger(self.store, self.plans, history, clock)

        token = peer_token(settings.token)
        peer_headers = {"Authorization": f"Bearer {token}"}
        failures = FailureLog()
        self.upstream = Upstream(settings.origin_url, self.credentials.client, failures)
        self.directory = PeerDirectory(peer_headers, self.credentials.client, failures)
        self.pool = TranscoderPool(settings.cores)
        self.resolver = Resolver(
            self.plans,
            self.store,
            self.admission,
            self.purger,
            self.upstream,
            self.directory,
            self.pool,
            peer_headers,
        )

        log = self._request_log = RequestLog(settings.access_log)
        sender = BodySender(self.store.disk)
        self._hit_path = HitPath(self.store.get, sender, log)
        self._miss_path = MissPath(
            self.resolver, self.plans, self.admission, self.store.areas, sender, log, token
        )
        self._control = ControlApi(self, settings.token)
        self.server = Server(self._handle, partial(has_token, token=settings.token))
        if settings.site:
            self.rename(settings.site)

    async def serve(self, listeners: Sequence[Sequence[Listener]], stop: asyncio.Event) -> None:
        """Serve on each worker's sockets until `stop` is set, and then close everything."""

        async def stopped() -> None:
            await stop.wait()
            self.announcer.close()

        with closing(self.store):
            try:
                inner = await self._supervisor.start(listeners[1:])
                own = [*listeners[0], *inner]
                await serve_until(stopped(), self.server, own, self.credentials.server, self.tick)
            finally:
                await asyncio.gather(self._supervisor.close(), self.loader.close())
                for part in self.resolver, self.directory, self.pool, self.upstream:
                    await part.close()
                self._supervisor.shared.close()

    def renew(self) -> None:
        """Read the certificate and the authority again, for all workers."""
        self.credentials.renew()
        self._supervisor.share_certificate()

    @property
    def site(self) -> str:
        return self._request_log.site

    def rename(self, site: str) -> None:
        """Set the name that every worker puts in Cache-Status and in the access log."""
        self._request_log.site = self._supervisor.shared.site = site

    def tick(self) -> None:
        """Do the periodic work: account for recent hits, write the log, expire, and tell peers."""
        self._account(self._request_log.take())
        self._request_log.write_log()
        self.admission.expire()
        if self.plans.priced:
            self.plans.priced.tick()

    def _handle(self, request: Request) -> Work | None:
        if hit := self._hit_path.find(request):
            return self._hit_path.serve(request, hit)
        # What this evicts or reports must follow from every hit so far.
        self._account(self._request_log.take())
        if request.target.startswith(f"{CONTROL_PATH}/"):
            return self._control.answer(request)
        if request.method in ("GET", "HEAD"):
            return self._miss_path.serve(request)
        if request.method == "OPTIONS":
            allowed = preflight(request.header(b"access-control-request-headers"))
            request.respond(204, header_lines(allowed), 0)
        else:
            request.refuse(for_players(HttpError(405, f"use one of {METHODS}", {"Allow": METHODS})))
        self._request_log.note(request)
        return None

    def _account(self, counters: Counters) -> None:
        """Apply a worker's batch of responses to the totals, the eviction policy and the demand.

        Workers cannot reach the store's index, so the policy hears of hits here, in batches.
        """
        if not counters.responses:
            return
        self.totals.add_counts(counters)
        if self.plans.priced and counters.hits:
            left_out = counters.uncounted
            self.plans.priced.count({n: k - left_out.get(n, 0) for n, k in counters.hits.items()})
        now_s = time.time()
        for name, times in counters.asked.items():
            hits = counters.hits.get(name, 0) + counters.shared.get(name, 0)
            self.admission.count_hits(name, hits)
            if times and (found := self.plans.current.find(key_of(name))):
                track = found[0].track
                video_s = (
                    track.length_s / track.files if track.in_files else track.duration_s(found[1])
                )
                self.meter.count(now_s, found[0].manifest, track.name, times * video_s)


def run_cache(settings: Settings) -> None:
    async def serve() -> None:
        on_hangup(lambda: cache.renew())
        cache = Cache(settings)
        await cache.serve(listeners, stop_signal())

    listeners = open_listeners(settings)
    run(serve())
