"""The part of a cache that answers requests for content. Each worker has one."""

import logging
import resource
import time
from collections.abc import Callable
from functools import partial

from dash_server.delivery.fetcher import Fetcher
from dash_server.delivery.hit_path import HitPath
from dash_server.delivery.messages import Router
from dash_server.delivery.miss_path import MissPath
from dash_server.http.auth import has_token, peer_token
from dash_server.http.body_sender import BodySender
from dash_server.http.client import Client
from dash_server.http.listeners import Settings, lacks_descriptors
from dash_server.http.request import HttpError, Request, header_lines
from dash_server.http.semantics import METHODS, for_players, preflight
from dash_server.http.server import Server, Work
from dash_server.storage.layout import SharedState
from dash_server.storage.reader import Reader
from dash_server.telemetry.access_log import Counters, RequestLog
from telcocdn.errors import InputError
from telcocdn.formats.http.cache_keys import cache_key
from telcocdn.formats.site_plan import CONTROL_PATH

_CONTROL = f"{CONTROL_PATH}/"

log = logging.getLogger(__name__)


class Frontend:
    """An HTTP server with the hit path and the miss path behind it.

    `control` answers the control routes, and `account` takes each batch of counters.
    """

    def __init__(
        self,
        number: int,
        settings: Settings,
        shared: SharedState,
        router: Router,
        reader: Reader,
        client: Client,
        control: Callable[[Request], Work],
        account: Callable[[Counters], None],
    ) -> None:
        self._shared, self._renamings, self._reader = shared, 0, reader
        self._control, self._account = control, account
        self.fetcher = Fetcher(number, router, reader, client)
        self._log = RequestLog(settings.access_log)
        self._hit_path = HitPath(reader, self._log)
        token, sender = peer_token(settings.token), BodySender(reader)
        self._miss_path = MissPath(self.fetcher, router, sender, self._log, token)
        self.server = Server(self._handle, partial(has_token, token=settings.token))

    def tick(self) -> None:
        self._report()
        self._log.write_log()
        self.fetcher.tick()
        if lacks_descriptors():
            self.server.warnings.warn(
                "out of file descriptors, so connections are dropped; raise the limit of %d",
                resource.getrlimit(resource.RLIMIT_NOFILE)[0],
            )
            self._reader.close_idle(0)
        self._reader.close_idle(time.time())

    async def close(self) -> None:
        await self.fetcher.close()
        await self._log.close()

    def _report(self) -> None:
        if (counters := self._log.take()).responses:
            self._account(counters)

    def _handle(self, request: Request) -> Work | None:
        if self._renamings != self._shared.renamings[0]:
            self._renamings, self._log.site = self._shared.renamings[0], self._shared.site
        if request.target.startswith(_CONTROL):
            self._report()
            return self._control(request)
        try:
            if request.method == "GET" or request.method == "HEAD":
                key = cache_key(request.target)
                if hit := self._hit_path.find(request, key):
                    return self._hit_path.serve(request, *hit)
                if self._log.has_hits:  # What this evicts must follow from every hit so far.
                    self._report()
                return self._miss_path.serve(request, key)
            if request.method == "OPTIONS":
                allowed = preflight(request.header(b"access-control-request-headers"))
                request.respond(204, header_lines(allowed), 0)
            else:
                refusal = HttpError(405, f"use one of {METHODS}", {"Allow": METHODS})
                request.refuse(for_players(refusal))
        except InputError as error:
            request.refuse(for_players(HttpError(400, error)))
        self._log.note(request)
        return None
