"""The fetches under way in all workers, as the main process guides each from source to source."""

import asyncio
import errno
import logging
import math
import time
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator
from enum import Enum, auto
from itertools import count
from typing import NamedTuple

from dash_server.delivery.attempts import Attempt, Job, Keep
from dash_server.delivery.messages import Advance, Join, Lead, Outcome, Step, UpstreamError, Write
from dash_server.delivery.upstream import Upstream
from dash_server.plan.state import PlanState
from dash_server.storage.admission import Admission
from dash_server.storage.freshness import directives_of, may_serve_stale
from dash_server.storage.objects import Metadata, Piece
from dash_server.storage.store import Store, Writing
from dash_server.transcoding.pool import TranscodeError
from telcocdn.formats.http.origin_reasons import OriginReason
from telcocdn.model.delivery import ORIGIN, Source

_NEWS_FIRST_S = 0.002
"""A keeper announces its copy before it answers, lest the asker take its own for the first."""
_PERSONAL_S, _MOST_PERSONAL = 10.0, 10_000

log = logging.getLogger(__name__)


class Purpose(Enum):
    """Why a piece is fetched. Purposes differ in their sources, and so share no fetch."""

    VIEWER = auto()
    THROUGH_SIBLING = auto()
    RELAY = auto()
    """For a child, where this site's own viewers would take the plan's ways."""
    PASS_THROUGH = auto()
    """For a child's pushed copy, which this site must not store."""
    FILL = auto()
    FILL_FROM_LEAD = auto()
    MASTER = auto()
    """As the input of a transcoder."""
    MASTER_AHEAD = auto()
    """The same, for a segment that no viewer has asked for yet."""
    TRANSCODE_FOR_PEER = auto()
    REVALIDATE = auto()
    UNCACHED = auto()
    ALONE = auto()


_FOR_A_PLAN = Purpose.FILL, Purpose.FILL_FROM_LEAD, Purpose.UNCACHED


class FetchKey(NamedTuple):
    """What two requests must have in common to share one fetch."""

    piece: Piece
    purpose: Purpose
    hops: int = 0
    """Through how many more parents the request may pass."""
    peer: str | None = None
    """The site that must send it, if only one may."""
    number: int = 0
    """Set for a fetch that no other request may join."""


class _Ticket:
    """One fetch: who leads it, and how far it has come through its sources."""

    fallback = purged = has_retried = False
    keep = Keep.NEVER
    step: Step | None = None
    job: Job | None = None
    backups: tuple[str, ...] = ()

    def __init__(
        self,
        number: int,
        key: FetchKey,
        worker: int,
        attempts: Iterator[Attempt],
        at_last: Keep | None,
        stale: Metadata | None,
    ) -> None:
        self.number, self.key, self.worker = number, key, worker
        self.attempts, self.at_last, self.stale = attempts, at_last, stale


class Tickets:
    """The table that collapses requests, and that offers what they bring to the store."""

    def __init__(
        self,
        upstream: Upstream,
        admission: Admission,
        store: Store,
        plans: PlanState,
    ) -> None:
        self._upstream, self._admission, self._store = upstream, admission, store
        self._plans, self._numbers = plans, count(1)
        self._by_key: dict[FetchKey, _Ticket] = {}
        self._tickets: dict[int, _Ticket] = {}
        self._writes: dict[str, tuple[Writing, int]] = {}
        self.origin_bytes: Counter[str] = Counter()
        """By the reason for fetching them."""
        self._personal: OrderedDict[str, float] = OrderedDict()
        """The objects that the origin has lately refused to share, and until when that counts."""

    def is_personal(self, key: str) -> bool:
        """Say whether to ask the origin at once. Any other fetch would likely be in vain."""
        return key in self._personal and time.monotonic() < self._personal[key]

    def alone(self, worker: int, piece: Piece, stale: Metadata | None) -> Lead | Join:
        """Start a fetch from the origin for one request."""
        key = FetchKey(piece, Purpose.ALONE, number=next(self._numbers))
        return self.join(worker, key, iter(()), stale=stale)

    def join(
        self,
        worker: int,
        key: FetchKey,
        attempts: Iterator[Attempt],
        at_last: Keep | None = Keep.ALWAYS,
        stale: Metadata | None = None,
    ) -> Lead | Join:
        """Share the fetch that has this key, or start one.

        Unless `at_last` is None, the origin follows the attempts, and what it sends is kept so.
        """
        if shared := self._by_key.get(key):
            return Join(shared.number, shared.worker)
        ticket = _Ticket(next(self._numbers), key, worker, attempts, at_last, stale)
        self._choose(ticket)
        self._by_key[key] = self._tickets[ticket.number] = ticket
        is_for_plan, may_keep = key.purpose in _FOR_A_PLAN, ticket.keep is Keep.ALWAYS
        planned_s = math.inf if is_for_plan else self._plans.lifetime_s(key.piece.key)
        return Lead(ticket.number, key.piece, ticket.step, ticket.fallback, may_keep, planned_s)

    async def advance(self, number: int, failure: UpstreamError | None) -> Advance:
        """Return the next source, after the failure of the last. A transcode is done here."""
        ticket = self._tickets[number]
        try:
            if failure and ticket.step:
                self._fall_back(ticket, ticket.step, failure)
            while ticket.job:
                try:
                    return await ticket.job(), ticket.fallback
                except (UpstreamError, TranscodeError) as error:
                    log.debug("falling back for %s: %s", ticket.key.piece.name, error)
                    failure = (
                        error if isinstance(error, UpstreamError) else UpstreamError(503, error)
                    )
                    self._choose(ticket, has_failed=True)
            if not (ticket.step or self._serves_stale(ticket, failure)):
                raise failure or UpstreamError(502, "no source is available")
        except BaseException:
            self._close(ticket)
            raise
        return ticket.step, ticket.fallback

    async def finish(self, number: int, outcome: Outcome | None) -> Write | None:
        """End a fetch, and say where to write what it brought if that is to be stored."""
        if not (ticket := self._tickets.get(number)):
            return None
        try:
            if not outcome:
                return None
            if ticket.step:
                self._upstream.succeeded(ticket.step, outcome)
                if ticket.step.origins and outcome.source is not Source.LOCAL:
                    self.origin_bytes[self._reason(ticket)] += outcome.length
            key, metadata = ticket.key.piece.key, outcome.metadata
            if self._personal or not metadata.is_shared:
                self._note_personal(key, metadata)
            if ticket.stale and ticket.stale.status != metadata.status:
                self._admission.invalidate(key, ticket.stale.size)
            if not self._keeps(ticket, outcome):
                return None
            await self._admission.compare_slices(key, outcome)
            if ticket.purged or number not in self._tickets:
                return None
            if not (admitted := self._admission.admit(key, outcome)):
                return None
        finally:
            self._close(ticket)
        writing, metadata = admitted
        self._writes[writing.aside] = writing, ticket.worker
        if self._plans.priced and ticket.key[1:3] == (Purpose.VIEWER, 0):
            await asyncio.sleep(_NEWS_FIRST_S)
        return Write(writing.name, writing.disk, writing.aside, metadata)

    def written(self, path: str, error: OSError | None) -> None:
        if found := self._writes.pop(path, None):
            self._store.commit(found[0], error)

    def disown(self, matches: Callable[[str], bool]) -> None:
        """Mark the fetches of matching objects as purged, and let no further request join them."""
        for key in [each for each in self._by_key if matches(each.piece.key)]:
            self._by_key.pop(key).purged = True

    def forget_worker(self, worker: int) -> None:
        """End the fetches and the writes of a worker that has died."""
        for ticket in [each for each in self._tickets.values() if each.worker == worker]:
            self._close(ticket)
        for path in [path for path, (_, writer) in self._writes.items() if writer == worker]:
            self.written(path, OSError(errno.ECANCELED, "its worker has ended"))

    def _choose(self, ticket: _Ticket, *, has_failed: bool = False) -> None:
        ticket.step = ticket.job = None
        ticket.fallback |= has_failed
        for source, keep in ticket.attempts:
            if source:
                ticket.keep = keep
                if isinstance(source, Step):
                    ticket.step = source
                else:
                    ticket.job = source
                return
            ticket.fallback = True
        if ticket.at_last:
            urls = self._upstream.origins(key := ticket.key.piece.key)
            ticket.keep, ticket.backups = ticket.at_last, urls[1:]
            ticket.step = self._upstream.to_origin(key, urls, has_backup=bool(ticket.backups))

    def _reason(self, ticket: _Ticket) -> OriginReason:
        (piece, purpose, *_), plans = ticket.key, self._plans
        if purpose in _FOR_A_PLAN or (plans.is_pushed(piece) and not ticket.stale):
            return OriginReason.FILL
        if plans.channels.all and plans.channel(piece.key):
            return OriginReason.LIVE
        if ticket.stale or purpose is Purpose.ALONE:
            return OriginReason.UNCACHEABLE
        if purpose is Purpose.MASTER:
            return OriginReason.MASTER
        if ticket.fallback:
            return OriginReason.FALLBACK
        found = plans.current.find(piece.key)
        return OriginReason.PLANNED if found and found[0].ways else OriginReason.UNHELD

    def _note_personal(self, key: str, metadata: Metadata) -> None:
        self._personal.pop(key, None)
        if directives_of(metadata.headers).has("no-store", "private", "no-cache"):
            if metadata.status < 400:
                self._personal[key] = time.monotonic() + _PERSONAL_S
            if len(self._personal) > _MOST_PERSONAL:
                self._personal.popitem(last=False)

    def _fall_back(self, ticket: _Ticket, step: Step, failure: UpstreamError) -> None:
        ticket.step = None
        if step.origins:
            self._fall_back_from_origin(ticket, step, failure)
            return
        if failure.is_personal:
            ticket.attempts = iter(())
            self._choose(ticket)
            return
        self._upstream.failed(step, failure)
        # A sibling that has answered has tried all sources.
        if failure.cause or not step.is_sibling:
            log.debug("falling back for %s: %s", ticket.key.piece.name, failure)
            self._choose(ticket, has_failed=True)

    def _fall_back_from_origin(self, ticket: _Ticket, step: Step, failure: UpstreamError) -> None:
        upstream, key = self._upstream, ticket.key.piece.key
        # The origin gets a second chance at a broken connection. A time-out has taken too long.
        if failure.cause and failure.status != 504 and not ticket.has_retried:
            upstream.failures[ORIGIN] += 1
            ticket.step = upstream.to_origin(key, step.origins, has_backup=bool(ticket.backups))
            ticket.has_retried = True
            return
        upstream.failed(step, failure)
        if ticket.backups and (failure.status >= 500 or failure.status == 429):
            ticket.step = upstream.to_origin(key, (*ticket.backups, step.url), has_backup=False)
            ticket.backups, ticket.fallback = (), True

    def _serves_stale(self, ticket: _Ticket, failure: UpstreamError | None) -> bool:
        if not (ticket.stale and failure) or ticket.purged:
            return False
        if failure.status < 500 and failure.status != 429:
            self._admission.invalidate(ticket.key.piece.key, ticket.stale.size)
            return False
        return may_serve_stale(ticket.stale, time.time(), "stale-if-error")

    def _keeps(self, ticket: _Ticket, outcome: Outcome) -> bool:
        if ticket.keep is Keep.NEVER or ticket.key.purpose is Purpose.PASS_THROUGH:
            return False
        if ticket.stale:  # A copy that must be confirmed every time is not worth writing again.
            metadata = outcome.metadata
            is_same = outcome.source is Source.LOCAL and metadata.lifetime_s == 0
            return not (is_same and metadata.may_be_stored)
        plans, key = self._plans, ticket.key.piece.key
        return ticket.keep is Keep.ALWAYS or bool(plans.priced) or plans.pins(key)

    def _close(self, ticket: _Ticket) -> None:
        self._tickets.pop(ticket.number, None)
        if self._by_key.get(ticket.key) is ticket:
            del self._by_key[ticket.key]
