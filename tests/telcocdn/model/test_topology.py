"""Default paths, and the built-in AT&T network."""

import json
import random
from importlib.resources import files

import networkx as nx
import pytest

from telcocdn.formats.scenario.loader import load_scenario, read_scenario
from telcocdn.model.topology import Link, Site, Topology
from tests.support.scenarios import tiny


@pytest.fixture
def ring():
    #  origin -- A --9-- B         Figures are milliseconds.
    #            |2      |1
    #            E       C -- origin
    #             \2    /2
    #                D
    links = {"A-B": 9, "B-C": 1, "C-D": 2, "D-E": 2, "E-A": 2}
    sites = dict.fromkeys("ABCDE", (0, 0))
    document = tiny(sites=sites, links=links, delays=links, ingress={"A": 1, "C": 1})
    return read_scenario(document).topology


@pytest.mark.parametrize(
    "path",
    [
        "A B",
        "A B C",  # Not through the origin, and not over the quicker three hops.
        "origin C B",  # As many hops as through A, and quicker.
    ],
)
def test_default_paths_take_fewest_hops_and_then_least_delay(ring, path):
    via = tuple(map(ring.node, path.split()))
    assert ring.shortest_path(via[0], via[-1]) == via


def test_peers_are_ordered_by_hops_and_then_delay(ring):
    assert [ring.names[peer] for peer in ring.peers_by_distance(0)] == ["E", "B", "D", "C"]


def with_many_ties(seed):
    """Return a long, thin network. Odd seeds have a site that is cut off."""
    rng, sites = random.Random(seed), 60
    pairs = [(max(0, b - rng.randint(1, 3)), b) for b in range(1, sites - seed % 2) for _ in "ab"]
    rng.shuffle(pairs)
    delays_s = rng.choice([[0], [0.005], [0.001, 0.002, 0.003]])
    links = [Link(*ends, 1, rng.choice(delays_s), rng.choice([1, 1, 1, 2])) for ends in pairs]
    ingress = [Link(sites, site, 1, 0.001) for site in rng.sample(range(sites - 1), 3)]
    return Topology(tuple(Site(f"s{n}", 0, 0) for n in range(sites)), (*links,), (*ingress,))


@pytest.mark.parametrize("seed", range(12))
def test_paths_and_their_ties_are_those_of_networkx(seed):
    topology, graph = with_many_ties(seed), nx.DiGraph()
    links, origin = topology.links + topology.ingress, topology.origin
    hop = 1 + sum(link.delay_s for link in links)
    graph.add_nodes_from(range(origin + 1))
    for link in links:
        for ends in (link.a, link.b), (link.b, link.a):
            graph.add_edge(*ends, weight=hop * link.metric + link.delay_s)
    for dst in origin, *range(origin):
        paths = {n: (*via[::-1],) for n, via in nx.single_source_dijkstra_path(graph, dst).items()}
        reaching = [src for src in range(origin + 1) if topology.reaches(src, dst)]
        assert {src: topology.shortest_path(src, dst) for src in reaching} == paths
        if dst == origin:
            graph.remove_edges_from([*graph.out_edges(origin)])
            continue
        delays_s = {n: topology.arcs.delay_s[topology.arcs_along(paths[n])].sum() for n in paths}
        assert {src: topology.delay_s(src, dst) for src in paths} == delays_s
        peers = sorted(set(paths) - {dst, origin}, key=lambda n: (len(paths[n]), delays_s[n], n))
        assert topology.peers_by_distance(dst) == peers


def test_att_east_is_the_eastern_part_of_attmpls():
    # topohub.get leaves its file open, which is an error under these tests' warning filter.
    zoo = json.loads(files("topohub").joinpath("data/topozoo/AttMpls.json").read_text())
    eastern = sorted(zoo["nodes"], key=lambda node: -node["pos"][0])[:16]
    names = {node["id"]: node["name"] for node in eastern}
    distance_km = {
        frozenset((names[edge["source"]], names[edge["target"]])): edge["dist"]
        for edge in zoo["edges"]
        if {edge["source"], edge["target"]} <= set(names)
    }

    east = load_scenario("att-east").topology

    assert {site.name: [site.longitude, site.latitude] for site in east.sites} == {
        node["name"]: node["pos"] for node in eastern
    }
    fibre_km = {
        frozenset((east.names[link.a], east.names[link.b])): link.delay_s * 200_000
        for link in east.links
    }
    assert len(fibre_km) == 32
    assert fibre_km == pytest.approx(distance_km, rel=0.01)
    assert {east.names[link.b] for link in east.ingress} == {"ATLN", "CHCG", "CMBR"}
