"""The delivery decision: where a cache gets a piece that a viewer, a peer or a fill asks for.

The store comes first, and a stale copy there is revalidated with the origin. Then come the sources
that `attempts` chooses, and last the origin.
"""

import logging
import math
import time
from collections.abc import Iterable
from functools import partial

from dash_server.delivery.attempts import Attempt, Attempts, is_origin
from dash_server.delivery.hit_path import HIT
from dash_server.delivery.inflight import (
    FetchKey,
    InflightFetch,
    InflightFetches,
    Pending,
    Purpose,
    finished,
)
from dash_server.delivery.peer_directory import PeerDirectory
from dash_server.delivery.upstream import Upstream
from dash_server.delivery.upstream_response import UpstreamError
from dash_server.plan.state import PlanState
from dash_server.storage.admission import Admission
from dash_server.storage.objects import SLICE_BYTES, Content, Delivery, Piece
from dash_server.storage.purge import Matcher, Purger
from dash_server.storage.store import Store
from dash_server.transcoding.pool import TranscodeError, TranscoderPool
from dash_server.transcoding.scheduler import Job, TranscodeScheduler
from telcocdn.formats.http.cache_status import Served
from telcocdn.model.delivery import ORIGIN, Source, pick_way, real_time_limit_s

log = logging.getLogger(__name__)


class Resolver:
    """The part of a cache that gets pieces, from the store or from the first source that works."""

    def __init__(
        self,
        plans: PlanState,
        store: Store,
        admission: Admission,
        purger: Purger,
        upstream: Upstream,
        directory: PeerDirectory,
        pool: TranscoderPool,
        peer_headers: dict[str, str],
    ) -> None:
        self._plans, self._store, self._admission, self._purger = plans, store, admission, purger
        self._upstream, self._directory = upstream, directory
        self._attempts = Attempts(
            plans, admission, upstream, directory, peer_headers, self._transcode
        )
        self._fetches = InflightFetches()
        self.scheduler = TranscodeScheduler(pool, self._transcoding_input, self._master_at_hand)

    async def close(self) -> None:
        await self._fetches.close()
        await self.scheduler.close()

    def piece(self, key: str, asked: tuple[int, int | None] | None) -> Piece:
        """Return the piece that holds the start of a range."""
        index, (first, last) = self._plans.current, asked or (0, None)
        if found := index.find(key):
            sliced = found[0].track.in_files
        else:
            in_slices = Piece.slice_at(key, 0).name in self._store
            sliced = key not in index.resident and (in_slices or (first, last) != (0, None))
        if not sliced and first < SLICE_BYTES:
            return Piece(key)
        whole = Piece.slice_at(key, max(first, 0))
        if whole.span and first >= 0 and not self._would_keep(whole):
            # The rest of the slice would come in vain.
            end = whole.span[1]
            return Piece(key, (first, end if last is None else min(last, end)))
        return whole

    def _would_keep(self, piece: Piece) -> bool:
        if (ways := self._plans.ways(piece)) and not is_origin(ways[0]):
            return False
        return self._admission.would_admit_slice(piece)

    def fresh(self, piece: Piece) -> Delivery | None:
        content = self._admission.lookup(piece)
        is_fresh = content and content.metadata.is_fresh(time.time())
        return Delivery(content, HIT) if content and is_fresh else None

    def deliver(self, piece: Piece) -> Pending:
        """Get a piece for a viewer."""
        plans = self._plans
        # The way may lead through a home, or through a site with cheaper storage.
        hops = len(plans.plan.parents) + bool(plans.priced or not plans.is_home(piece.name))
        return self._get(FetchKey(piece, Purpose.VIEWER, hops), self._attempts.for_viewer(piece))

    def relay(self, piece: Piece, hops: int, *, no_store: bool) -> Pending:
        """Get a piece for a child or as its keeper, through at most that many more caches.

        A fetch waits only for others with fewer hops left, so none can wait in a circle.
        """
        if no_store and not self._plans.is_pushed(piece):
            purpose = Purpose.PASS_THROUGH
        else:
            purpose = Purpose.RELAY if self._plans.ways(piece) else Purpose.VIEWER
        attempts = self._attempts.for_relay(piece, hops, no_store=no_store)
        return self._get(FetchKey(piece, purpose, hops), attempts)

    def planned_copy(self, piece: Piece, lead: str | None = None) -> Pending:
        """Get what this site stores. The old plan's ways may transcode, and so are not taken."""
        piece = Piece.slice_at(piece.key, piece.span[0]) if piece.span else piece
        if lead:
            attempt = self._attempts.from_lead(lead, piece)
            return self._get(FetchKey(piece, Purpose.FILL_FROM_LEAD), [attempt])
        if self._plans.current.is_stored(piece.key):
            return self.deliver(piece)
        cooperative = self._plans.upcoming and self._plans.upcoming.plan.cooperative
        attempts = self._attempts.from_holders(piece) if cooperative else ()
        return self._get(FetchKey(piece, Purpose.FILL), attempts)

    def transcode_for_peer(self, key: str, master_source: str) -> Pending:
        async def transcode(inflight: InflightFetch) -> Delivery:
            return await self._transcode(key, master_source)

        return self._fetches.join(FetchKey(Piece(key), Purpose.TRANSCODE_FOR_PEER), transcode)

    def purge(self, matches: Matcher) -> int:
        """Drop the matching objects, and see to it that no fetch under way stores one."""
        self._fetches.disown(matches)
        self.scheduler.forget()
        return self._purger.purge(matches)

    def holders(self, piece: Piece) -> list[str]:
        return self._attempts.holders(piece)

    def _get(self, key: FetchKey, attempts: Iterable[Attempt]) -> Pending:
        piece = key.piece
        if not (held := self._admission.lookup(piece)):
            return self._fetches.join(key, partial(self._miss, key, attempts))
        if held.metadata.is_fresh(time.time()):
            return Delivery(held, HIT)
        whole = Piece(piece.key) if len(held.body) == held.metadata.size else None
        piece = whole or Piece.slice_at(piece.key, held.offset)
        revalidate = partial(self._revalidate, piece, held)
        return self._fetches.join(FetchKey(piece, Purpose.REVALIDATE), revalidate)

    async def _miss(
        self, key: FetchKey, attempts: Iterable[Attempt], inflight: InflightFetch
    ) -> Delivery:
        piece = key.piece
        for attempt in () if self._purger.is_quarantined(piece.key) else attempts:
            try:
                got, admit = await attempt.fetch(inflight), attempt.admit
                break
            except (UpstreamError, TranscodeError) as error:
                if key.purpose is Purpose.FILL_FROM_LEAD:
                    raise
                log.debug("falling back for %s: %s", piece.name, error)
                inflight.fallback = True
        else:
            got = await self._upstream.from_origin(piece, inflight)
            admit = key.purpose is not Purpose.MASTER
        wanted = admit or self._plans.priced or self._plans.pins(piece.key)
        if wanted and key.purpose is not Purpose.PASS_THROUGH and not inflight.purged:
            self._admission.admit(piece.key, got.content)
        return got

    async def _revalidate(self, piece: Piece, held: Content, inflight: InflightFetch) -> Delivery:
        inflight.stale = True
        try:
            got = await self._upstream.from_origin(piece, inflight, held)
        except UpstreamError as error:
            if error.status < 500 and error.status != 429:
                self._admission.invalidate(piece.key, held.metadata.size)
            elif held.metadata.may_be_served_stale and not inflight.purged:
                return Delivery(held, Served(Source.LOCAL))
            raise
        # A copy that must be confirmed every time is not worth writing again.
        metadata = got.content.metadata
        again = got.served.source is Source.LOCAL and metadata.lifetime_s == 0
        if not (inflight.purged or (again and metadata.may_be_stored)):
            self._admission.admit(piece.key, got.content)
        return got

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
        ways = planned.ways
        turn = ways and ways[pick_way([way.share for way in ways], position + 1)]
        if position + 1 < len(planned.track) and (not turn or turn.transcode_at == plan.site):
            following = job._replace(position=position + 1, source=turn.source if turn else source)
            self.scheduler.prepare(following, plan.max_transcode_latency_s)
        return got

    async def _transcoding_input(self, key: str, source: str | None, ahead: bool) -> Delivery:
        """Get a master's segment from its source, or else an init segment."""
        piece = Piece(key)
        if source is None or source == self._plans.plan.site or self._plans.current.is_stored(key):
            return await finished(self.deliver(piece))
        if source == ORIGIN or self._purger.is_quarantined(key):
            return await finished(self._get(FetchKey(piece, Purpose.MASTER), ()))
        # For work that nobody has asked for, a home must not fetch what it lacks.
        ask = self._upstream.from_peer if ahead else self._attempts.from_home
        fetch_key = FetchKey(piece, Purpose.MASTER_AHEAD if ahead else Purpose.MASTER, peer=source)

        async def fetch_and_offer(inflight: InflightFetch) -> Delivery:
            got = await ask(source, piece, inflight)
            if self._plans.priced and not inflight.purged:
                self._admission.admit(key, got.content)
            return got

        return self.fresh(piece) or await finished(self._fetches.join(fetch_key, fetch_and_offer))

    def _master_at_hand(self, key: str, source: str) -> bool:
        """Say whether a master's segment may be inside the network, to transcode ahead."""
        if key in self._store or self._plans.current.is_stored(key):
            return key in self._store
        return source != ORIGIN and not self._directory.lacks(source, key)
