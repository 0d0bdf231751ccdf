"""The controller's Prometheus metrics."""

from collections.abc import Iterable, Iterator, Sequence

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from controller.api import views
from controller.control.health import Health
from controller.control.loop import ControlLoop
from controller.runtime import Runtime

_Rows = Iterable[tuple[Sequence[str], float]]


def _family(name: str, meaning: str, labels: str, rows: _Rows) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"telcocdn_{name}", meaning, labels=labels.split())
    for values, number in rows:
        family.add_metric(values, number)
    return family


class _Collector(Collector):
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime

    def collect(self) -> Iterator[Metric]:
        runtime, loop, health = self._runtime, self._runtime.leading, self._runtime.verdict().health
        yield _family("leader", "1 unless it is a standby", "", [((), bool(loop))])
        yield _family("errors_total", "Errors", "", [((), runtime.journal.error_count)])
        yield _family(
            "health", "1 for the verdict", "health", [((h,), h is health) for h in Health]
        )
        refused = [((), bool(runtime.reload_error))]
        yield _family("reload_failed", "1 if the last reload was refused", "", refused)
        if not loop:
            return
        state = loop.store.state
        yield _family("state", "1 for the loop's state", "state", [((loop.phase,), 1)])
        yield _family("plans_total", "Plans made", "", [((), state.plans_made)])
        yield _family(
            "failures_total", "Failed plans and rollouts", "", [((), loop.rollout.failures)]
        )
        made = [((plan.planner,), plan.made_at_s) for plan in [state.current] if plan]
        yield _family("plan_timestamp_seconds", "When the plan in force was made", "planner", made)
        yield from self._network(loop)
        yield from self._servers(loop)

    def _servers(self, loop: ControlLoop) -> Iterator[Metric]:
        # One server's restart would look like a reset of a site's sum, so each has its own series.
        served = _family("served_bytes_total", "Bytes sent to viewers", "", [])
        for cache in loop.servers:
            labels = {"site": cache.site_name}
            if len(loop.caches[cache.site]) > 1:
                labels["server"] = cache.entry.name
            for source, size in cache.status.get("bytes_by_source", {}).items():
                served.add_sample(f"{served.name}_total", labels | {"source": source}, size)
        yield served
        servers = views.servers(loop)
        for name, key, meaning in [
            ("server_up", "healthy", "1 if the server answers"),
            ("server_storage_bytes", "storage_bytes", "The size of the server's store"),
            ("server_stored_bytes", "stored_bytes", "What the server's store holds"),
        ]:
            rows = [((s["site"], s["name"]), s[key]) for s in servers if s[key] is not None]
            yield _family(name, meaning, "site server", rows)

    def _network(self, loop: ControlLoop) -> Iterator[Metric]:
        network, survey = views.network(loop), loop.forwarding.survey()
        names, links = loop.inventory.scenario.topology.names, network["links"]
        ready = [((names[node],), node not in survey.missing) for node in loop.inventory.switches]
        yield _family("switch_up", "1 if the switch has confirmed its rules", "node", ready)
        topology = loop.inventory.scenario.topology
        watched = (each for each in topology.links + topology.ingress if each.ends in survey.links)
        up = [((names[each.a], names[each.b]), each.ends not in survey.unused) for each in watched]
        yield _family("link_up", "1 if the link is in use", "a b", up)
        capacities = [(link["between"], link["capacity_bps"] / 8) for link in links]
        yield _family("link_capacity_bytes_per_second", "In each direction", "a b", capacities)
        loads = [(ends, bps / 8) for ends, bps in loop.forwarding.traffic.rates_bps().items()]
        yield _family("link_bytes_per_second", "Load in the last seconds", "from to", loads)
        sites = [site for site in network["sites"] if site["has_cache"]]
        for name, key, meaning in [
            ("cache_up", "healthy", "1 if any server of the site answers"),
            ("cache_drained", "drained", "1 if an operator has drained the site"),
            ("cache_storage_bytes", "storage_bytes", "The size of the store"),
            ("cache_stored_bytes", "stored_bytes", "What the store holds"),
            ("cache_busy_cores", "busy_cores", "Cores spent on transcoding"),
        ]:
            yield _family(name, meaning, "site", [((s["name"],), s[key]) for s in sites])


def metrics_text(runtime: Runtime) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Collector(runtime))
    ProcessCollector(registry=registry)
    return generate_latest(registry)
