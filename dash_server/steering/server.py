"""The steering server's routes: a redirect for a viewer's first request, then content steering."""

import ssl
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from urllib.parse import quote

from aiohttp import web
from prometheus_client.core import Metric

from dash_server.delivery.forwarding import sendable
from dash_server.origin import answer_preflight
from dash_server.providers.tenants_file import HOSTS_PATH, Hosts, find_host
from dash_server.steering.follower import Follower
from dash_server.steering.probes import Probes
from dash_server.steering.saved import SavedTable
from dash_server.telemetry.exposition import exposition, family
from telcocdn.errors import InputError
from telcocdn.formats.http.cache_keys import cache_key
from telcocdn.formats.http.cmcd import without_cmcd
from telcocdn.formats.manifests.steering import (
    DASH_PATHWAY,
    HLS_PATHWAY,
    RELOAD_PATH,
    STEERING_PATH,
    priority_document,
)
from telcocdn.formats.site_plan import CONTROL_PATH

_HEADERS = {"Access-Control-Allow-Origin": "*", "Cache-Control": "no-store"}

_family = partial(family, "telcocdn_steering")


class _Handlers:
    def __init__(self, follower: Follower, hosts: Hosts) -> None:
        self._follower, self._hosts, self._probes = follower, hosts, Probes()
        self._redirects: Counter[str] = Counter()
        self._answers = self._reloads = self._unmatched = self._unavailable = 0

    async def steer(self, request: web.Request) -> web.Response:
        if not (steerer := self._follower.steerer):
            return self._refusal("no controller has answered")
        address = request.remote or ""
        if not (pathways := steerer.pathways(address)):
            self._unmatched += 1
            if not (pathways := steerer.table.elsewhere):
                return self._refusal("no cache serves this address")
        if request.path == STEERING_PATH:
            self._answers += 1
            # Players quote the value, and list several pathways if they have used several.
            named = request.query.get(DASH_PATHWAY) or request.query.get(HLS_PATHWAY, "")
            in_use = named.split(",")[0].strip('"')
            pathways = steerer.spread(pathways, address, in_use)
            document = priority_document(pathways, steerer.table.ttl_s)
            return web.json_response(document, headers=_HEADERS)
        try:
            key = cache_key(spelt := without_cmcd(request.rel_url.raw_path_qs)[0])
        except InputError as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        if spelt.startswith(f"{RELOAD_PATH}/"):
            # A cache wrote this URL, so the provider's host is in its path already.
            pathways = steerer.spread(pathways, address + key.partition("?")[0])
            best = await self._probes.first_open(pathways, steerer.table.urls)
            self._reloads += 1
            return _redirect(steerer.table.urls[best] + sendable(spelt.removeprefix(RELOAD_PATH)))
        root, host = "", request.headers.get("Host", "")
        if hosts := self._hosts.tenants:
            if find_host(hosts, host) is None:
                return web.Response(status=421, text="that host is not served\n", headers=_HEADERS)
            root = HOSTS_PATH + quote(host.strip(), ":")
        # With the video in the hash, the viewers behind one address are spread too.
        best = steerer.spread(pathways, address + key.partition("?")[0])[0]
        self._redirects[best] += 1
        status = 307 if request.method == "POST" else 302  # The first keeps a body.
        return _redirect(steerer.table.urls[best] + root + sendable(spelt), status)

    def _refusal(self, cause: str) -> web.Response:
        self._unavailable += 1
        return web.Response(status=503, text=f"{cause}\n", headers=_HEADERS | {"Retry-After": "1"})

    async def metrics(self, request: web.Request) -> web.Response:
        kind, page = exposition(self._metrics())
        return web.Response(body=page, headers={"Content-Type": kind})

    def _metrics(self) -> Iterator[Metric]:
        follower, steerer = self._follower, self._follower.steerer
        redirects = dict.fromkeys(steerer.table.urls if steerer else (), 0) | self._redirects
        yield _family("redirects_total", "Viewers redirected", redirects, "cache")
        yield _family("answers_total", "Content steering manifests sent", self._answers)
        yield _family("reloads_total", "Reloads of live manifests redirected", self._reloads)
        yield _family("unmatched_total", "Requests from outside every prefix", self._unmatched)
        yield _family("unavailable_total", "Requests that got no cache", self._unavailable)
        yield _family("prefixes", "Prefixes in the table", len(steerer.regions) if steerer else 0)
        age_s = max(0, time.time() - follower.confirmed_s)
        yield _family("table_age_seconds", "Time since a controller confirmed the table", age_s)
        yield _family("controller_up", "Whether any controller answers", bool(follower.answering))


def _redirect(target: str, status: int = 302) -> web.Response:
    return web.Response(status=status, headers=_HEADERS | {"Location": target})


def steerer_app(
    controllers: Sequence[str], tls: ssl.SSLContext | bool, state: Path, hosts: Hosts | None = None
) -> web.Application:
    follower = Follower(controllers, tls, SavedTable(state))
    handlers, app = _Handlers(follower, hosts or Hosts(None)), web.Application()
    app.cleanup_ctx.append(follower.lifetime)
    app.router.add_get(f"{CONTROL_PATH}/metrics", handlers.metrics)
    app.router.add_get("/{path:.*}", handlers.steer)
    app.router.add_post("/{path:.*}", handlers.steer)
    app.router.add_options("/{path:.*}", answer_preflight)
    return app
