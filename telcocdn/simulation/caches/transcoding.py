"""Each site's transcoding queue, with the caches' rule for taking on work."""

from typing import NamedTuple

import numpy as np

from telcocdn.jit import lean
from telcocdn.model.arrays import Floats, Ints, Records
from telcocdn.model.delivery import admits_transcode, real_time_limit_s
from telcocdn.model.scenario import Scenario
from telcocdn.simulation.accounts.histogram import empty_histogram, record

MAX_WORKERS = 4096
REFUSED = -1.0
AHEAD_JOBS = 512

_admits = lean(admits_transcode)


class Transcoders(NamedTuple):
    """The transcoding workers and queues of all sites."""

    cores: Floats
    workers: Ints
    limit_s: float
    real_time_s: float
    """The limit for a transcode that a priced cache chooses."""
    free_at_s: Floats
    """By site and worker."""
    sites: Records
    latencies: Records
    ahead: Records
    """By site, a ring of the latest jobs that no viewer had asked for."""

    @classmethod
    def idle(cls, scenario: Scenario) -> "Transcoders":
        cores = np.array([site.cores for site in scenario.topology.sites], dtype=float)
        workers = np.ceil(np.minimum(cores, MAX_WORKERS)).astype(np.int64)
        fields = [
            ("drained_s", "f8"),  # when the work taken on is done, at the site's number of cores
            ("arrival_s", "f8"),  # of the last job
            ("viewer", "i8"),
            ("worker", "i8"),
            ("own_s", "f8"),  # the work that this viewer asked for at that moment
            ("ahead_queued", "i8"),  # how many such jobs there have been
            ("ahead_passed", "i8"),  # how many of them have been started or dropped
        ]
        sites = np.zeros(len(cores), fields)
        free_at_s = np.zeros((len(cores), max(1, workers.max())))
        limit_s = float(scenario.max_transcode_latency_s)
        real_time_s = real_time_limit_s(limit_s, scenario.catalog.segment_s)
        job = [("key", "i8"), ("cpu_s", "f8"), ("queued_s", "f8"), ("ready_s", "f8")]
        ahead = np.zeros((len(cores), AHEAD_JOBS), job)
        return cls(cores, workers, limit_s, real_time_s, free_at_s, sites, empty_histogram(), ahead)


@lean
def transcode(
    pool: Transcoders,
    site: int,
    viewer: int,
    asked: int,
    now_s: float,
    cpu_s: float,
    limit_s: float,
) -> float:
    """Queue a segment and return its latency, or REFUSED."""
    state, cores = pool.sites[site], pool.cores[site]
    # A new viewer's first requests carry one time but follow each other, so none waits for another.
    follows = asked > 0 and state.viewer == viewer and state.arrival_s == now_s
    own_s = state.own_s if follows else 0.0
    backlog_s = max(0.0, (state.drained_s - now_s) * cores - own_s)
    if not _admits(backlog_s, cpu_s, cores, limit_s):
        return REFUSED
    worker = state.worker if follows else first_free(pool, site, now_s)
    start_s = max(now_s, pool.free_at_s[site, worker])
    latency_s: float = cpu_s if follows else start_s - now_s + cpu_s
    if latency_s > limit_s:
        return REFUSED
    pool.free_at_s[site, worker] = start_s + cpu_s
    state.drained_s = max(state.drained_s, now_s) + cpu_s / cores
    state.arrival_s, state.viewer, state.worker, state.own_s = now_s, viewer, worker, own_s + cpu_s
    record(pool.latencies, latency_s)
    return latency_s


@lean
def first_free(pool: Transcoders, site: int, now_s: float) -> int:
    best = 0
    for worker in range(pool.workers[site]):
        if pool.free_at_s[site, worker] <= now_s:
            return worker
        if pool.free_at_s[site, worker] < pool.free_at_s[site, best]:
            best = worker
    return best
