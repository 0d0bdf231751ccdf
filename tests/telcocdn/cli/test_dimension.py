"""`telcocdn dimension`, from a user's files to a simulation."""

import json

import pandas
import pytest

from telcocdn import load_scenario, make_plan

TRAFFIC = """ingress,egress,source,traffic (Mbps),transit
CHCG,SNAN,=far,700,provider
CHCG,CHCG,near,300,peer
ATLN,ORLD,near,1,peer
"""
LOG = "time,url,size\n0,/a,500\n1,/a,500\n2,/a,500\n1000,/a,500\n"


def run(telcocdn, *arguments):
    done = telcocdn(*arguments)
    assert done.status == 0, done.err
    return done.out


def test_from_a_traffic_table_to_a_simulation_with_no_file_edited(telcocdn, tmp_path):
    (tmp_path / "traffic.csv").write_text(TRAFFIC)
    (tmp_path / "log.csv").write_text(LOG)
    inputs = tmp_path / "traffic.csv", "--log", tmp_path / "log.csv", "--scenario=att-east"
    shown = run(telcocdn, "dimension", "forward", *inputs, "--backbone-price=0", "--out", tmp_path)
    # The log hits 3 in 4. So 525 Mbps of transit at 4 pay for two servers at 555.
    assert "no net benefit is above 990.00" in shown
    sites = pandas.read_csv(tmp_path / "sites.csv").set_index("site")
    assert sites.query("servers > 0")["storage_bytes"].to_dict() == {"SNAN": 8e12}
    assert "SNAN,'=far," in (tmp_path / "cached.csv").read_text()
    assert len([*tmp_path.glob("figures/*.svg")]) == 7

    run(
        telcocdn, "simulate", tmp_path / "scenario.json", "--planner=cad", "--out", tmp_path / "run"
    )
    results = json.loads((tmp_path / "run/results.json").read_text())
    storage = [site["storage"] for site in results["scenario"]["topology"]["sites"]]
    assert storage == ["0 B"] * 15 + ["8 TB"]
    assert results["runs"][0]["metrics"]["bytes_by_source"]["local"] > 0


def test_the_sized_scenario_holds_exactly_what_vcache_chose(telcocdn, tmp_path):
    assert "exhaustive" in run(telcocdn, "dimension", "virtual", "ladder", "--out", tmp_path)
    sized = load_scenario(tmp_path / "scenario.json")
    plan, costs = make_plan(sized, "vcache"), pandas.read_csv(tmp_path / "choices.csv", index_col=0)
    held = (plan.stored @ sized.catalog.size_bytes).tolist()
    assert held == [site.storage_bytes for site in sized.topology.sites]
    assert sum(plan.figures.values()) == pytest.approx(costs["total_cost"]["vcache"])
    # 200 viewings of 0.45 GB in each area, 17 links from the origin in all, at 2 a GB and link
    assert costs["total_cost"]["origin only"] == pytest.approx(200 * 0.45 * 17 * 2)

    again = telcocdn("dimension", "virtual", tmp_path / "scenario.json", "--out", tmp_path)
    assert (again.status, "would replace this" in again.err) == (2, True)


def test_cacheability_is_written_as_a_table(telcocdn, tmp_path):
    (tmp_path / "log.csv").write_text(LOG + "soon,/a,500\n")
    options = "--sizes=100 B", "--out", tmp_path
    done = telcocdn("dimension", "cacheability", tmp_path / "log.csv", *options)
    assert f"malformed lines left out: 1, first {tmp_path}/log.csv, line 6: time" in done.err
    assert (
        pandas.read_csv(tmp_path / "cacheability.csv")["byte_hit_ratio"].tolist() == [0, 0.75] * 3
    )


def test_the_virtual_cache_study(telcocdn, tmp_path):
    shown = run(telcocdn, "reproduce", "kuribayashi", "--out", tmp_path)
    runs = pandas.read_csv(tmp_path / "runs.csv")
    base = runs.query("terminals == 20 and cost_ratio == 6 and peak == 1 and viewing_min == 60")
    costs = base.query("restriction == 1 and not whole_catalog").set_index("choice")
    # The far corners 6 and 10 cache, and save 3 × 19 + 20 + 20 of 17 × 20 deliveries each.
    assert costs["caches"]["vcache"] == "area6 area10"
    holding = 6 * 4740 / (2 * 1e6 / 1500)
    expected = 1 - 2 * (3 * 19 + 20 + 20 - holding) / 340
    assert costs["normalized_cost"]["vcache"] == pytest.approx(expected)
    assert f"{1 - expected:.0%}" in shown
    assert len([*tmp_path.glob("figures/*.svg")]) == 5


def test_the_forward_caching_study_on_a_small_network(telcocdn, tmp_path):
    shown = run(
        telcocdn, "reproduce", "erman", "--seeds=2", "--set=topology=diamond", "--out", tmp_path
    )
    choices = pandas.read_csv(tmp_path / "choices.csv", index_col=0)["net_benefit"]
    assert choices["mip"] >= choices["greedy"] > max(choices["everything"], 0)
    assert "synthetic" in shown
