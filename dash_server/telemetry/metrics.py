"""A cache's Prometheus metrics."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from telcocdn.model.delivery import SOURCES

if TYPE_CHECKING:
    from dash_server.cache import Cache


def _family(
    name: str, meaning: str, values: float | Mapping[str, float], label: str = ""
) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"telcocdn_cache_{name}", meaning, labels=label.split())
    for key, value in values.items() if isinstance(values, Mapping) else [("", values)]:
        family.add_metric([key] if label else [], value)
    return family


class _Collector(Collector):
    def __init__(self, cache: "Cache") -> None:
        self._cache = cache

    def collect(self) -> Iterator[Metric]:
        totals, store, upstream = self._cache.totals, self._cache.store, self._cache.upstream
        scheduler, pool = self._cache.resolver.scheduler, self._cache.pool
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
        yield _family("capacity_bytes", "The size of the store", store.capacity_bytes)
        areas = {
            "pinned": store.areas.pinned_bytes,
            "lru": store.areas.lru_bytes,
            "lingering": store.areas.lingering_bytes,
        }
        yield _family("held_bytes", "What the store holds", areas, "area")
        tenants = self._cache.admission.bytes_by_tenant()
        held = {name: each["held_bytes"] for name, each in tenants.items()}
        yield _family("tenant_bytes", "What it holds for each tenant", held, "tenant")
        yield _family("failed_writes_total", "Pieces that the disk refused", store.failed_writes)
        yield _family("damaged_files_total", "Stored files found damaged", store.damaged_files)
        yield _family("transcodes_total", "Transcoding jobs", pool.outcomes, "outcome")
        yield _family("transcode_cpu_seconds_total", "Their processor time", pool.used_core_s)
        ahead = {"made": scheduler.prepared_count, "used": scheduler.prepared_and_used}
        yield _family("prepared_total", "Segments transcoded ahead", ahead, "state")


def metrics_page(cache: "Cache") -> tuple[str, bytes]:
    registry = CollectorRegistry()
    registry.register(_Collector(cache))
    ProcessCollector(registry=registry)
    return CONTENT_TYPE_LATEST, generate_latest(registry)
