"""Default paths, and the built-in AT&T network."""

import json
from importlib.resources import files

import pytest

from telcocdn.formats.scenario.loader import load_scenario, read_scenario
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
