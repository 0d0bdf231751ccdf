"""Transcoding ahead: a site with idle cores makes the segment that a viewer will ask for next.

It models `dash_server.transcoding.scheduler`. Such jobs yield to all others, so a site's queue is
worked off only when a request next looks at that site.
"""

import math

from telcocdn.jit import lean
from telcocdn.model.delivery import AHEAD_KEPT_S, AHEAD_QUEUED
from telcocdn.simulation.accounts.histogram import record
from telcocdn.simulation.caches.transcoding import AHEAD_JOBS, REFUSED, Transcoders, first_free

_GONE = -1


@lean
def prepare(pool: Transcoders, site: int, key: int, cpu_s: float, from_s: float) -> None:
    state = pool.sites[site]
    job = pool.ahead[site, state.ahead_queued % AHEAD_JOBS]
    job.key, job.cpu_s, job.queued_s, job.ready_s = key, cpu_s, from_s, math.inf
    state.ahead_queued += 1
    state.ahead_passed = max(state.ahead_passed, state.ahead_queued - AHEAD_QUEUED)


@lean
def take_prepared(pool: Transcoders, site: int, key: int, now_s: float, segment_s: float) -> float:
    """Return the wait for a segment that the site has begun ahead, or else REFUSED."""
    _work_until(pool, site, now_s, segment_s)
    queued = pool.sites[site].ahead_queued
    for number in range(queued - 1, max(0, queued - AHEAD_JOBS) - 1, -1):
        job = pool.ahead[site, number % AHEAD_JOBS]
        if job.queued_s < now_s - AHEAD_KEPT_S:
            break
        if job.key == key:
            job.key = _GONE
            if job.ready_s < math.inf:
                wait_s: float = max(0.0, job.ready_s - now_s)
                record(pool.latencies, wait_s)
                return wait_s
    return REFUSED


@lean
def _work_until(pool: Transcoders, site: int, now_s: float, segment_s: float) -> None:
    """Start each job that finds the site idle within one segment's time."""
    state = pool.sites[site]
    while state.ahead_passed < state.ahead_queued:
        job = pool.ahead[site, state.ahead_passed % AHEAD_JOBS]
        if job.key != _GONE:
            start_s, wanted_s = max(job.queued_s, state.drained_s), job.queued_s + segment_s
            worker = first_free(pool, site, start_s)
            start_s = max(start_s, pool.free_at_s[site, worker])
            if min(start_s, wanted_s) > now_s:
                return
            if start_s <= wanted_s:
                job.ready_s = pool.free_at_s[site, worker] = start_s + job.cpu_s
                state.drained_s = start_s + job.cpu_s / pool.cores[site]
        state.ahead_passed += 1
