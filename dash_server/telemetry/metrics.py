"""A cache's Prometheus metrics."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

from prometheus_client.core import Metric

from dash_server.telemetry.exposition import exposition, family
from telcocdn.model.delivery import SOURCES

if TYPE_CHECKING:
    from dash_server.cache import Cache

_family = partial(family, "telcocdn_cache")


def _metrics(cache: "Cache") -> Iterator[Metric]:
    totals, store, upstream = cache.totals, cache.store, cache.upstream
    scheduler, pool = cache.resolver.scheduler, cache.pool
    statuses = {str(status): count for status, count in totals.responses.items()}
    yield _family("responses_total", "Responses for content", statuses, "status")
    by_source = {source: totals.viewer_bytes[source] for source in SOURCES}
    yield _family("viewer_bytes_total", "Bytes sent to viewers", by_source, "source")
    yield _family("peer_bytes_total", "Bytes sent to peers", totals.peer_bytes)
    for name, meaning in {
        "fallbacks": "Responses whose first way failed",
        "collapsed": "Requests that shared another's fetch or transcode",
        "cmcd": "Requests with CMCD",
        "starved": "Requests whose CMCD reports an empty buffer",
    }.items():
        yield _family(f"{name}_total", meaning, totals.events[name])
    yield _family("upstream_requests_total", "Fetches", upstream.requests, "server")
    yield _family("upstream_failures_total", "Failed fetches", upstream.failures, "server")
    yield _family("upstream_bytes_total", "Bytes fetched", upstream.received_bytes, "server")
    yield _family("capacity_bytes", "The size of the store", store.areas.capacity_bytes)
    yield _family("objects", "The pieces that the store holds", len(store.slots))
    yield _family(
        "failed_disks", "The store's folders that are out of use", len(store.failed_disks)
    )
    areas = {
        "pinned": store.areas.pinned_bytes,
        "lru": store.areas.lru_bytes,
        "lingering": store.areas.lingering_bytes,
    }
    yield _family("held_bytes", "What the store holds", areas, "area")
    tenants = cache.admission.bytes_by_tenant()
    held = {name: each["held_bytes"] for name, each in tenants.items()}
    yield _family("tenant_bytes", "What it holds for each tenant", held, "tenant")
    yield _family("failed_writes_total", "Pieces that the disk refused", store.failed_writes)
    yield _family("damaged_files_total", "Stored files found damaged", store.damaged_files)
    yield _family("transcodes_total", "Transcoding jobs", pool.outcomes, "outcome")
    yield _family("transcode_cpu_seconds_total", "Their processor time", pool.used_core_s)
    ahead = {"made": scheduler.prepared_count, "used": scheduler.prepared_and_used}
    yield _family("prepared_total", "Segments transcoded ahead", ahead, "state")


def metrics_page(cache: "Cache") -> tuple[str, bytes]:
    return exposition(_metrics(cache))
