"""The network during an outage of links or caches, for the controller and the simulator."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import networkx as nx

from telcocdn.model.scenario import Scenario
from telcocdn.model.topology import Ends, Topology


class Outage(NamedTuple):
    """The links and caches that are out of service."""

    links: frozenset[Ends] = frozenset()
    caches: frozenset[int] = frozenset()


def without_links(topology: Topology, dead: Collection[Ends]) -> Topology:
    """Return the topology without the failed links. The result may be disconnected."""
    if not dead:
        return topology
    links, ingress = (
        tuple(link for link in group if link.ends not in dead)
        for group in (topology.links, topology.ingress)
    )
    return replace(topology, links=links, ingress=ingress)


def cut_off(live: Topology) -> frozenset[int]:
    """Return the sites outside the largest part that has an ingress link."""
    graph: nx.Graph[int] = nx.empty_graph(live.origin)
    graph.add_edges_from(link.ends for link in live.links)
    fed = {link.b for link in live.ingress}
    main = max(nx.connected_components(graph), key=lambda part: (bool(part & fed), len(part)))
    return frozenset(graph) - main


def nearest_caches(live: Topology, site: int, out: Collection[int]) -> list[int]:
    """Return the caches in service that a site's viewers can reach, nearest first."""
    return [cache for cache in (site, *live.peers_by_distance(site)) if cache not in out]


def degraded(scenario: Scenario, outage: Outage) -> Scenario:
    """Return the scenario to plan for during an outage.

    The viewers of a cache that is out of service move to the nearest working cache.
    """
    if not any(outage):
        return scenario
    topology, demand = scenario.topology, scenario.demand_bps.copy()
    live = without_links(topology, outage.links)
    apart = cut_off(live)
    demand[list(apart)] = 0
    cache_of = {site: site for site in range(topology.origin) if site not in apart}
    for site in outage.caches - apart:
        for other in nearest_caches(live, site, outage.caches)[:1]:
            demand[other] += demand[site]
            demand[site], cache_of[site] = 0, other

    # Planners need a connected network, so each cut-off part, now idle, keeps one failed link.
    parts: nx.utils.UnionFind[int] = nx.utils.UnionFind()
    links = list(live.links)
    for link in live.links:
        parts.union(link.a, link.b)
    for link in topology.links:
        if parts[link.a] != parts[link.b]:
            parts.union(link.a, link.b)
            links.append(link)
    ingress = tuple(link for link in live.ingress if link.b not in apart) or topology.ingress
    sites = tuple(
        replace(site, storage_bytes=0, cores=0) if number in outage.caches | apart else site
        for number, site in enumerate(topology.sites)
    )
    # The failed links that were kept must not carry background traffic either.
    background = tuple(flow for flow in topology.background if apart.isdisjoint(flow[:2]))
    whole = Topology(sites, tuple(links), ingress, background)
    channels = tuple(channel.served_from(cache_of) for channel in scenario.channels)
    return replace(scenario, topology=whole, demand_bps=demand, profile=None, channels=channels)
