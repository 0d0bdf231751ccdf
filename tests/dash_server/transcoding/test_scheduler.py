"""The transcode scheduler, over a pool whose jobs end when the test says so."""

import asyncio
import time
from contextlib import contextmanager

from dash_server.storage.objects import Body, Content, Delivery, Metadata
from dash_server.transcoding.scheduler import Job, TranscodeScheduler
from telcocdn.formats.http.cache_status import Served
from telcocdn.formats.manifests.dash.mpd import read_manifest
from telcocdn.model.delivery import Source


class HeldPool:
    """Two workers, whose output is the name of the master's segment."""

    def __init__(self):
        self.busy, self.begun, self.may_end = 0, asyncio.Queue(), asyncio.Event()

    def is_idle(self):
        return self.busy < 2

    @contextmanager
    def admitted(self, cpu_s, limit_s):
        self.busy += 1
        try:
            yield
        finally:
            self.busy -= 1

    async def run(self, work, cpu_s, limit_s):
        self.begun.put_nowait(work[1])
        await self.may_end.wait()
        return work[1]


async def fetch(key, source, ahead):
    metadata = Metadata(len(key), {}, time.time(), 60, True)
    return Delivery(Content(Body(key.encode()), metadata), Served(Source.LOCAL))


def run(packaged, steps):
    """Queue three segments ahead, and take the steps once the first two have begun."""
    path = "/film/manifest.mpd"
    master, low = read_manifest((packaged / path[1:]).read_bytes(), path)
    jobs = [Job(low, master, position, 0.1, "a") for position in range(3)]

    async def main():
        pool = HeldPool()
        scheduler = TranscodeScheduler(pool, fetch, lambda key, source: True)
        for job in jobs:
            scheduler.prepare(job, 5)
        async with asyncio.timeout(30):
            begun = [await pool.begun.get(), await pool.begun.get()]
            assert (begun, pool.busy) == ([b"/film/0/1.m4s", b"/film/0/2.m4s"], 2)
            await steps(scheduler, pool, jobs)
        await scheduler.close()
        assert pool.busy == 0

    asyncio.run(main())


def test_every_idle_worker_makes_a_segment_ahead_and_viewers_take_them_over(packaged):
    async def steps(scheduler, pool, jobs):
        taken_over = asyncio.create_task(scheduler.make(jobs[0], 5))
        await asyncio.sleep(0)
        pool.may_end.set()
        made = [await taken_over, await scheduler.make(jobs[1], 5)]
        assert [bytes(got.content.body) for got in made] == [b"/film/0/1.m4s", b"/film/0/2.m4s"]
        assert scheduler.prepared_and_used == 2

    run(packaged, steps)


def test_a_purge_drops_what_is_being_made_ahead(packaged):
    async def steps(scheduler, pool, jobs):
        scheduler.forget()
        pool.may_end.set()
        while scheduler.prepared_count < 2:
            await asyncio.sleep(0)
        await scheduler.make(jobs[0], 5)
        assert (scheduler.prepared_and_used, pool.begun.qsize()) == (0, 1)

    run(packaged, steps)


def test_closing_ends_work_that_a_purge_has_disowned(packaged):
    async def steps(scheduler, pool, jobs):
        scheduler.forget()

    run(packaged, steps)
