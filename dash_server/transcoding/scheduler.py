"""The transcode scheduler: segments for viewers, and the next ones ahead while cores are idle."""

import asyncio
import logging
import time
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from dash_server.delivery.messages import UpstreamError
from dash_server.plan.index import init_key
from dash_server.storage.objects import Body, Content, Delivery
from dash_server.transcoding.mp4 import MediaError
from dash_server.transcoding.pool import TranscodeError, TranscoderPool
from dash_server.transcoding.records import Record, Records
from dash_server.transcoding.rung import Declared, ExampleNeededError, read_example
from telcocdn.formats.http.cache_status import Served
from telcocdn.formats.manifests.track_finder import origin_key
from telcocdn.formats.manifests.tracks import Track
from telcocdn.model.delivery import AHEAD_KEPT_S, AHEAD_QUEUED, ORIGIN, Source

_MAX_PREPARED_BYTES = 64 * 10**6
_POLL_AGAIN_S = 0.02

log = logging.getLogger(__name__)


class Job(NamedTuple):
    """One segment to transcode."""

    track: Track
    master: Track
    position: int
    cpu_s: float
    source: str
    """Where the master comes from."""

    @property
    def url(self) -> str:
        return self.track.url(self.position)


class TranscodeScheduler:
    """The source of transcoded segments, made on request or ahead of it.

    `fetch` gets a segment from a source, or an init segment, and is told if the work is ahead of
    any request. `at_hand` says whether a master's segment may be inside the network.
    """

    def __init__(
        self,
        pool: TranscoderPool,
        fetch: Callable[[str, str | None, bool], Awaitable[Delivery]],
        at_hand: Callable[[str, str], bool],
    ) -> None:
        self._pool = pool
        self.prepared_count = self.prepared_and_used = 0
        self._fetch, self._at_hand = fetch, at_hand
        self._queued: OrderedDict[str, tuple[Job, float, float]] = OrderedDict()
        self._preparing: dict[str, asyncio.Task[Delivery]] = {}
        self._working: set[asyncio.Task[Delivery]] = set()
        self._prepared: OrderedDict[str, tuple[Delivery, float]] = OrderedDict()
        self._prepared_bytes = 0
        self._prefetcher: asyncio.Task[None] | None = None
        self._records = Records()

    async def close(self) -> None:
        tasks = [*self._working, *filter(None, [self._prefetcher])]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def forget(self) -> None:
        for each in self._queued, self._preparing, self._prepared, self._records:
            each.clear()
        self._prepared_bytes = 0

    async def make(self, job: Job, limit_s: float) -> Delivery:
        started_s, url = time.monotonic(), job.url
        self._queued.pop(url, None)
        got = self._take(url)
        if task := self._preparing.pop(url, None):
            with suppress(UpstreamError):  # The home may lack the master, and must now fetch it.
                got = await task
        if not got:
            return await self._transcode(job, limit_s, ahead=False)
        self.prepared_and_used += 1
        return got._replace(served=got.served._replace(transcode_s=time.monotonic() - started_s))

    def prepare(self, job: Job, limit_s: float) -> None:
        """Make a segment if the processor falls idle before a viewer would want it."""
        if job.url not in self._prepared and job.url not in self._preparing:
            wanted_s = time.monotonic() + job.track.duration_s(job.position)
            self._queued[job.url] = job, limit_s, wanted_s
            while len(self._queued) > AHEAD_QUEUED:
                self._queued.popitem(last=False)
            if not self._prefetcher or self._prefetcher.done():
                self._prefetcher = asyncio.create_task(self._prefetch_queued())

    def _take(self, url: str) -> Delivery | None:
        if not (found := self._prepared.pop(url, None)):
            return None
        got, made_s = found
        self._prepared_bytes -= got.content.length
        recent = time.monotonic() < made_s + AHEAD_KEPT_S
        return got if recent and got.content.metadata.is_fresh(time.time()) else None

    async def _prefetch_queued(self) -> None:
        while self._queued:
            url, (job, limit_s, wanted_s) = next(iter(self._queued.items()))
            late = time.monotonic() > wanted_s
            if not (late or self._pool.is_idle()):
                await asyncio.sleep(_POLL_AGAIN_S)
                continue
            del self._queued[url]
            if not late and self._at_hand(_on_origin(job.master.url(job.position)), job.source):
                task = asyncio.create_task(self._transcode(job, limit_s, ahead=True))
                self._preparing[url] = task
                self._working.add(task)
                task.add_done_callback(partial(self._keep, url))
                await asyncio.sleep(0)  # It takes its place in the pool, which may stay idle.

    def _keep(self, url: str, task: asyncio.Task[Delivery]) -> None:
        self._working.discard(task)
        # A viewer may have taken it over, or a purge have dropped it.
        if is_wanted := self._preparing.get(url) is task:
            del self._preparing[url]
        with suppress(TranscodeError, UpstreamError, asyncio.CancelledError):
            got = task.result()
            self.prepared_count += 1
            if is_wanted:
                self._prepared[url] = got, time.monotonic()
                self._prepared_bytes += got.content.length
        while self._prepared_bytes > _MAX_PREPARED_BYTES:
            self._take(next(iter(self._prepared)))

    async def _transcode(self, job: Job, limit_s: float, *, ahead: bool) -> Delivery:
        rung = tuple((each.init, each.period, each.format) for each in (job.track, job.master))
        record = self._records.of(rung, time.monotonic())
        if record.refusal:
            raise TranscodeError(record.refusal)
        try:
            made = await self._from_master(job, record, limit_s, ahead)
        except MediaError as error:
            record.note_failure(error)
            what = "any segment like " * bool(record.refusal) + job.url.partition("?")[0]
            log.warning("cannot transcode %s: %s", what, error)
            raise TranscodeError(str(error)) from None
        record.failures = 0
        return made

    async def _from_master(self, job: Job, record: Record, limit_s: float, ahead: bool) -> Delivery:
        track, master = job.track, job.master
        with self._pool.admitted(job.cpu_s, limit_s):
            inits = [
                await self._fetch(_on_origin(init_key(each)), None, ahead)
                for each in (master, track)
            ]
            key = _on_origin(master.url(job.position))
            content, got = await self._fetch(key, job.source, ahead)
            if content.length != content.metadata.size:
                raise TranscodeError("the master's segment is too large")
            started_s = time.monotonic()
            master_init, init = (bytes(each.content.body) for each in inits)
            work = master_init, bytes(content.body), init, track.bitrate_bps
            declared = Declared.of(track, master, job.position)._replace(example=record.example)
            try:
                body = await self._pool.run((*work, declared), job.cpu_s, limit_s)
            except ExampleNeededError as error:
                if ahead:
                    raise TranscodeError(str(error)) from None
                own, _ = await self._fetch(_on_origin(job.url), ORIGIN, False)
                declared = declared._replace(example=read_example(*work[:3], bytes(own.body)))
                if not declared.is_last:  # That one may be too short to show the frame rate.
                    record.example = declared.example
                body = await self._pool.run((*work, declared), job.cpu_s, limit_s)
        if not content.metadata.is_storable or content.metadata.vary:
            raise TranscodeError("the origin does not give all viewers the same master")
        metadata = content.metadata.of_other_bytes(len(body), is_equivalent=False)
        metadata = metadata._replace(transcoded=True, own_lines="")
        served = Served(Source.TRANSCODED, got.forwarded, transcode_s=time.monotonic() - started_s)
        return Delivery(Content(Body(body), metadata), served)


def _on_origin(url: str | None) -> str:
    if not (key := url and origin_key(url)):
        raise TranscodeError("a part of it lies on another server than the origin")
    return key
