"""A cache's main process, which owns the store and the plan, and guides the workers."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from dash_server.control_api import ControlApi
from dash_server.delivery.messages import MAIN, Ask, Role, Router
from dash_server.delivery.resolver import Resolver
from dash_server.delivery.upstream import Upstream
from dash_server.holdings.announcer import HoldingsAnnouncer
from dash_server.holdings.directory import PeerDirectory
from dash_server.http.auth import peer_token
from dash_server.http.client import Client
from dash_server.http.credentials import Credentials
from dash_server.http.failures import FailureLog
from dash_server.http.listeners import Listener, Settings, open_listeners, serve_until
from dash_server.http.request import header_lines
from dash_server.http.runner import Stop, on_hangup, run, stop_signal
from dash_server.pacing import tune_process
from dash_server.plan.arrangement import Arranger
from dash_server.plan.loader import PlanLoader
from dash_server.plan.state import PlanState
from dash_server.providers.addressing import Providers
from dash_server.storage.admission import Admission
from dash_server.storage.holding import HoldingTimes
from dash_server.storage.layout import SharedState
from dash_server.storage.objects import Content, key_of
from dash_server.storage.purge import ManifestHistory, Purger
from dash_server.storage.reader import Reader
from dash_server.storage.scrub import scrub
from dash_server.storage.store import Store
from dash_server.telemetry.access_log import Counters
from dash_server.telemetry.demand import DemandMeter
from dash_server.transcoding.pool import TranscoderPool
from dash_server.workers.frontend import Frontend
from dash_server.workers.supervisor import Supervisor
from telcocdn.errors import InputError

_OPENING_WAIT_S = 1.5
"""A small store opens within this time, and so is whole for the first request."""
_PROBE_EVERY_S = 1.0
_ROUTER_CALLS = [name for name in vars(Router) if not name.startswith("_")]

log = logging.getLogger(__name__)


class Cache:
    """One cache, with all its parts. It must be made inside the event loop that runs it.

    With one worker, the main process is that worker. `clock` gives the monotonic time by which
    holding times and quarantines end.
    """

    def __init__(self, settings: Settings, clock: Callable[[], float] = time.monotonic) -> None:
        self.settings, self.credentials = settings, Credentials(settings.tls)
        self.plans = PlanState(lambda tenant, path: self.upstream.providers.key(tenant, path))
        self.totals, self._shared = Counters(), SharedState()
        self.tenants_error: str | None = None
        store = self.store = Store(settings.stores, settings.storage_bytes, self._shared, clock)
        store.on_lost_disk = self._lose_disk
        memory_bytes = settings.memory_bytes if settings.workers == 1 else 0
        reader = self._reader = Reader(
            store.folders, self._shared, store.disk_at_once, memory_bytes
        )
        store.on_change.append(lambda slot, name: reader.forget(store.slots.keys[slot]))
        self.announcer, self._holding = HoldingsAnnouncer(store), HoldingTimes(store, clock)
        self.arranger, history = Arranger(store, self.plans, self._holding), ManifestHistory()
        self.meter, self.loader = DemandMeter(store.folder / "demand.json"), PlanLoader(self, clock)
        self.purger = Purger(store, self.plans, history, clock)
        self.admission = Admission(
            store, reader, self.plans, history, self._holding, self.loader.note_manifest
        )

        peer_headers = {"Authorization": f"Bearer {peer_token(settings.token)}"}
        tls, failures = self.credentials.client, FailureLog()
        client = Client(lambda: None if isinstance(tls, bool) else tls)
        providers = Providers(settings.tenancy, peer_token(settings.token))
        peer_lines = header_lines(peer_headers)
        self.upstream = Upstream(providers, peer_lines, client, failures, self.plans.rank)
        self.directory = PeerDirectory(peer_headers, tls, failures)
        self.pool = TranscoderPool(settings.cores)
        self.resolver = Resolver(
            self.plans,
            store,
            self.admission,
            self.purger,
            self.upstream,
            self.directory,
            self.pool,
            peer_lines,
            lambda ask: self.fetcher.response(ask),
        )

        control = ControlApi(self, settings.token).answer
        self._frontend = Frontend(
            MAIN, settings, self._shared, self.resolver, reader, client, control, self._account
        )
        self.fetcher, self.server = self._frontend.fetcher, self._frontend.server
        self._supervisor: Supervisor | None = None
        self.rename(settings.site or self.plans.plan.site)

    async def serve(self, listeners: Sequence[Sequence[Listener]], stop: Stop) -> None:
        """Serve on each worker's sockets until `stop`, and then close everything."""
        self.arranger.follow_plans()
        chores = [
            asyncio.create_task(work) for work in (self._keep_store(), self._end_streams(stop))
        ]
        try:
            until_s = time.monotonic() + _OPENING_WAIT_S
            while not (
                self.arranger.is_settled or self.store.is_large or time.monotonic() > until_s
            ):
                await asyncio.sleep(0.002)
            if listeners[1:]:
                await self._supervise(listeners, stop)
            else:
                await self._serve_on(listeners[0], stop)
        finally:
            for chore in chores:
                chore.cancel()
            await asyncio.gather(*chores, return_exceptions=True)
            parts = self.loader, self.arranger, self.resolver.scheduler, self.upstream
            for part in *parts, self._frontend, self.directory, self.pool, self.store:
                await part.close()
            await self.meter.saved()
            self._reader.close()
            self._shared.close()

    def renew(self) -> None:
        """Read the certificate, the authority and the tenants again, for all workers."""
        self.credentials.renew()
        self._renew_tenants()
        if self._supervisor:
            self._supervisor.share_credentials()
            self._supervisor.share_settings(self.settings)

    def _renew_tenants(self) -> None:
        before, self.tenants_error = self.settings.tenancy, None
        try:
            tenancy = before.read()
        except InputError as error:
            self.tenants_error = f"{error}; the last good tenants stay in use"
            log.error("%s", self.tenants_error)
            return
        if tenancy != before:
            self.settings = replace(self.settings, tenancy=tenancy)
            self.upstream.set_providers(Providers(tenancy, peer_token(self.settings.token)))
            self._frontend.follow(tenancy)
            log.info("read the tenants in %s again", tenancy.path)
        if tenancy.file != before.file:
            self.loader.manifests.forget_all(lambda key: True)
            self.loader.reload()

    @property
    def site(self) -> str:
        return self._shared.site

    def rename(self, site: str) -> None:
        """Set the name that every worker puts in Cache-Status and in the access log."""
        self._shared.site = site

    async def from_origin(self, key: str) -> Content:
        """Fetch an object as the origin has it now, without storing it."""
        content, _ = await self.fetcher.delivery(Ask(key, Role.ORIGIN))
        return content._replace(metadata=content.metadata._replace(own_lines=""))

    def tick(self) -> None:
        """Do the periodic work: account for recent hits, write the log, expire, and tell peers."""
        self._frontend.tick()
        self._holding.expire(self.plans.plan.holding_s)
        if self.plans.priced:
            self.plans.priced.tick()

    async def _serve_on(self, listeners: Sequence[Listener], stop: Stop) -> None:
        context, drain_s = self.credentials.server, self.settings.drain_s
        await serve_until(stop, self.server, listeners, context, self.tick, drain_s)

    async def _supervise(self, listeners: Sequence[Sequence[Listener]], stop: Stop) -> None:
        """Leave the viewers to worker processes, and answer their calls until they have drained."""
        handlers = {name: getattr(self.resolver, name) for name in _ROUTER_CALLS}
        supervisor = self._supervisor = Supervisor(
            self.settings,
            self.store.folders,
            self._shared,
            self.credentials,
            handlers | {"account": self._account},
            self.resolver.tickets.forget_worker,
        )
        addresses = [each.address for each in supervisor.sharing]
        await self.fetcher.sharing.start(supervisor.sharing[MAIN].listening, addresses)
        drained, control = Stop(), Listener(supervisor.control.listening, False)
        async with asyncio.TaskGroup() as group:
            group.create_task(self._serve_on([control], drained))
            await supervisor.run(listeners, stop)
            drained.at_once()

    async def _end_streams(self, stop: Stop) -> None:
        """Tell the peers at once that this cache is going, as no drain would end their streams."""
        await stop.begun.wait()
        while True:
            self.announcer.close()
            await asyncio.sleep(0.1)

    async def _keep_store(self) -> None:
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(self.store.open())
                group.create_task(scrub(self.store, self._reader))
                while True:
                    await asyncio.sleep(_PROBE_EVERY_S)
                    await self.store.probe()
        except Exception:
            log.exception("the store is no longer looked after")

    def _lose_disk(self) -> None:
        """Forget what a failed disk held, and fetch the plan's copies again onto the others."""
        self.arranger.follow_plans()
        self.announcer.close()
        self.loader.reload()

    def _account(self, counters: Counters) -> None:
        """Apply a worker's batch of responses to the totals, the eviction policy and the demand."""
        self.totals.add_counts(counters)
        if self.plans.priced and counters.hits:
            left_out = counters.uncounted
            self.plans.priced.count({n: k - left_out.get(n, 0) for n, k in counters.hits.items()})
        now_s, is_measured = time.time(), bool(self.meter.history_s)
        for name, times in counters.asked.items():
            hits = counters.hits.get(name, 0) + counters.shared.get(name, 0)
            self.admission.count_hits(name, hits)
            if times and is_measured and (found := self.plans.current.find(key_of(name))):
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
    tune_process()
    run(serve())
