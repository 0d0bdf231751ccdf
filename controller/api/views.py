"""The controller's state as the documents that its API returns."""

from functools import cached_property
from typing import Any

from controller.caches.client import CacheClient
from controller.control.loop import ControlLoop
from controller.control.rollout import Conflict, Phase
from controller.control.steering import steering_table
from controller.openflow.fabric import Fabric
from controller.openflow.stats import StatsPoller
from controller.state.records import site_numbers
from telcocdn.errors import RunError
from telcocdn.model.delivery import SOURCES
from telcocdn.model.outage import without_links
from telcocdn.plugins import plugin_names
from telcocdn.report.places import site_places

Document = dict[str, Any]


class Views:
    """The read-only views of the controller that the API and the metrics serve."""

    def __init__(self, fabric: Fabric, stats: StatsPoller) -> None:
        self.fabric, self.stats = fabric, stats
        self.leading: ControlLoop | None = None
        self._scenario, self._topology = (
            fabric.inventory.scenario,
            fabric.inventory.scenario.topology,
        )
        self._planners = list(dict.fromkeys([*plugin_names("planner"), *self._scenario.planners]))
        self._steering: tuple[object, Document] = None, {}

    @property
    def loop(self) -> ControlLoop:
        if not self.leading:
            raise RunError("this controller is a standby; ask the leader")
        return self.leading

    def status(self) -> Document:
        journal, names = self.fabric.journal, self._topology.names
        # The phase comes first, so that `failed` is never seen without its error.
        phase = loop.phase if (loop := self.leading) else Phase.STANDBY
        told = {
            "errors": [entry.text for entry in [*journal.errors]],
            "events": [entry._asdict() for entry in [*journal.events]],
        }
        if not loop:
            return {"state": phase, **told}
        state, progress = loop.store.state, loop.rollout.progress
        links = self.fabric.discovery.states()
        return {
            "state": phase,
            "planner": state.planner,
            "paused": state.paused,
            **state.model_dump(include={"current", "previous", "target", "drained"}),
            "purges": [each.model_dump(exclude={"id"}) for each in state.purges],
            "missing_switches": [names[node] for node in self.fabric.missing()],
            "dead_caches": [names[site] for site in sorted(loop.rollout.dead_caches())],
            "dead_links": [
                {"between": [names[node] for node in ends], "state": links[ends]}
                for ends in sorted(self.fabric.dead_links)
            ],
            "segments": sum(each["segments"] for each in progress),
            "segments_done": sum(each["segments_done"] for each in progress),
            **told,
        }

    def plan(self) -> bytes:
        store = self.loop.store
        if not ((current := store.state.current) and (made := store.plans.get(current.number))):
            raise Conflict("no plan is in force")
        return made.document

    def steering(self) -> Document:
        """Return the steering table. It avoids a cache with no plan, which has only the origin."""
        caches, dead_links = self.loop.caches, self.fabric.dead_links
        if any(cache.healthy is None for cache in caches):
            raise RunError("the caches' health is not known yet")
        dead = self.loop.rollout.dead_caches()
        out = dead.union(site_numbers(self._topology, self.loop.store.state.drained))
        unplanned = {site for site, cache in enumerate(caches) if not cache.status.get("in_force")}
        avoided = [out | unplanned, out, dead]
        if self._steering[0] != (dead_links, avoided):
            live = without_links(self._topology, dead_links)
            table = steering_table(self.fabric.inventory, live, avoided)
            self._steering = (dead_links, avoided), table.model_dump(mode="json")
        return self._steering[1]

    @cached_property
    def _places(self) -> list[list[float]]:
        return list(site_places(self._topology).tolist())

    def network(self) -> Document:
        topology, rates, states = (
            self._topology,
            self.stats.rates_bps(),
            self.fabric.discovery.states(),
        )
        links = []
        for link in topology.links + topology.ingress:
            a, b = topology.names[link.a], topology.names[link.b]
            load = {
                "capacity_bps": link.capacity_bps,
                "bps": [rates.get((a, b)), rates.get((b, a))],
            }
            links.append({"between": [a, b], "state": states[link.ends], **load})
        sites = [self._site(site, cache) for site, cache in enumerate(self.loop.caches)]
        groups = self.stats.groups()
        return {"planners": self._planners, "sites": sites, "links": links, "groups": groups}

    def _site(self, site: int, cache: CacheClient) -> Document:
        status, readings = cache.status, [*cache.readings]
        rates, busy_cores = dict.fromkeys(SOURCES, 0.0), 0.0
        if cache.healthy and len(readings) > 1:
            (start_s, old), (end_s, new) = readings[0], readings[-1]
            for source in SOURCES:
                sent = new["bytes_by_source"][source] - old["bytes_by_source"][source]
                rates[source] = max(sent, 0) * 8 / (end_s - start_s)
            busy_s = new["transcoding_core_s"] - old["transcoding_core_s"]
            busy_cores = max(busy_s, 0) / (end_s - start_s)
        return {
            "name": cache.name,
            "place": self._places[site],
            "healthy": bool(cache.healthy) and site not in self.fabric.unplugged(),
            "drained": cache.name in self.loop.store.state.drained,
            "storage_bytes": status.get("storage_bytes", self._topology.sites[site].storage_bytes),
            "stored_bytes": sum(
                status.get(f"{k}_bytes", 0) for k in ("pinned", "lru", "lingering")
            ),
            "cores": self._topology.sites[site].cores,
            "busy_cores": busy_cores,
            "bps_by_source": rates,
        }
