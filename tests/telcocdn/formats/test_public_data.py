"""Public networks and logs, where they lie beside the checkout."""

import json
import lzma
import re

import networkx as nx
import pytest

from telcocdn.formats.scenario.loader import load_topology
from tests.support.paths import SHARED

pytestmark = pytest.mark.skipif(not SHARED.exists(), reason="needs the public data")

NETWORKS = [
    path for end in ("gml", "graphml", "intra") for path in sorted(SHARED.rglob(f"*.{end}"))
]
LARGEST = SHARED / "topologies/Kdl.graphml"


@pytest.mark.thorough
@pytest.mark.parametrize(
    "path", [path for path in NETWORKS if path != LARGEST], ids=lambda path: path.name
)
def test_a_network_plans(telcocdn, path):
    assert_plans(telcocdn, path)


@pytest.mark.thorough
@pytest.mark.background
def test_a_network_of_754_sites_plans(telcocdn):
    assert_plans(telcocdn, LARGEST)


def assert_plans(telcocdn, path):
    assert telcocdn("init", str(path)).status == 0
    for planner in "cad", "joint":
        assert (
            telcocdn("plan", "scenario.yaml", "--planner", planner, "--out", "p.json").status == 0
        )
        assert telcocdn("check", "scenario.yaml", "p.json").status == 0


@pytest.mark.parametrize("name", ["AttMpls", "Colt", "Interoute"])
def test_gml_and_graphml_agree_with_each_other_and_with_networkx(name):
    gml, graphml = (SHARED / "topologies" / f"{name}.{end}" for end in ("gml", "graphml"))
    assert (topology := load_topology(str(gml))) == load_topology(str(graphml))
    pairs = {frozenset(map(int, ends)) for ends in nx.read_graphml(graphml).edges()}
    assert {frozenset([link.a, link.b]) for link in topology.links} == {
        pair for pair in pairs if len(pair) == 2
    }


def column(number):
    return lambda line: line.split()[number]


SIZES = {
    "logs/cloudfront_web-1-0.txt": column(3),
    "logs/cloudfront_web-1-0-2019-12.txt": column(3),
    "logs/nginx_combined_beats.log": lambda line: line.split('"')[2].split()[1],
    "traces/nasa-1995-08-01.tsv": lambda line: line.split("\t")[4],
    "traces/adaptsize/request.trace.xz": column(2),
}


@pytest.mark.parametrize("name", SIZES)
def test_a_logs_counts_equal_a_plain_count(telcocdn, name):
    data = (SHARED / name).read_bytes()
    lines = (lzma.decompress(data) if name.endswith("xz") else data).decode("latin-1").split("\n")
    sizes = [int(SIZES[name](line)) for line in lines if line and not re.match("#|time", line)]
    counts = json.loads(telcocdn("trace", str(SHARED / name), "--json").out)
    assert (counts["requests"], counts["bytes"], counts["malformed"]) == (len(sizes), sum(sizes), 0)
