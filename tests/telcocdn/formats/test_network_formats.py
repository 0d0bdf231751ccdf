"""DOT, BRITE and REPETITA networks, and the refusal of formats that are not read."""

from pathlib import Path

import pytest

from telcocdn import InputError
from telcocdn.cli.file_kinds import by_kind
from telcocdn.formats.logs import LogOptions
from telcocdn.formats.networks import read_network
from telcocdn.formats.scenario.loader import load_topology
from tests.support.samples import LOGS, NETWORKS


def links(write, text, key="capacity", **options):
    block = read_network(Path(write("net", text)), options).block
    return {f"{link['a']}-{link['b']}": link.get(key) for link in block["links"]}


def test_the_dot_language(write):
    text = r"""/* graph x { */
    # 1 "made by cpp"
    Graph "a net" {
      graph [capacity_unit=Gbps]; node [label="\N"]; edge [capacity=1]
      a:out:n -- b -- {c; "d" + "1"} // b -- z
      subgraph cluster_0 { edge [capacity=2]; c -- e; label = "graph" }
      e, a -- "node" [color=red][capacity=3; weight=9]
      e -- -1.5
      subgraph cluster_0 { -1.5 -- f }
      a -- f [style=invis]
      a [label="New\nYork", pos="10,20"]; b [label=<<b>R&amp;D</b>>]
      c [shape=record, label="<p>x|y"]; f [label="\"F\""]
    }"""
    assert links(write, text) == {
        "New York-R&D": "1 Gbps",
        "R&D-c": "1 Gbps",
        "R&D-d1": "1 Gbps",
        "c-e": "2 Gbps",
        "e-node": "3 Gbps",
        "New York-node": "3 Gbps",
        "e--1.5": "1 Gbps",
        '-1.5-"F"': "2 Gbps",
    }


@pytest.mark.parametrize(
    ("kind", "mark", "total"), [("graph", "--", 5), ("strict graph", "--", 3), ("digraph", "->", 2)]
)
def test_two_dot_edges_between_two_nodes(write, kind, mark, total):
    text = f'{kind}{{a{mark}b[label="2 Gb/s"] b{mark}a[label="3G\\nfibre"]}}'
    assert links(write, text) == {"a-b": f"{total} Gbps"}


BRITE = """Topology: ( 3 Nodes, 2 Edges )
Model ( 3 ): 3 1000 100 1 1 2 0.15 0.2 1 10 1024\0

Nodes: (3)
4 20.00 30.00 1 1 4 AS_NODE
5 50.00 70.00 2 2 5 AS_NODE
6 10.00 10.00 1 1 6 AS_NODE

Edges: (2):
0 4 5 50.00 0.17 155.00 4 5 E_AS U
1 5 6 72.11 -1.00 2500.00 5 6 E_AS U
"""
REPETITA = (
    "NODES 3\nlabel x y\nA 0.0 0.0\nB 0.0 0.0\nC 0.0 0.0\n\nEDGES 4\n"
    "label src dest weight bw delay\n"
    "e0 0 1 20 2400000 7\ne1 1 0 20 2400000 7\ne2 1 2 5 155000 12\ne3 2 1 5 155000 12\n"
)


def test_brite(write):
    assert links(write, BRITE) == {"4-5": "155 Mbps", "5-6": "2.5 Gbps"}
    assert links(write, BRITE, "delay") == {"4-5": "0.17 ms", "5-6": "0.17 ms"}
    assert links(write, BRITE, capacity_unit="Gbps")["4-5"] == "155 Gbps"


def test_repetita(write, caplog):
    assert links(write, REPETITA) == {"A-B": "2.4 Gbps", "B-C": "155 Mbps"}
    assert links(write, REPETITA, "metric") == {"A-B": 20, "B-C": 5}
    assert links(write, REPETITA.replace(" 20 ", " 0 "), "metric") == {"A-B": None, "B-C": None}
    assert links(write, REPETITA, "delay", delay_unit="ms") == {"A-B": "7 ms", "B-C": "12 ms"}
    topology = load_topology("net")
    assert [link.delay_s for link in topology.links] == [7e-6, 12e-6]
    assert topology.sites[0].latitude is None
    assert "set delay_unit to ms" in caplog.text


def test_init_knows_networks_and_logs_by_content(write):
    dot = "// The traffic at each site\ngraph { a -- b }"
    for text in dot, BRITE, REPETITA:
        names = [write("x", text), write("y.json", LOGS["cloudflare.json"])]
        assert by_kind(names, LogOptions(), {}) == {"topology": ["x"], "trace": ["y.json"]}


CROWD = "{" + " ".join(map(str, range(500))) + "}"
BAD = [
    (NETWORKS["net.dot"][:-2], "line 8: .* cut off"),
    ('graph {\n a -- "b }', "line 2: .* a quote is not closed"),
    ("graph { a -> b }", "write -- in a graph"),
    ("graph { a -- b [capacity=1/2] }", "expected a name, not '/'"),
    ("graph { a } graph { b }", "a second graph"),
    ("graph " + "{" * 60, "nested more than 50"),
    (f"graph {{ {CROWD} -- {CROWD} }}", "more links than the limit"),
    (f"graph {{ node [{' '.join(f'k{n}=1' for n in range(101))}] }}", "limit of 100"),
    (BRITE.rpartition("1 5 6")[0], "line 9: announces 2 edges, but 1 follow"),
    (BRITE.replace("1 5 6", "1 5 7"), "line 11: no node has the number '7'"),
    (BRITE.replace("(3)", "(5001)"), "more nodes than the limit"),
    (REPETITA.partition("EDGES")[0], "no heading with the number of edges"),
    (REPETITA.replace("e2 1 2 5", "e2 1 2"), "line 11: expected `label src dest"),
]


@pytest.mark.parametrize(("text", "message"), BAD, ids=range(len(BAD)))
def test_a_bad_network_is_refused_with_its_cause(write, text, message):
    with pytest.raises(InputError, match=f"^net: .*{message}"):
        links(write, text)


FOREIGN = {
    "as-rel.txt": "# source: x\n1|2|0\n2|3|-1\n",
    "pajek.net": "*Vertices 2\n*Edges\n1 2\n",
    "inet.txt": "3 2\n0 5 5\n1 7 7\n2 9 9\n0 1 40\n1 2 40\n",
    "metis.graph": "4 4\n2 4\n1 3\n2 4\n1 3\n",
    "commented.txt": "% a ring\n4 4\n2 4\n1 3\n2 4\n1 3\n",
    "flagged.txt": "4 4 000\n2 4\n1 3\n2 4\n1 3\n",
    "net.sif": "a pp b\nb pp c\n",
    "net.d2": "a -> b\nb -> c\n",
    "net.lgl": "# a\nb 1\nc 2\n# b\nc 3\nd 4\n",
    "net.multiline": "0 2\n1 {}\n2 {}\n1 1\n2 {}\n2 0\n",
    "places.txt": "Bern 46.9 7.4\nGenf 46.2 6.1\nBasel 47.5 7.5\n",
    "requests.tr": "1 100 5000\n2 101 6000\n3 100 5000\n4 102 700\n",
    "pointer.gml": "version https://git-lfs.example/spec/v1\noid sha256:4d7a\nsize 12345\n",
    "missing.graphml": "<!DOCTYPE html>\n<html><body><br>404</body></html>\n",
    "net.pdf": "%PDF-1.4\n1 0 obj\n",
    "net.tgf": "1 Bern\n2 Basel\n#\n1 2\n",
    "matrix.txt": "0 1 1\n1 0 0\n1 0 0\n",
    "net.mtx": "%%MatrixMarket matrix coordinate pattern symmetric\n2 2 1\n2 1\n",
    "net.demands": "DEMANDS 1\nlabel src dest bw\nd0 0 1 2380\n",
    "net.mmd": "graph TD\nA-->B B-->C\n",
    "net.gexf": "<gexf><graph/></gexf>",
    "matsim.xml": "<network><nodes/></network>",
    "cytoscape.json": '{"elements": {"nodes": [], "edges": []}}',
    "vis.json": '{"nodes": [{"id": 1}], "edges": [{"from": 1, "to": 1}]}',
    "lab.yml": "name: lab\ntopology:\n  nodes: {a: {}}\n  links: []\n",
    "letter.txt": "Dear all\nthe network is attached\n",
    "letter.gv": "Dear all, the network is attached\n",
    "image.png": b"\x89PNG\r\n\x1a\n\0\0",
    "access.log": LOGS["combined.log"],
    "access.jsonl": LOGS["cloudflare.json"],
}


@pytest.mark.parametrize("name", FOREIGN)
def test_another_format_is_refused_with_those_that_are_read(write, name):
    write(name, FOREIGN[name])
    for source, overrides in (name, []), ("diamond", [f"topology={name}"]):
        with pytest.raises(InputError, match=f"{name}: .*GraphML, GML, Graphviz DOT"):
            load_topology(source, overrides)


@pytest.mark.parametrize(
    "name", ["as-rel.txt", "metis.graph", "net.tgf", "net.multiline", "vis.json", "image.png"]
)
def test_init_takes_no_other_format_for_a_trace(write, telcocdn, name):
    done = telcocdn("init", write(name, FOREIGN[name]))
    assert (done.status, "Graphviz DOT" in done.err) == (2, True)


def test_a_star_and_a_site_called_par1_are_edge_lists(write):
    assert [*links(write, "PAR1 a\nPAR1 b\nPAR1 pp\n")] == ["PAR1-a", "PAR1-b", "PAR1-pp"]


def test_a_drawing_gives_speeds_and_delays_and_its_legend_is_no_site(write):
    text = """graph { a -- b [label="100 Mbps, 5 ms"]; b -- c [xlabel="1G\\n250us"]
        c -- d [speed="40G", label="9 ms", delay="1 ms"]
        node [style=invis]; k1 -- k2 [style=invis] }"""
    assert links(write, text) == {"a-b": "100 Mbps", "b-c": "1 Gbps", "c-d": "40 Gbps"}
    assert links(write, text, "delay") == {"a-b": "5 ms", "b-c": "0.25 ms", "c-d": "1 ms"}


def test_its_name_settles_that_a_file_is_an_edge_list(write):
    assert load_topology(write("net.edges", FOREIGN["metis.graph"])).with_viewers == (
        "4",
        "2",
        "1",
        "3",
    )
