"""Cacheability analysis: how much of a log a cache could have served (Erman et al., 5.2)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from telcocdn.errors import InputError
from telcocdn.formats.logs.cacheable import FORBIDDEN, RELOAD, UNSTORABLE, RequestLog, source_key
from telcocdn.jit import compiled
from telcocdn.model.arrays import Floats, Ints, Records
from telcocdn.model.traffic import Reuse
from telcocdn.simulation.areas import Areas, find, insert, refresh, remove, reserve

POLICIES = "ignoring directives", "honouring no-cache", "honouring TTLs"
UNLIMITED = 2**62

_NO_CACHE, _TTL = 1, 2


class _Caches(NamedTuple):
    """A simulated cache per policy and size. Object arrays are indexed by object and cache."""

    lru: Areas
    policy: Ints
    expires_s: Floats
    hits: Ints
    hit_bytes: Ints
    source: Ints
    """By object."""
    by_source: Ints
    """The bytes asked for, and those that the last cache served."""
    slack_bytes: int


class Cacheability:
    """The hit ratios from replaying a log through LRU caches of several policies and sizes.

    The arrays are indexed by policy and size. The last size is unlimited.
    """

    def __init__(self, log: RequestLog, sizes_bytes: Sequence[float]) -> None:
        self.sizes_bytes = [*sorted({int(size) for size in sizes_bytes}), UNLIMITED]
        shape, objects = (len(POLICIES), len(self.sizes_bytes)), len(log.source_of)
        count, source = shape[0] * shape[1], np.array(log.source_of)
        caches = _Caches(
            Areas.empty(count, objects, page_bits=0),
            np.repeat(np.arange(shape[0]), shape[1]),
            np.zeros((objects, count)),
            np.zeros(count, np.int64),
            np.zeros(count, np.int64),
            source,
            np.zeros((len(log.sources), 2), np.int64),
            log.log.slack_bytes,
        )
        caches.lru.capacity[:] = self.sizes_bytes * shape[0]
        self.requests, self.history = 0, list[tuple[int, Floats]]()
        """The unlimited caches' byte hit ratios after so many requests."""
        first_s = last_s = np.nan
        for batch in log.in_order():
            reserve(caches.lru, len(batch) * count)
            _replay(caches, batch)
            self.requests += len(batch)
            self.asked_bytes = int(caches.by_source[:, 0].sum())
            self.byte_ratio = caches.hit_bytes.reshape(shape) / max(self.asked_bytes, 1)
            self.history.append((self.requests, self.byte_ratio[:, -1]))
            first_s, last_s = np.fmin(first_s, batch["time_s"][0]), batch["time_s"][-1]
        self.request_ratio = caches.hits.reshape(shape) / self.requests
        self.held_bytes = caches.lru.used.reshape(shape)
        self._length_s, self._sources = float(last_s - first_s), log.sources
        held = caches.lru.pages["size"][caches.lru.directory[:, -1]]
        self._by_source = np.column_stack([caches.by_source, np.bincount(source, held)])
        self._overall = self._by_source.sum(axis=0)
        self.unknown_sources: dict[str, None] = {}
        """The sources that `reuse` did not find, if the log names any sources."""

    def reuse(self, source: str) -> Reuse:
        """Return a source's cacheability in an unlimited cache that honours TTLs.

        A source that is not in the log gets the figures of the whole log.
        """
        if not self._length_s or not self.asked_bytes:
            raise InputError("the log spans no time or has no bytes, so it shows no rate")
        number, (asked, hit, held) = self._sources.get(source_key(source)), self._overall
        if number is not None and self._by_source[number, 0]:
            asked, hit, held = self._by_source[number]
        elif any(self._sources):
            self.unknown_sources[source] = None
        return Reuse(float(1 - hit / asked), float(held / (8 * asked / self._length_s)))


@compiled
def _replay(caches: _Caches, requests: Records) -> None:
    lru = caches.lru
    for request in requests:
        key, size, totals = (
            request.object,
            request.size,
            caches.by_source[caches.source[request.object]],
        )
        totals[0] += size
        for cache in range(len(caches.policy) if request.kind != UNSTORABLE else 0):
            policy, entry = caches.policy[cache], find(lru, cache, key)
            # Another size means that the object has changed.
            usable = entry != 0 and abs(lru.pages[entry]["size"] - size) <= caches.slack_bytes
            usable &= policy < _NO_CACHE or request.kind not in (RELOAD, FORBIDDEN)
            usable &= policy < _TTL or request.time_s < caches.expires_s[key, cache]
            if usable:
                refresh(lru, cache, key, 1.0)
                caches.hits[cache] += 1
                caches.hit_bytes[cache] += size
                totals[1] += size * (cache == len(caches.policy) - 1)
                continue
            remove(lru, cache, key)
            if policy < _NO_CACHE or request.kind != FORBIDDEN:
                insert(lru, cache, key, size, 1.0)
                caches.expires_s[key, cache] = request.time_s + request.ttl_s
