"""Shortest paths on a network of 750 sites, beside networkx.

    python -m benchmarks.paths [--scenario FILE.json]

The network has the size and the shape of the Topology Zoo's Kdl: sites on a map, joined to near
neighbours by 1.2 links for each site. `--scenario` writes it, for timing `telcocdn plan`.
"""

import argparse
import json
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import Delaunay

from benchmarks.scaling import large_scenario
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.model.topology import Topology

SITES, LINKS, REPRESENTATIONS = 750, 895, 1000


def regional_scenario() -> dict[str, Any]:
    rng = np.random.default_rng(1)
    places_km = rng.uniform(0, 1500, (SITES, 2))
    km = np.linalg.norm(places_km[:, None] - places_km, axis=2)
    pairs = {(min(pair), max(pair)) for pair in np.argwhere(minimum_spanning_tree(km)).tolist()}
    for triangle in rng.permutation(Delaunay(places_km).simplices).tolist():
        if len(pairs) < LINKS:
            pairs.add((min(triangle), max(triangle)))
    scenario: dict[str, Any] = large_scenario(SITES, REPRESENTATIONS)
    del scenario["topology"]["link_delay"]
    scenario["topology"] |= {
        "storage": "2%",
        "link_capacity": "10 Gbps",
        "links": [
            {"a": f"s{a}", "b": f"s{b}", "delay": f"{km[a, b] / 200:.3f} ms"}
            for a, b in sorted(pairs)
        ],
        "ingress": [
            {"site": f"s{site}", "capacity": "40 Gbps", "delay": "20 ms"} for site in range(8)
        ],
    }
    return scenario


def cpu_s(work: Callable[[], object]) -> float:
    started_s = time.process_time()
    work()
    return time.process_time() - started_s


def with_networkx(topology: Topology) -> object:
    graph: nx.Graph[int] = nx.Graph()
    graph.add_weighted_edges_from((link.a, link.b, 1 + link.delay_s) for link in topology.links)
    return dict(nx.all_pairs_dijkstra_path(graph))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenario", type=Path, metavar="FILE.json")
    document = regional_scenario()
    if path := parser.parse_args().scenario:
        path.write_text(json.dumps(document))
    topology, sites = read_scenario(document).topology, range(SITES)
    jobs: dict[str, Callable[[Topology], object]] = {
        "the origin's paths": lambda new: [new.shortest_path(SITES, site) for site in sites],
        "every site's peers by distance": lambda new: [*map(new.peers_by_distance, sites)],
        "every path": lambda new: sum(len(new.shortest_path(a, b)) for b in sites for a in sites),
    }
    theirs_s = cpu_s(lambda: with_networkx(topology))
    print(f"networkx, every path: {theirs_s:.2f} s of CPU")
    for name, job in jobs.items():
        ours_s = cpu_s(lambda job=job: job(replace(topology)))  # type: ignore[misc]
        print(f"{name}: {ours_s:.2f} s, {ours_s / theirs_s:.2f} times networkx")


if __name__ == "__main__":
    main()
