"""The page of Prometheus metrics that the cache and the steering server both serve."""

from collections.abc import Iterable, Mapping

from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector


def family(
    prefix: str, name: str, meaning: str, values: float | Mapping[str, float], label: str = ""
) -> Metric:
    """Return a counter if the name ends in `_total`, and otherwise a gauge."""
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    made = kind(f"{prefix}_{name}", meaning, labels=label.split())
    for key, value in values.items() if isinstance(values, Mapping) else [("", values)]:
        made.add_metric([key] if label else [], value)
    return made


class _Given(Collector):
    def __init__(self, metrics: Iterable[Metric]) -> None:
        self._metrics = list(metrics)

    def collect(self) -> Iterable[Metric]:
        return self._metrics


def exposition(metrics: Iterable[Metric]) -> tuple[str, bytes]:
    """Return the content type and the body of a page with these metrics and the process's."""
    registry = CollectorRegistry()
    registry.register(_Given(metrics))
    ProcessCollector(registry=registry)
    return CONTENT_TYPE_LATEST, generate_latest(registry)
