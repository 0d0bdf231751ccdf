"""Networks in other people's formats, and the rules that repair them."""

import gzip
import json
import os

import networkx as nx
import pytest

from telcocdn import InputError
from telcocdn.formats.networks.graph import speed_in
from telcocdn.formats.scenario.loader import load_topology
from tests.support.samples import NETWORKS, PLACES, ROCKETFUEL


def links_of(topology, what="capacity_bps"):
    return {
        "-".join(sorted([topology.names[link.a], topology.names[link.b]])): getattr(link, what)
        for link in topology.links
    }


def gml(nodes, edges):
    """A node is its attributes, and an edge its ends and attributes."""
    return "graph [\n{}\n{}\n]".format(
        "\n".join(f"node [ id {number} {node} ]" for number, node in enumerate(nodes)),
        "\n".join(f"edge [ source {a} target {b} {more} ]" for a, b, more in edges),
    )


SAVED = {
    "plain": str.encode,
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "marked": lambda text: text.encode("utf-8-sig"),
    "wide": lambda text: text.encode("utf-16"),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("form", SAVED)
@pytest.mark.parametrize("name", NETWORKS)
def test_every_format_gives_the_same_network(write, name, form):
    topology = load_topology(write(name, SAVED[form](NETWORKS[name])))
    assert links_of(topology) == {"Bern-Zürich": 10e9, "Bern-Genève": 2.5e9}
    assert [topology.names[link.b] for link in topology.ingress] == ["Bern"]
    if name != "links.csv":
        assert {site.name: (site.latitude, site.longitude) for site in topology.sites} == PLACES
        # 95 km, at 200 km a millisecond.
        assert links_of(topology, "delay_s")["Bern-Zürich"] == pytest.approx(0.475e-3, rel=0.01)


@pytest.mark.parametrize("writer", [nx.write_gml, nx.write_graphml])
def test_what_networkx_writes_is_read(write, writer):
    graph = nx.MultiGraph([("Gävle & Co", "NO"), ("NO", "010"), ("NO", "010")])
    nx.set_edge_attributes(graph, 40, "capacity_gbps")
    writer(graph, "net")
    assert links_of(load_topology("net")) == {"Gävle & Co-NO": 40e9, "010-NO": 80e9}


def test_networkx_edge_lists_and_positions(write):
    graph = nx.Graph([(0, 1, {"capacity": "3 Gbps"}), (1, 2)])
    nx.set_node_attributes(graph, [8.5, 47.5], "pos")
    nx.write_edgelist(graph, "edges")
    nx.write_gml(graph, "gml")
    assert links_of(load_topology("edges")) == {"0-1": 3e9, "1-2": 3e9}
    assert load_topology("gml").sites[0].latitude == 47.5


def test_a_link_between_a_and_b_is_no_header(write):
    assert set(links_of(load_topology(write("net", "A B 100\nB C 10\n")))) == {"A-B", "B-C"}


def test_an_engineers_table(write, telcocdn):
    write("links.csv", "a;b;capacity (Mbps)\nx;y;100G\n#y;w;10G\ny;z;10,000\n")
    assert links_of(load_topology("links.csv")) == {"x-y": 100e9, "y-z": 10e6}
    assert "10,000 is read as a decimal" in telcocdn("topology", "links.csv").err


def test_rocketfuel(write):
    routers, latencies = (load_topology(write(*file)) for file in ROCKETFUEL.items())
    assert links_of(routers) == {"Basel,+CH2-Bern,+CH1": 10e9}
    assert links_of(latencies, "delay_s") == {"Basel2-Bern1": 0.003}
    weights = load_topology(write("weights.intra", ROCKETFUEL["latencies.intra"]))
    assert links_of(weights, "delay_s") == {"Basel2-Bern1": 0.002}


@pytest.mark.parametrize(
    ("name", "sites", "links"), [("sndlib/polska", 12, 18), ("topozoo/Abilene", 11, 14)]
)
def test_topohub_names(name, sites, links):
    topology = load_topology(name)
    assert (len(topology.sites), len(topology.links)) == (sites, links)


MESSY = gml(
    [
        'label "A" Latitude 0 Longitude 0',
        'label "A" Latitude 0 Longitude 10',
        'label "None" hyperedge 1',
        'label "origin" Latitude 0 Longitude 11',
        'label "Abroad" Internal 0 Latitude 0 Longitude -1',
    ],
    [
        (0, 1, "LinkSpeedRaw 1000000000"),
        (1, 0, 'LinkLabel "2.5 Gbit/s"'),
        (0, 2, "LinkSpeedRaw 4000000000"),
        (2, 1, ""),
        (0, 0, ""),
        (0, 4, ""),
    ],
)


def test_each_gap_is_filled_by_its_rule_and_told(write, telcocdn):
    topology = load_topology(write("messy.gml", MESSY))
    assert links_of(topology) == {
        "A-A 2": 3.5e9,
        "A-junction 2": 4e9,
        "A 2-junction 2": 2.5e9,
        "A-Abroad": 2.5e9,
        "A 2-origin 2": 2.5e9,
    }
    assert topology.with_viewers == ("A", "A 2", "origin 2")
    junction = topology.sites[2]
    assert (junction.longitude, junction.storage_bytes, junction.cores) == (5, 0, 0)
    told = telcocdn("topology", "messy.gml").err
    for rule in (
        "number",
        "Junctions",
        "median",
        "parallel",
        "amid",
        "cut off",
        "itself",
        "ingress",
    ):
        assert rule in told


def test_the_users_keys_replace_the_assumptions(write, telcocdn):
    settings = "--set", "missing_capacity=7 Gbps", "--set", "storage=3 GB", "--ingress", "A 2"
    done = telcocdn("topology", write("messy.gml", MESSY), *settings, "--json")
    topology = load_topology(write("block.json", json.loads(done.out)))
    assert links_of(topology)["A-Abroad"] == 7e9
    assert [topology.names[link.b] for link in topology.ingress] == ["A 2"]
    assert [site.storage_bytes for site in topology.sites] == [3e9, 3e9, 0, 3e9, 0]
    assert "ingress is where" not in done.err


def test_a_table_that_lists_both_directions_does_not_double_them(write):
    table = "From;To;Bandwidth\nx;y;1,5 Gbps\nY;X;1,5 Gbps\n"
    assert links_of(load_topology(write("links.csv", table))) == {"x-y": 1.5e9}


def test_a_drawing_shows_names_as_text(write, telcocdn, tmp_path):
    write("links.csv", "a,b\n$x^$,<b>\n")
    assert telcocdn("topology", "links.csv", "--draw", "map.svg").status == 0
    drawn = (tmp_path / "map.svg").read_text()
    assert "$x^$" in drawn
    assert "&lt;b&gt;" in drawn


@pytest.mark.parametrize(
    ("label", "bps"),
    [
        ("< 155 Mbps", 155e6),
        ("1-2.5 Gb/s", 2.5e9),
        ("2 x STM-4", 1244.16e6),
        ("OC-192c", 9953.28e6),
        ("10GE", 10e9),
        ("2×100G", 200e9),
        ("10G x 4", 40e9),
        ("10G + 2.5G", 12.5e9),
        ("DS3", 44.736e6),
        ("Fibre, 20 km", None),
        ("100 MB", None),
    ],
)
def test_speeds_in_labels(label, bps):
    assert speed_in(label) == (bps and pytest.approx(bps))


BOMB = '<!DOCTYPE g [<!ENTITY a "aa">]><graphml>&a;</graphml>'
BAD = {
    "cut.gml": (NETWORKS["net.gml"][:-3], "is it cut off"),
    "deep.gml": ("graph [ " + "a [ " * 60, "nested more than 50 levels"),
    "loose.gml": (gml(["", ""], [(0, 7, "")]), "unknown node '7'"),
    "many.gml": (gml([""] * 5001, []), "more nodes than the limit of 5,000"),
    "bare.gml": (gml(["", ""], [(0, 1, "capacity 10")]), "needs a unit; set capacity_unit"),
    "bomb.graphml": (BOMB, "XML entities, which are refused"),
    "page.xml": ("<html/>", "neither GraphML nor SNDlib"),
    "cut.txt": (NETWORKS["sndlib.txt"].partition(")\nDEM")[0], "LINKS is not closed"),
    "bytes.csv": ("a,b,capacity\nx,y,100 MB\n", "line 2: capacity: "),
    "bare.csv": ("a,b,capacity\nx,y,100\n", "line 2: capacity: 100 needs a unit"),
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_network_is_refused_with_its_cause(write, name):
    with pytest.raises(InputError, match=f"{name}: .*{BAD[name][1]}"):
        load_topology(write(name, BAD[name][0]))


def test_a_topology_block_may_come_through_a_pipe(telcocdn):
    reading, writing = os.pipe()
    with open(reading), open(writing, "w") as pipe:  # noqa: PTH123
        pipe.write("topology: {from: diamond, link_capacity: 7 Mbps}")
        pipe.close()
        done = telcocdn("check", "diamond", f"--set=topology=/dev/fd/{reading}", "--json")
    assert {link["capacity"] for link in json.loads(done.out)["topology"]["links"]} == {"7 Mbps"}


@pytest.mark.parametrize("block", ["topology", "demand"])
def test_yaml_under_another_name_is_no_table(write, telcocdn, block):
    text = "# From a to b: each site and its rate\ntopology: diamond\ndemand: diamond\n"
    done = telcocdn("check", "diamond", f"--set={block}={write('mine.txt', text)}", "--json")
    assert (done.status, done.out) == (0, telcocdn("check", "diamond", "--json").out)


def test_misspellings_get_a_suggestion(write, telcocdn):
    write("net.gml", NETWORKS["net.gml"])
    assert "did you mean 'Zürich'" in telcocdn("topology", "net.gml", "--ingress", "Zurich").err
    assert "did you mean 'storage'" in telcocdn("topology", "net.gml", "--set", "storag=1 TB").err
    assert "'sndlib/polska'" in telcocdn("topology", "sndlib/polsca").err


@pytest.mark.parametrize(
    ("table", "metrics"),
    [
        ("a,b,metric\nX,Y,10\nY,Z,20.0", [10, 20]),
        ("a,b,OSPF cost\nX,Y,10\nY,Z,20", [10, 20]),
        ("a,b,IS-IS metric,metric\nX,Y,1,10\nY,Z,2,20", [10, 20]),
        ("a,b,metric\nX,Y,10\nY,Z,30\nZ,Y,20", [10, 20]),
        ("a,b,cost\nX,Y,10\nY,Z,20", [1, 1]),
        ("a,b,metric\nX,Y,10\nY,Z,", [1, 1]),
        ("a,b,metric,metric\nX,Y,10,1\nY,Z,0.5,1", [1, 1]),
    ],
)
def test_a_table_gives_metrics_only_if_it_plainly_has_them_all(write, table, metrics):
    topology = load_topology(write("links.csv", table.encode()))
    assert links_of(topology, "metric") == dict(zip(["X-Y", "Y-Z"], metrics, strict=True))


def test_any_column_can_be_named_as_the_metric(write):
    path = write("links.csv", b"a,b,cost\nX,Y,10")
    topology = load_topology(path, ["topology.columns={metric: cost}"])
    assert links_of(topology, "metric") == {"X-Y": 10}
