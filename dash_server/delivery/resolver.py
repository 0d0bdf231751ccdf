"""The delivery decision: where a cache gets a piece that a viewer, a peer or a fill asks for.

The store comes first, and a stale copy there is revalidated with the origin. Then come the sources
that `attempts` chooses, and last the origin. This runs in the main process, for all workers.
"""

import asyncio
import math
from collections.abc import Awaitable, Callable, Iterator
from functools import partial

from dash_server.delivery.attempts import Attempt, Attempts, Keep, is_origin
from dash_server.delivery.fetcher import usable
from dash_server.delivery.messages import (
    ANSWER_WITHIN_S,
    Advance,
    Ask,
    Held,
    Outcome,
    Role,
    Route,
    Steering,
    UpstreamError,
    Write,
    origin_is_late,
)
from dash_server.delivery.tickets import FetchKey, Purpose, Tickets
from dash_server.delivery.upstream import Upstream
from dash_server.holdings.directory import PeerDirectory
from dash_server.http.request import HttpError
from dash_server.plan.state import PlanState
from dash_server.storage.admission import Admission
from dash_server.storage.layout import NO_DISK
from dash_server.storage.objects import SLICE_BYTES, Delivery, Piece
from dash_server.storage.purge import Purger, Video
from dash_server.storage.store import Store
from dash_server.transcoding.pool import TranscodeError, TranscoderPool
from dash_server.transcoding.scheduler import Job, TranscodeScheduler
from telcocdn.formats.manifests.steering import pathway
from telcocdn.model.delivery import ORIGIN, pick_way, real_time_limit_s

_NO_ATTEMPTS: Iterator[Attempt] = iter(())
_FROM_OUTSIDE = Role.VIEWER, Role.SIBLING, Role.RELAY, Role.HOME


class Resolver:
    """The `Router` of a cache. `fetch` gets a piece in the main process itself."""

    def __init__(
        self,
        plans: PlanState,
        store: Store,
        admission: Admission,
        purger: Purger,
        upstream: Upstream,
        directory: PeerDirectory,
        pool: TranscoderPool,
        peer_lines: str,
        fetch: Callable[[Ask], Awaitable[Delivery]],
    ) -> None:
        self._plans, self._store, self._admission, self._purger = plans, store, admission, purger
        self._directory, self._fetch = directory, fetch
        self._attempts = Attempts(
            plans, admission, upstream, directory, peer_lines, self._transcode
        )
        self.tickets = Tickets(upstream, admission, store, plans)
        self.scheduler = TranscodeScheduler(pool, self._transcoding_input, self._master_at_hand)

    async def route(self, worker: int, ask: Ask) -> Route:
        key, role, plans = ask.key, ask.role, self._plans
        if role is Role.ORIGIN:
            uncached = FetchKey(Piece(key), Purpose.UNCACHED)
            return self.tickets.join(worker, uncached, _NO_ATTEMPTS, Keep.NEVER)
        if role is Role.TRANSCODE:
            job = Attempt(partial(self._transcode, key, ask.source), Keep.NEVER)
            making = FetchKey(Piece(key), Purpose.TRANSCODE_FOR_PEER)
            return self.tickets.join(worker, making, iter([job]), None)
        piece = ask.piece or self.piece(key, ask.asked)
        if key in plans.current.resident and role in _FROM_OUTSIDE and not ask.piece:
            return await self._resident(ask._replace(piece=piece))
        # A hit is counted with its batch. A miss cannot wait, as it decides what is kept.
        if ask.counts and plans.priced:
            plans.priced.count({piece.name: 1})
        if not (ask.stale or ask.skips_store) and (held := await self._held(piece, role)):
            return held
        if role is Role.PEER or (role is Role.HOME and not plans.pins(key)):
            raise HttpError(504, "not held here")
        is_personal = ask.asking.no_store or (
            role in _FROM_OUTSIDE and self.tickets.is_personal(key)
        )
        if ask.is_alone or is_personal:
            return self.tickets.alone(worker, piece, ask.stale)
        at_last: Keep | None = Keep.ALWAYS
        if ask.stale:
            hops = len(self._attempts.above(key, ask.hops if role is Role.RELAY else None))
            fetch_key = FetchKey(piece, Purpose.REVALIDATE, hops)
            attempts = self._attempts.for_channel(piece, hops)
        else:
            fetch_key, attempts, at_last = self._sources(ask, piece)
        if ask.is_variant or self._purger.is_quarantined(key):
            attempts, at_last = _NO_ATTEMPTS, at_last or Keep.IF_PLANNED
        return self.tickets.join(worker, fetch_key, attempts, at_last, ask.stale)

    async def advance(self, ticket: int, failure: UpstreamError | None) -> Advance:
        return await self.tickets.advance(ticket, failure)

    async def finish(self, ticket: int, outcome: Outcome | None) -> Write | None:
        return await self.tickets.finish(ticket, outcome)

    async def written(self, path: str, error: OSError | None) -> None:
        self.tickets.written(path, error)

    async def cannot_read(self, name: str, disk: int, error: Exception) -> None:
        self._store.cannot_read(name, disk, error)

    async def changed(self, key: str, size: int) -> None:
        self._admission.invalidate(key, size)

    async def invalidate(self, key: str) -> None:
        self.tickets.disown(key.__eq__)
        await self._admission.invalidate_now(key)

    async def steering(self, key: str) -> Steering:
        if not (steering := self._plans.plan.steering) or not self._plans.is_steered(key):
            return (), ""
        return tuple((pathway(name), url) for name, url in steering.caches.items()), steering.url

    def piece(self, key: str, asked: tuple[int, int | None] | None) -> Piece:
        """Return the piece that holds the start of a range."""
        index, (first, last) = self._plans.current, asked or (0, None)
        if found := index.find(key):
            sliced = found[0].track.in_files
        else:
            if index.is_kept_everywhere(key):
                return Piece(key)
            sliced = (first, last) != (0, None) or f"{key}#0" in self._store
        if not sliced and first < SLICE_BYTES:
            return Piece(key)
        whole = Piece.slice_at(key, max(first, 0))
        if whole.span and first >= 0 and not self._would_keep(whole):
            # The rest of the slice would come in vain.
            end = whole.span[1]
            return Piece(key, (first, end if last is None else min(last, end)))
        return whole

    async def purge(self, video: Video) -> int:
        """Drop a video's objects, and see to it that no fetch under way stores one."""
        self.tickets.disown(video.matches)
        self.scheduler.forget()
        return await self._purger.purge(video)

    def holders(self, piece: Piece) -> list[str]:
        return self._attempts.holders(piece)

    def _would_keep(self, piece: Piece) -> bool:
        if (ways := self._plans.ways(piece)) and not is_origin(ways[0]):
            return False
        return not self._attempts.siblings(piece) and self._admission.would_admit_slice(piece)

    async def _held(self, piece: Piece, role: Role) -> Route | None:
        """Find what covers a piece, fresh or not."""
        if content := self._plans.resident(piece.key):
            return content
        for name in (piece.key, piece.name) if piece.span else (piece.key,):
            if (disk := await self._store.locate(name)) != NO_DISK:
                if role is Role.VIEWER:
                    self._store.areas.refresh(self._store.slot(name), 0)
                return Held(name, disk)
        return None

    async def _resident(self, ask: Ask) -> Delivery:
        """Get a manifest or an init segment, which the main process keeps."""
        try:
            async with asyncio.timeout(ANSWER_WITHIN_S if ask.role is Role.VIEWER else None):
                return await self._fetch(ask)
        except TimeoutError:
            raise origin_is_late() from None

    def _sources(self, ask: Ask, piece: Piece) -> tuple[FetchKey, Iterator[Attempt], Keep | None]:
        """Return a miss's key, its sources, and how to keep the origin's answer if that follows."""
        plans, role, attempts = self._plans, ask.role, self._attempts
        if role is Role.RELAY and plans.channel(piece.key):
            hops = len(attempts.above(piece.key, ask.hops))
            sources = attempts.for_channel(piece, hops)
            return FetchKey(piece, Purpose.VIEWER, hops), sources, Keep.ALWAYS
        if role is Role.RELAY:
            # A fetch waits only for others with fewer hops left, so none can wait in a circle.
            if ask.no_store and not plans.is_pushed(piece):
                purpose = Purpose.PASS_THROUGH
            else:
                purpose = Purpose.RELAY if plans.ways(piece) else Purpose.VIEWER
            sources = attempts.for_relay(piece, ask.hops, no_store=ask.no_store)
            return FetchKey(piece, purpose, ask.hops), sources, Keep.ALWAYS
        if role is Role.HOME or role is Role.FILL:
            # The old plan's ways may transcode, and so are not taken for a copy of the next.
            piece = Piece.slice_at(piece.key, piece.span[0]) if piece.span else piece
            if lead := ask.source:
                return (
                    FetchKey(piece, Purpose.FILL_FROM_LEAD),
                    attempts.from_lead(lead, piece),
                    None,
                )
            if not plans.current.is_stored(piece.key):
                cooperative = plans.upcoming and plans.upcoming.plan.cooperative
                sources = attempts.from_holders(piece) if cooperative else _NO_ATTEMPTS
                return FetchKey(piece, Purpose.FILL), sources, Keep.ALWAYS
        elif role is Role.INPUT or role is Role.INPUT_AHEAD:
            if ask.source == ORIGIN:
                return FetchKey(piece, Purpose.MASTER), _NO_ATTEMPTS, Keep.IF_PLANNED
            ahead = role is Role.INPUT_AHEAD
            key = FetchKey(piece, Purpose.MASTER_AHEAD if ahead else Purpose.MASTER, 0, ask.source)
            return key, attempts.for_input(ask.source, piece, ahead=ahead), None
        elif role is Role.VIEWER and (siblings := attempts.siblings(piece)):
            sources = attempts.through_siblings(piece, siblings)
            return FetchKey(piece, Purpose.THROUGH_SIBLING), sources, Keep.ALWAYS
        # The way may lead through a home, or through a site with cheaper storage.
        hops = len(plans.plan.parents) + bool(plans.priced or not plans.is_home(piece.name))
        if plans.channels.all and plans.channel(piece.key):
            hops = len(attempts.above(piece.key))
        return FetchKey(piece, Purpose.VIEWER, hops), attempts.for_viewer(piece), Keep.ALWAYS

    async def _transcode(self, key: str, source: str, limit_s: float = math.inf) -> Delivery:
        plan, found = self._plans.plan, self._plans.current.find(key)
        planned, position = found or (None, 0)
        if not planned or not planned.master or planned.any_cpu_s is None:
            raise TranscodeError("the plan does not have this site transcode it")
        job = Job(planned.track, planned.master, position, planned.any_cpu_s, source)
        limit_s = min(limit_s, plan.max_transcode_latency_s)
        if planned.cpu_s is None and plan.prices:
            limit_s = real_time_limit_s(limit_s, planned.track.length_s / len(planned.track))
        got = await self.scheduler.make(job, limit_s)
        if planned.cpu_s is None:
            return got
        # Without ways of its own, the site transcodes for peers, whose turns it does not know.
        ways, position = planned.ways, position + 1
        turn = ways and ways[pick_way([way.share for way in ways], position)]
        is_ours = position < len(planned.track) and self._plans.current.owns(planned, position)
        if is_ours and (not turn or turn.transcode_at == plan.site):
            following = job._replace(position=position, source=turn.source if turn else source)
            self.scheduler.prepare(following, plan.max_transcode_latency_s)
        return got

    async def _transcoding_input(self, key: str, source: str | None, ahead: bool) -> Delivery:
        """Get a master's segment from its source, or else an init segment."""
        if source is None or source == self._plans.plan.site or self._plans.current.is_stored(key):
            ask = Ask(key, Role.SIBLING, piece=Piece(key))
        else:
            role = Role.INPUT_AHEAD if ahead else Role.INPUT
            ask = Ask(key, role, source=source, piece=Piece(key))
        return await usable(await self._fetch(ask))

    def _master_at_hand(self, key: str, source: str) -> bool:
        """Say whether a master's segment may be inside the network, to transcode ahead."""
        if key in self._store or self._plans.current.is_stored(key):
            return key in self._store
        return source != ORIGIN and not self._directory.lacks(source, key)
