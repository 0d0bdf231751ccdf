"""The controller's state as the documents that its API returns."""

from functools import lru_cache

from controller.caches.client import CacheClient
from controller.control.loop import ControlLoop
from controller.control.rollout import Conflict, Phase
from controller.forwarding import Document, LinkState
from controller.runtime import Runtime
from telcocdn.model.channels import Tree
from telcocdn.model.delivery import SOURCES
from telcocdn.model.outage import without_links
from telcocdn.model.topology import Ends, Site, Topology
from telcocdn.report.places import site_places

_REPORTED = "state", "segments", "segments_done", "storage_bytes", "cores"


def status(runtime: Runtime) -> Document:
    # The phase comes first, so that `failed` is never seen without its error.
    phase = loop.phase if (loop := runtime.leading) else Phase.STANDBY
    summary = runtime.verdict()._asdict() | {
        "state": phase,
        "forwarding": runtime.configuration.inventory.forwarding,
    }
    told = {
        "errors": [entry.text for entry in [*runtime.journal.errors]],
        "events": [entry._asdict() for entry in [*runtime.journal.events]],
    }
    if not loop:
        return summary | told
    state, progress, survey = loop.store.state, loop.rollout.progress, loop.forwarding.survey()
    names = loop.inventory.scenario.topology.names
    return {
        **summary,
        "planner": state.planner,
        "paused": state.paused,
        **state.model_dump(include={"current", "previous", "target", "drained"}),
        "purges": [each.model_dump(exclude={"id"}) for each in state.purges],
        "missing_switches": [names[node] for node in survey.missing],
        "dead_caches": [names[site] for site in sorted(loop.rollout.dead_caches())],
        "servers": servers(loop),
        **({"channels": channels(loop)} if loop.inventory.scenario.channels else {}),
        "dead_links": [
            {"between": [names[node] for node in ends], "state": survey.links[ends]}
            for ends in sorted(survey.unused)
        ],
        "segments": sum(each["segments"] for each in progress),
        "segments_done": sum(each["segments_done"] for each in progress),
        **told,
    }


def channels(loop: ControlLoop) -> list[Document]:
    """List each live channel with its tree in the plan in force, as the parent of each site."""
    scenario, current = loop.inventory.scenario, loop.store.state.current
    made, names = current and loop.store.plans.get(current.number), scenario.topology.names
    trees = made.plan.channels if made else {}
    return [
        {
            "name": channel.name,
            "manifests": channel.manifests,
            "parents": {
                names[site]: names[parent]
                for site, parent in trees.get(channel.name, Tree()).parents.items()
            },
        }
        for channel in scenario.channels
    ]


def servers(loop: ControlLoop) -> list[Document]:
    dead = loop.rollout.dead_servers()
    return [
        {
            "site": cache.site_name,
            "name": cache.entry.name,
            "weight": cache.entry.weight,
            "healthy": bool(cache.healthy) and cache.name not in dead,
            **{key: cache.status.get(key) for key in _REPORTED},
            "stored_bytes": _stored_bytes(cache),
        }
        for cache in loop.servers
    ]


def plan(loop: ControlLoop) -> bytes:
    store = loop.store
    if not ((current := store.state.current) and (made := store.plans.get(current.number))):
        raise Conflict("no plan is in force")
    return made.document


def network(loop: ControlLoop) -> Document:
    topology, survey = loop.inventory.scenario.topology, loop.forwarding.survey()
    rates, links = loop.forwarding.traffic.rates_bps(), []
    background = _background_bps(topology, survey.dead)
    for link in topology.links + topology.ingress:
        a, b = topology.names[link.a], topology.names[link.b]
        links.append(
            {
                "between": [a, b],
                "state": survey.links.get(link.ends, LinkState.UNVERIFIED),
                "capacity_bps": link.capacity_bps,
                "bps": [rates.get((a, b)), rates.get((b, a))],
                "background_bps": [
                    background.get(arc, 0.0) for arc in ((link.a, link.b), (link.b, link.a))
                ],
            }
        )
    places = _places(topology)
    sites = [
        {
            "name": site.name,
            "place": places[number],
            "has_cache": number in loop.caches,
            "drained": site.name in loop.store.state.drained,
            **_totals(site, loop.caches.get(number, []), survey.unplugged),
        }
        for number, site in enumerate(topology.sites)
    ]
    groups = loop.forwarding.traffic.groups()
    return {"planners": loop.planners, "sites": sites, "links": links, "groups": groups}


@lru_cache(1)
def _background_bps(topology: Topology, dead: frozenset[Ends]) -> dict[tuple[int, int], float]:
    """Return the background traffic that the scenario states. Measured rates have it already."""
    live = without_links(topology, dead)
    return dict(zip(live.arcs.index, live.background_bps.tolist(), strict=True))


@lru_cache(1)
def _places(topology: Topology) -> list[list[float]]:
    return list(site_places(topology).tolist())


def _totals(site: Site, caches: list[CacheClient], unplugged: frozenset[str]) -> Document:
    """Add up a site's servers. One that has never answered counts as its share of the scenario."""
    rates, busy_cores = dict.fromkeys(SOURCES, 0.0), 0.0
    for cache in caches:
        if cache.healthy and len(readings := [*cache.readings]) > 1:
            (start_s, old), (end_s, new) = readings[0], readings[-1]
            for source in SOURCES:
                sent = new["bytes_by_source"][source] - old["bytes_by_source"][source]
                rates[source] += max(sent, 0) * 8 / (end_s - start_s)
            busy_s = new["transcoding_core_s"] - old["transcoding_core_s"]
            busy_cores += max(busy_s, 0) / (end_s - start_s)
    weight = sum(cache.entry.weight for cache in caches)

    def total(key: str, stated: float) -> float:
        return sum(
            [each.status.get(key, stated * each.entry.weight / weight) for each in caches], 0
        )

    return {
        "healthy": any(cache.healthy and cache.name not in unplugged for cache in caches),
        "storage_bytes": total("storage_bytes", site.storage_bytes),
        "stored_bytes": sum(map(_stored_bytes, caches)),
        "cores": total("cores", site.cores),
        "busy_cores": busy_cores,
        "bps_by_source": rates,
    }


def _stored_bytes(cache: CacheClient) -> float:
    return sum(cache.status.get(f"{kind}_bytes", 0) for kind in ("pinned", "lru", "lingering"))
