"""`topology.background`: its forms, its scaling, where its files are found, and bad input."""

import json
from pathlib import Path

import pytest
import yaml

from telcocdn import load_scenario
from telcocdn.errors import InputError
from telcocdn.formats.scenario.loader import load_topology, self_contained
from telcocdn.formats.scenario.topology import read_topology, topology_document
from telcocdn.sweeps.grid import files_digest

# origin --1000-- A --100-- B --50-- C, in Mbps
LINE = {
    "storage": "1 GB",
    "cores": 1,
    "link_delay": "1 ms",
    "sites": [{"name": name} for name in "ABC"],
    "links": [
        {"a": "A", "b": "B", "capacity": "100 Mbps"},
        {"a": "B", "b": "C", "capacity": "50 Mbps"},
    ],
    "ingress": [{"site": "A", "capacity": "1 Gbps", "delay": "1 ms"}],
}
FLOWS = [{"from": "A", "to": "C", "rate": "10 Mbps"}, {"from": "B", "to": "A", "rate": "2.5 Mbps"}]
MBPS = {"AC": 10, "BA": 2.5}
TABLE = "from,to,rate\nA,C,10 Mbps\nB,A,2.5 Mbps\n"
NATIVE = """?SNDlib native format; type: network; version: 1.0
META (
  unit  = KBITPERSEC
)
NODES (
  A ( 1 2 )
  B ( 2 2 )
  C ( 3 2 )
)
LINKS (
  L1 ( A B ) 100000 0 0 0 ( )
  L2 ( B C ) 50000 0 0 0 ( )
)
DEMANDS (
  A_C ( A C ) 5 10000.0 UNLIMITED
  B_A ( B A ) 1 2500 3
)
"""
XML = """<?xml version="1.0"?>
<network xmlns="http://sndlib.zib.de/network" version="1.0">
 <meta><unit>MBITPERSEC</unit></meta>
 <networkStructure><nodes/><links/></networkStructure>
 <demands>
  <demand id="1"><source>A</source><target>C</target><demandValue> 10.0 </demandValue></demand>
  <demand id="2"><source>B</source><target>A</target><demandValue> 2.5 </demandValue></demand>
 </demands>
</network>
"""


def mbps(topology):
    names = topology.names
    return {names[src] + names[dst]: rate / 1e6 for src, dst, rate in topology.background}


def read(background):
    return read_topology(LINE | {"background": background}, 0)


def from_file(folder, text, **keys):
    (folder / "traffic").write_text(text)
    return read({"from": str(folder / "traffic")} | keys)


def test_flows_load_their_shortest_paths_and_are_written_back():
    topology = read([*FLOWS, {"from": "origin", "to": "B", "rate": "20 Mbps"}])
    # A to B, B to C, B to A, C to B, origin to A
    assert (topology.background_bps / 1e6).tolist() == [30, 10, 2.5, 0, 20]
    assert read_topology(json.loads(json.dumps(topology_document(topology))), 0) == topology
    assert "background" not in topology_document(read([]))


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (TABLE, {}),
        ("Source;Target;Traffic (kbps)\nA;C;4000\nB;A;2500\nA;C;6000\nC;C;7\n", {}),
        (
            "x,y,z\nA,C,10\nB,A,2.5\n",
            {"unit": "Mbps", "columns": {"from": "x", "to": 2, "rate": "z"}},
        ),
        ("Mbps,A,B,C\nA,9,0,10\nB,2.5,-,\nC,0,0,0\n", {}),
        ("Peak hour\n\nfrom/to (Mbps);C;A\nA;10;0\nB;0;2,5\n", {}),
        ("   A   B  C\nA  0   0  10\nB  2.5 0  0\n", {"unit": "Mbps"}),
        ("0 0 10\n2.5 0 0\n0 0 0\n", {"unit": "Mbps"}),
        (NATIVE, {}),
        (XML, {}),
    ],
)
def test_every_kind_of_file_gives_the_same_flows(tmp_path, text, keys):
    assert mbps(from_file(tmp_path, text, **keys)) == MBPS


def test_a_scale_multiplies_and_a_utilization_is_that_of_the_busiest_link():
    assert mbps(read({"flows": FLOWS, "scale": 2})) == {"AC": 20, "BA": 5}
    # B to C is at 20%.
    assert mbps(read({"flows": FLOWS, "utilization": "60%"})) == pytest.approx(
        {"AC": 30, "BA": 7.5}
    )
    assert read({"flows": FLOWS, "utilization": 0}).background == ()


def test_topohub_has_the_demands_of_sndlib(caplog):
    topology = load_topology("sndlib/polska", ["topology.background=sndlib/polska"])
    assert len(topology.background) == 66
    assert mbps(topology)["GdanskBydgoszcz"] == 195
    assert "states no unit, so its demands are in Mbps" in caplog.text


@pytest.mark.parametrize(
    ("background", "message"),
    [
        ({"flows": FLOWS, "scale": 4.95}, "fills the link from B to C, with 49.5 Mbps of its 50"),
        ([{"from": "origin", "to": "A", "rate": "2 Gbps"}], "fills the link from origin to A"),
        ([{"from": "A", "to": "origin", "rate": "1 Mbps"}], r"flows\[0\]: ingress links carry"),
        ([{"from": "A", "to": "A", "rate": "1 Mbps"}], "to itself"),
        ([{"from": "A", "to": "D", "rate": "1 Mbps"}], "unknown site 'D'"),
        ([{"from": "A", "to": "B", "rate": 1}], "needs a unit"),
        ({"flows": FLOWS, "scale": 1, "utilization": 0.5}, "either `scale` or `utilization`"),
        ({"flows": [], "utilization": 0.5}, "no flow crosses"),
        ({"scale": 2}, "give either `from`"),
        ("a\0b", "cannot hold a NUL"),
        ("missing.csv", "missing.csv: cannot be read"),
    ],
)
def test_bad_blocks_are_refused(background, message):
    with pytest.raises(InputError, match=f"topology.background.*{message}"):
        read(background)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("from,to\nA,B\n", "no column is called rate"),
        (TABLE + "A,B,-1 Mbps\n", "line 4: rate: '-1 Mbps' is negative"),
        (",A,B\nA,0,1\n", "line 2: 1 needs a unit"),
        ("Mbps,A,B,C\nA,0,1\n", "line 2: has 2 rates for 3 sites"),
        ("0 1 1\n1 0 1\n", "has 2 rows for 3 sites"),
        (NATIVE.replace("( B A ) 1", "( B A )"), "line 16: expected a demand"),
        (NATIVE.partition("DEMANDS")[0], "has no demands"),
        (XML.replace(">C<", ">D<"), "demand 1: unknown site 'D'"),
        (XML.replace("MBITPERSEC", "ERLANG"), "unknown unit 'ERLANG'"),
        ('{"nodes": 1}', "no topohub network"),
    ],
)
def test_bad_files_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=f"traffic: .*{message}"):
        from_file(tmp_path, text)


@pytest.mark.parametrize("network", [LINE, {"from": "network.txt"}], ids=["listed", "imported"])
def test_a_file_is_found_from_where_it_is_named(tmp_path, monkeypatch, network):
    monkeypatch.chdir(tmp_path)
    (inner := Path("study/inner")).mkdir(parents=True)
    (inner / "network.txt").write_text(NATIVE)
    (inner / "traffic.csv").write_text(TABLE)
    Path("traffic.csv").write_text("from,to,rate\nC,A,1 Mbps\n")
    video = {
        "name": "v",
        "duration": "9 s",
        "representations": [{"name": "r", "bitrate": "1 Mbps"}],
    }
    document = {
        "version": 1,
        "catalog": {"segment": "1 s", "videos": [video]},
        "demand": {"rates": []},
    }
    topology = network | {"background": "traffic.csv"}
    (inner / "s.yaml").write_text(yaml.safe_dump(document | {"topology": topology}))
    Path("study/s.yaml").write_text(yaml.safe_dump(document | {"topology": "inner/s.yaml"}))

    for source in inner / "s.yaml", "study/s.yaml":
        for overrides, expected in [
            ([], MBPS),
            (["topology.background.scale=2"], {"AC": 20, "BA": 5}),
            (["topology.background=traffic.csv"], {"CA": 1}),
            (["topology.background.scale=3", "topology.background.from=traffic.csv"], {"CA": 3}),
            (["topology.background=[]"], {}),
        ]:
            assert mbps(load_scenario(source, overrides=overrides).topology) == expected

    whole = self_contained(document | {"topology": topology}, "s.yaml", inner, ())
    before = files_digest(whole)
    (inner / "traffic.csv").write_text(TABLE + "C,B,1 Mbps\n")
    assert files_digest(whole) != before
