"""The controller's Prometheus metrics."""

from collections.abc import Iterable, Iterator, Sequence

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from controller.api.views import Views

_Rows = Iterable[tuple[Sequence[str], float]]


def _family(name: str, meaning: str, labels: str, rows: _Rows) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"telcocdn_{name}", meaning, labels=labels.split())
    for values, number in rows:
        family.add_metric(values, number)
    return family


class _Collector(Collector):
    def __init__(self, views: Views) -> None:
        self._views = views

    def collect(self) -> Iterator[Metric]:
        views, loop = self._views, self._views.leading
        yield _family("leader", "1 unless it is a standby", "", [((), bool(loop))])
        yield _family("errors_total", "Errors", "", [((), views.fabric.journal.error_count)])
        if not loop:
            return
        state, names = loop.store.state, views.fabric.inventory.scenario.topology.names
        yield _family("state", "1 for the loop's state", "state", [((loop.phase,), 1)])
        yield _family("plans_total", "Plans made", "", [((), state.plans_made)])
        yield _family(
            "failures_total", "Failed plans and rollouts", "", [((), loop.rollout.failures)]
        )
        made = [((plan.planner,), plan.made_at_s) for plan in [state.current] if plan]
        yield _family("plan_timestamp_seconds", "When the plan in force was made", "planner", made)
        missing = views.fabric.missing()
        ready = [((name,), node not in missing) for node, name in enumerate(names)]
        yield _family("switch_up", "1 if the switch has confirmed its rules", "node", ready)
        yield from self._network()
        served = [
            ((cache.name, source), size)
            for cache in loop.caches
            for source, size in cache.status.get("bytes_by_source", {}).items()
        ]
        yield _family("served_bytes_total", "Bytes sent to viewers", "site source", served)

    def _network(self) -> Iterator[Metric]:
        network = self._views.network()
        links = network["links"]
        up = [(link["between"], link["state"].is_usable) for link in links]
        yield _family("link_up", "1 if the link is in use", "a b", up)
        capacities = [(link["between"], link["capacity_bps"] / 8) for link in links]
        yield _family("link_capacity_bytes_per_second", "In each direction", "a b", capacities)
        loads = [(ends, bps / 8) for ends, bps in self._views.stats.rates_bps().items()]
        yield _family("link_bytes_per_second", "Load in the last seconds", "from to", loads)
        for name, key, meaning in [
            ("cache_up", "healthy", "1 if the cache answers"),
            ("cache_drained", "drained", "1 if an operator has drained the site"),
            ("cache_storage_bytes", "storage_bytes", "The size of the store"),
            ("cache_stored_bytes", "stored_bytes", "What the store holds"),
            ("cache_busy_cores", "busy_cores", "Cores spent on transcoding"),
        ]:
            yield _family(name, meaning, "site", [((s["name"],), s[key]) for s in network["sites"]])


def metrics_text(views: Views) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Collector(views))
    ProcessCollector(registry=registry)
    return generate_latest(registry)
