"""The part of a cache that answers requests for content. Each worker has one."""

import logging
import resource
import time
from collections.abc import Callable

from dash_server.delivery.fetcher import Fetcher
from dash_server.delivery.hit_path import HitPath
from dash_server.delivery.messages import Router
from dash_server.delivery.miss_path import MissPath
from dash_server.delivery.pass_path import PassPath
from dash_server.delivery.presentation import Presenter
from dash_server.http.auth import has_token, peer_token
from dash_server.http.body_sender import BodySender
from dash_server.http.client import Client
from dash_server.http.listeners import Settings, lacks_descriptors
from dash_server.http.request import HttpError, Request, header_lines
from dash_server.http.semantics import METHODS, for_players, is_from_peer, preflight
from dash_server.http.server import Server, Work
from dash_server.providers.addressing import CONTENT_PATHS, Address, Providers, Tenancy
from dash_server.storage.layout import SharedState
from dash_server.storage.reader import Reader
from dash_server.telemetry.access_log import Counters, RequestLog
from telcocdn.errors import InputError
from telcocdn.formats.http.cache_keys import is_plain
from telcocdn.formats.site_plan import CONTROL_PATH

MAX_PLAN_BYTES, MAX_BODY_BYTES = 128 * 10**6, 10**6

_CONTROL = f"{CONTROL_PATH}/"

log = logging.getLogger(__name__)


class Frontend:
    """An HTTP server with the hit path, the miss path and the pass path behind it.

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
        self._pass_path = PassPath(client, router, self._log)
        self._miss_path = MissPath(
            self.fetcher, router, sender, self._log, token, Presenter(router), self._pass_path
        )
        self._token, self.server = settings.token, Server(self._handle, self._body_limit)
        self.follow(settings.tenancy)

    def follow(self, tenancy: Tenancy) -> None:
        self._providers = Providers(tenancy, peer_token(self._token))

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

    def _body_limit(self, request: Request) -> int:
        if not request.target.startswith(_CONTROL) or request.target.startswith(CONTENT_PATHS):
            return MAX_BODY_BYTES
        return MAX_PLAN_BYTES * has_token(request, self._token)

    def _handle(self, request: Request) -> Work | None:
        if self._renamings != self._shared.renamings[0]:
            self._renamings, self._log.site = self._shared.renamings[0], self._shared.site
        target, providers, address = request.target, self._providers, None
        if (is_prefixed := target.startswith(_CONTROL)) and not target.startswith(CONTENT_PATHS):
            self._report()
            return self._control(request)
        try:
            if request.method != "GET" and request.method != "HEAD":
                return self._handle_other(request)
            if b"authorization" in request.headers and not is_from_peer(request):
                return self._pass_on(request)
            if is_prefixed or not (providers.is_plain and is_plain(target)):
                address = providers.admit(request)
            if hit := self._hit_path.find(request, address.key if address else target):
                return self._hit_path.serve(request, *hit)
            if self._log.has_hits:  # What this evicts must follow from every hit so far.
                self._report()
            address = address or Address(target, providers.by_name[""], target)
            return self._miss_path.serve(request, address)
        except InputError as error:
            request.refuse(for_players(HttpError(400, error)))
        except HttpError as error:
            request.refuse(for_players(error))
        self._log.note(request)
        return None

    def _handle_other(self, request: Request) -> Work | None:
        """Answer a preflight request for a player's GET, and leave all else to the origin."""
        if request.method in ("CONNECT", "TRACE"):
            raise HttpError(405, f"{request.method} is not passed on", {"Allow": METHODS})
        asked = request.header(b"access-control-request-headers")
        is_read = request.header(b"access-control-request-method") in ("", "GET", "HEAD")
        if request.method != "OPTIONS" or not is_read or "authorization" in asked.lower():
            return self._pass_on(request)
        request.shown = None if self._providers.is_plain else request.path.partition(";")[0]
        request.respond(204, header_lines(preflight(asked)), 0)
        self._log.note(request)
        return None

    def _pass_on(self, request: Request) -> Work:
        address = self._providers.admit(request, needs_token=request.method != "OPTIONS")
        if has_token(request, self._token) or has_token(request, peer_token(self._token)):
            del request.headers[b"authorization"]  # It is the cache's secret, not the origin's.
        return self._pass_path.serve(request, address)
