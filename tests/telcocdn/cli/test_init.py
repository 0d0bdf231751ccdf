"""`telcocdn init` writes a scenario that runs as it stands."""

from pathlib import Path

import pytest

from telcocdn import load_scenario
from tests.support.samples import LOGS, NETWORKS

FILES = {
    **NETWORKS,
    **LOGS,
    "odd #1.csv": "a,b\nNO,010\n010,x: {y}\n",
    "demand.csv": "site,video,representation,viewers\nBern,news,720p,3\nGenève,010,1080p,2\n",
    "totals.csv": "site,rate\nBern,20 Mbps\n",
    "nets.csv": "prefix,site\n0.0.0.0/0,Bern\n::/0,Zürich\n",
}


@pytest.mark.parametrize(
    "names",
    [
        [],
        ["net.gml"],
        ["odd #1.csv"],
        ["sndlib/polska"],
        ["demand.csv", "links.csv"],
        ["net.json", "totals.csv"],
        ["squid.log"],
        ["nets.csv", "combined.log", "sndlib.xml", "trace.csv"],
    ],
    ids=" ".join,
)
def test_the_scenario_plans(write, telcocdn, names):
    for name in FILES.keys() & names:
        write(name, FILES[name])
    assert telcocdn("init", *names, "--out", "new/s.yaml").status == 0
    assert Path("new/s.yaml").read_text().count("#") > 5
    assert telcocdn("plan", "new/s.yaml", "--out", "plan.json").status == 0
    assert telcocdn("check", "new/s.yaml", "plan.json").status == 0
    scenario = load_scenario("new/s.yaml")
    assert scenario.demand_bps.sum() > 0
    if "odd #1.csv" in names:
        assert scenario.topology.names[:3] == ("NO", "010", "x: {y}")
    if "nets.csv" in names:
        assert len(scenario.trace) == 6


def test_networks_that_only_a_name_or_an_option_tells(write, telcocdn):
    assert "3 sites" in telcocdn("init", write("net.edges", "0 1\n1 2\n"), "--out", "a.yaml").out
    mapped = "--set", "columns={a: von, b: nach}"
    assert "2 sites" in telcocdn("init", write("net.csv", "von,nach\nX,Y\n"), *mapped).out


def test_nothing_is_overwritten_or_left_half_made(write, telcocdn):
    done = telcocdn("init", "--out", write("mine.yaml", "mine"))
    assert (done.status, Path("mine.yaml").read_text()) == (2, "mine")
    done = telcocdn(
        "init", "diamond", write("demand.csv", FILES["demand.csv"]), "--out", "new/s.yaml"
    )
    assert "unknown site 'Bern'" in done.err
    assert not Path("new").exists()
