"""A worker's side of a miss: it asks the main process what to do, and moves the bytes."""

import asyncio
import logging
import time
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any

from dash_server.delivery.inflight import InflightFetch, Pending, Waiter
from dash_server.delivery.messages import (
    ANSWER_WITHIN_S,
    HIT,
    MAIN,
    Ask,
    Held,
    Join,
    Lead,
    NotSharedError,
    Outcome,
    Role,
    Router,
    Step,
    UpstreamError,
    Write,
)
from dash_server.delivery.presentation import decoded, needs_decoding
from dash_server.delivery.sharing import Sharing
from dash_server.delivery.upstream_response import fetch
from dash_server.http.client import Client
from dash_server.http.request import HttpError
from dash_server.storage.freshness import may_serve_stale
from dash_server.storage.objects import Content, Delivery, Piece
from dash_server.storage.reader import OpenFile, Reader
from telcocdn.formats.http.cache_status import Served
from telcocdn.model.delivery import Source

_ASK_AGAIN_S = 0.002
_STOPPING = UpstreamError(503, "the cache is stopping")
"""The result of a fetch that is cancelled. Each waiter raises a copy."""

log = logging.getLogger(__name__)


async def in_memory(file: OpenFile) -> Content:
    try:
        return await file.content()
    except OSError as error:
        raise UpstreamError(503, f"the store cannot be read: {error.strerror}") from None


async def usable(got: Delivery) -> Delivery:
    """Return a response for the cache's own use: without a content coding, and never an error."""
    content, metadata = got.content, got.content.metadata
    if (status := metadata.status) != 200:
        raise UpstreamError(status if status >= 300 else 502, f"origin answered {status}")
    if needs_decoding(metadata) and content.length == metadata.size:
        return got._replace(content=await asyncio.to_thread(decoded, content))
    return got


class Fetcher:
    """The source of pieces in one process. `number` is that of its worker."""

    def __init__(self, number: int, router: Router, reader: Reader, client: Client) -> None:
        self._number, self._router, self._reader, self._client = number, router, reader, client
        self._loop, self._tasks = asyncio.get_running_loop(), set[asyncio.Task[None]]()
        self._fetches: dict[int, InflightFetch] = {}
        self.sharing = Sharing(self._fetches.get)

    async def get(self, ask: Ask, *, must_ask: bool = False) -> Pending:
        """Find a piece or begin its fetch. With `must_ask`, a stale one will not do meanwhile."""
        stale: Content | None = None
        while True:
            route = await self._router.route(self._number, ask)
            if isinstance(route, Lead):
                inflight = self._fetches[route.ticket] = InflightFetch(self._loop)
                self._start(self._lead(inflight, route, ask, stale))
                return Waiter(inflight, False)
            if isinstance(route, Join):
                if not (shared := self._fetches.get(route.ticket)):
                    shared = self._fetches[route.ticket] = InflightFetch(self._loop)
                    self._start(self._follow(shared, route, ask._replace(counts=False, stale=None)))
                return Waiter(shared, True)
            if isinstance(route, Delivery):
                return route
            held = await self._read(route) if isinstance(route, Held) else route
            if not held:
                ask = ask._replace(counts=False, skips_store=True)
            elif isinstance(held, OpenFile):
                return held
            elif held.metadata.is_fresh(time.time()):
                return Delivery(held, HIT)
            else:
                stale, is_whole = held, held.length == held.metadata.size
                piece = Piece(ask.key) if is_whole else Piece.slice_at(ask.key, held.offset)
                ask = ask._replace(counts=False, piece=piece)
                may_serve = may_serve_stale(held.metadata, time.time(), "stale-while-revalidate")
                if may_serve and not must_ask and ask.role is Role.VIEWER:
                    self._start(self._revalidate(ask))
                    return Delivery(held, HIT)
                ask = ask._replace(stale=held.metadata)

    async def response(self, ask: Ask) -> Delivery:
        """Return a response in memory, whatever its status, once all of its piece is there."""
        pending = await self.get(ask)
        if isinstance(pending, OpenFile):
            return Delivery(await in_memory(pending), HIT)
        try:
            return await pending.finished() if isinstance(pending, Waiter) else pending
        except NotSharedError:
            return await self.response(ask._replace(counts=False, is_alone=True))

    async def delivery(self, ask: Ask) -> Delivery:
        return await usable(await self.response(ask))

    def tick(self) -> None:
        """Let the requests that have long waited for the origin look at their clocks."""
        self._client.check_times()
        since_s = time.monotonic() - ANSWER_WITHIN_S
        for inflight in self._fetches.values():
            if 0 < inflight.origin_heard_s < since_s:
                inflight.wake()

    async def close(self) -> None:
        """Give up the fetches, but finish the writes."""
        self._client.close()
        await self.sharing.close()
        if self._tasks and not self._fetches:
            await asyncio.wait(self._tasks, timeout=5)
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _start(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.add(task := self._loop.create_task(work))
        task.add_done_callback(self._tasks.discard)

    async def _read(self, held: Held) -> OpenFile | Content | None:
        """Open a stored piece. One that has expired is read into memory, to be written again."""
        try:
            file = await self._reader.open(*held)
            return file if file.metadata.is_fresh(time.time()) else await file.content()
        except (OSError, ValueError) as error:
            plain = OSError(*error.args) if isinstance(error, OSError) else ValueError(str(error))
            await self._router.cannot_read(*held, plain)
            return None

    async def _revalidate(self, ask: Ask) -> None:
        with suppress(HttpError):
            await self.get(ask, must_ask=True)

    async def _lead(
        self, inflight: InflightFetch, lead: Lead, ask: Ask, stale: Content | None
    ) -> None:
        router, ticket = self._router, lead.ticket
        inflight.stale = stale is not None
        result: Delivery | Exception = _STOPPING
        try:
            if lead.may_keep:
                await self._reader.let_writers_catch_up()
            result, outcome = await self._fetch(inflight, lead, ask, stale)
            if write := await router.finish(ticket, outcome):
                self._start(self._write(write, result.content))
        except HttpError as error:
            result = error.with_traceback(None)
        except Exception:
            log.exception("cannot fetch %s", lead.piece.name)
            result = UpstreamError(500, "internal error")
            await router.finish(ticket, None)
        finally:
            del self._fetches[ticket]
            inflight.end(result)

    async def _fetch(
        self, inflight: InflightFetch, lead: Lead, ask: Ask, stale: Content | None
    ) -> tuple[Delivery, Outcome | None]:
        """Try one source after another."""
        step: Step | Delivery | None = lead.step
        inflight.fallback = lead.fallback
        if not step:
            step, inflight.fallback = await self._router.advance(lead.ticket, None)
        begun_s = 0.0
        while isinstance(step, Step):
            begun_s = time.monotonic()
            if step.may_ask_origin and not inflight.origin_heard_s:
                inflight.origin_heard_s = begun_s
            got = None
            try:
                step = got = await fetch(self._client, step, lead, ask, inflight, stale)
                if (status := got.content.metadata.status) >= 500 or status == 429:
                    raise UpstreamError(status, f"origin answered {status}")
            except UpstreamError as error:
                inflight.announce(None)
                try:
                    step, inflight.fallback = await self._router.advance(lead.ticket, error)
                except UpstreamError:
                    if not got:
                        raise
                    return got, None  # With no other source, the viewer gets the origin's words.
        if not step:
            assert stale
            return Delivery(stale, Served(Source.LOCAL)), None
        body, metadata, offset = step.content
        sent = body if self._number == MAIN or metadata.is_manifest else None
        taken_s = time.monotonic() - begun_s
        return step, Outcome(metadata, step.served.source, offset, body.size, sent, taken_s)

    async def _write(self, write: Write, content: Content) -> None:
        failure = None
        try:
            content = Content(content.body, write.metadata, content.offset)
            await self._reader.write(write.disk, write.path, write.name, content)
        except OSError as error:
            failure = OSError(*error.args)
        with suppress(HttpError):  # The main process has gone, and the next one deletes the file.
            await self._router.written(write.path, failure)

    async def _follow(self, inflight: InflightFetch, join: Join, ask: Ask) -> None:
        """Mirror another worker's fetch. If that has ended or its worker has died, ask again."""
        result: Delivery | Exception | None = _STOPPING
        try:
            try:
                is_remote = join.leader != self._number
                result = await self.sharing.mirror(inflight, *join) if is_remote else None
            finally:
                del self._fetches[join.ticket]
            if result is None:
                inflight.announce(None)
                await asyncio.sleep(_ASK_AGAIN_S)
                result = await self.response(ask)
        except HttpError as error:
            result = error.with_traceback(None)
        finally:
            inflight.end(result or _STOPPING)
