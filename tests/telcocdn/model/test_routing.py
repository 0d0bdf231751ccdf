"""The network's own routing: metrics, and equal splits at each hop."""

import random
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import networkx as nx
import pytest

from telcocdn import InputError
from telcocdn.formats.scenario.loader import read_scenario, scenario_document
from telcocdn.model.routing import Routing, fixed_routes, split_routes
from tests.oracles.routers import network_shares
from tests.support.scenarios import random_scenario, tiny, triangle

ECMP = Routing("ecmp", "ecmp")


def network(links, ingress):
    sites = dict.fromkeys((site for link in links for site in link.split("-")), (0, 0))
    document = tiny(sites=sites, links=dict.fromkeys(links, 1), ingress=dict.fromkeys(ingress, 1))
    return read_scenario(document).topology


def on_links(paths):
    shares = Counter()
    for via, share in paths:
        shares.update(dict.fromkeys(pairwise(via), share))
    return shares


def test_ecmp_splits_equally_at_each_hop_and_not_among_paths():
    #        .-- A --- C --.
    #       S     \         T
    #        \     `-- D --'|
    #         `- B --- E ---'
    topology = network(["S-A", "S-B", "A-C", "A-D", "B-E", "C-T", "D-T", "E-T"], "S")
    paths = split_routes(topology, ECMP)[topology.node("S"), topology.node("T")]
    named = {"".join(topology.names[node] for node in via): share for via, share in paths}
    assert named == {"SBET": 0.5, "SACT": 0.25, "SADT": 0.25}


@pytest.mark.parametrize("routing", [ECMP, Routing("planned", "ecmp"), Routing("shortest", "ecmp")])
@pytest.mark.parametrize("seed", range(20))
def test_links_carry_what_a_list_of_all_shortest_paths_gives(seed, routing):
    document, rng = random_scenario(seed, "links"), random.Random(seed)
    for link in document["topology"]["links"] + document["topology"]["ingress"]:
        link["metric"] = rng.choice([1, 1, 2, 3])
    scenario = replace(read_scenario(document), routing=routing)
    topology, expected = scenario.topology, network_shares(scenario)
    fixed, split = fixed_routes(topology, routing), split_routes(topology, routing)
    assert len(fixed.arc) == sum(map(len, expected.values()))
    for pair, shares in expected.items():
        at = fixed.entries(*pair)
        by_arc = {topology.arcs.index[link]: share for link, share in shares.items()}
        assert dict(zip(fixed.arc[at], fixed.share[at], strict=True)) == pytest.approx(by_arc)
        paths = split.get(pair, [(topology.shortest_path(*pair), 1)])
        assert on_links(paths) == pytest.approx(shares)


def test_a_route_stays_small_where_equal_paths_are_countless():
    # Between opposite corners of a 12 × 12 grid there are 705,432 shortest paths.
    links = [f"{a}-{b}".replace(" ", "") for a, b in nx.grid_2d_graph(12, 12).edges]
    topology = network(links, ["(0,0)"])
    corner = topology.node("(11,11)")
    paths = split_routes(topology, Routing(from_origin="ecmp"))[topology.origin, corner]
    assert len(paths) <= len(links)
    shares, node = on_links(paths), topology.node
    assert shares[node("(10,11)"), corner] == pytest.approx(1 / 2)
    assert shares[node("(0,10)"), node("(0,11)")] == pytest.approx(1 / 2**11)


@pytest.mark.parametrize(("metric", "path"), [(1, "AB"), (2, "AB"), (3, "ACB")])
def test_the_least_metric_wins_and_then_the_least_delay(metric, path):
    document = triangle()
    document["topology"]["links"][0]["metric"] = metric
    topology = read_scenario(document).topology
    assert topology.shortest_path(0, 1) == tuple(map(topology.node, path))
    assert ((0, 1) in split_routes(topology, ECMP)) == (metric == 2)


def test_an_ingress_links_metric_moves_the_origins_traffic():
    document = triangle()
    second = {"site": "B", "capacity": "1 Mbps", "delay": "0 s", "metric": 3}
    document["topology"]["ingress"].append(second)
    assert read_scenario(document).topology.shortest_path(3, 1) == (3, 0, 1)


def test_the_explicit_form_has_only_the_metrics_that_are_set():
    document = triangle()
    document["topology"]["links"][1]["metric"] = 20
    document["topology"]["ingress"][0]["metric"] = 5
    block = scenario_document(read_scenario(document))["topology"]
    metrics = [link.get("metric") for link in block["links"] + block["ingress"]]
    assert metrics == [None, 20, None, 5]


@pytest.mark.parametrize("metric", [0, -1, 1.5, 2**24, "high"])
def test_a_metric_is_a_positive_whole_number(metric):
    document = triangle()
    document["topology"]["links"][0]["metric"] = metric
    with pytest.raises(InputError, match=r"topology\.links\[0\]\.metric"):
        read_scenario(document)
