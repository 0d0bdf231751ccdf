"""`plan --previous` and `--explain`, and the parts of the plan format that `joint` brings."""

import json
from pathlib import Path

import pytest

from telcocdn import load_scenario, make_plan
from telcocdn.formats import plan_writer
from telcocdn.formats.plan import read_plan
from tests.support.scenarios import tiny, triangle, triangle_plan


def test_explain_says_where_a_video_lives_and_how_each_site_gets_it(telcocdn, write):
    done = telcocdn("plan", write("net.json", triangle()), "--explain", "news")
    lines = [" ".join(line.split()) for line in done.out.splitlines()]
    assert lines[:4] == [
        "news/high, the master: 4 MB, 52 Mbps of demand",
        "Stored at A",
        "A 40 Mbps from its own store",
        "B 12 Mbps from A (50.0% directly, 50.0% via C)",
    ]
    assert "A 2 Mbps transcoded at A from its master" in lines
    assert "film" not in done.out


def test_explain_refuses_an_unknown_video_before_it_plans(telcocdn, write):
    done = telcocdn("plan", write("net.json", triangle()), "--explain", "new", "--out", "plan.json")
    assert done.status == 2
    assert "--explain: unknown video 'new'" in done.err
    assert not Path("plan.json").exists()


def test_the_previous_plan_may_be_for_other_sites_and_videos(telcocdn, write):
    demand = {"A news/high": 20, "A film/high": 21}
    document = tiny(sites={"A": (4, 0)}, ingress={"A": 100}, demand=demand)
    scenario = write("net.json", document | {"planning": {"period": "16 s"}})
    sites = {"A": {"stored": ["news/high", "gone/high"]}, "Z": {"stored": ["film/high"]}}
    old = write("plan.json", {"version": 1, "sites": sites, "routes": []})
    done = telcocdn("plan", scenario, "--previous", old, "--out", old)
    assert "lacks the site or the video of 2 copies" in done.err
    assert json.loads(Path(old).read_text())["sites"]["A"]["stored"] == ["news/high"]


def test_a_large_plan_is_written_compactly_and_read_back_whole(monkeypatch):
    scenario = load_scenario("att-east", overrides=["planning.period=20 s"])
    plan = make_plan(scenario)
    plain = plan_writer.plan_document(scenario, plan)
    monkeypatch.setattr(plan_writer, "BULK_WAYS", 10)
    compact = plan_writer.plan_document(scenario, plan)
    assert len(json.dumps(compact["sites"])) < len(json.dumps(plain["sites"]))
    assert plan.on_demand.any()
    for document in plain, compact:
        read = read_plan(json.loads(json.dumps(document)), scenario)
        assert sorted(read.ways) == sorted(plan.ways)
        assert (read.pushed == plan.pushed).all()


@pytest.mark.parametrize(
    ("entry", "complaint"),
    [
        ({"on_demand": ["news/low"]}, "must be under stored too"),
        ({"bulk": [{"from": "A", "representations": ["film/low"]}]}, "does not store"),
        ({"bulk": [{"from": "A", "representations": ["news/high"] * 2}]}, "add up to 1"),
        ({"bulk": [{"from": "A", "representations": ["news/4k"]}]}, "news/4k"),
    ],
)
def test_faults_in_the_new_keys_are_named(telcocdn, write, entry, complaint):
    plan = triangle_plan()
    plan["sites"]["C"] = entry
    done = telcocdn("check", write("net.json", triangle()), write("plan.json", plan))
    assert done.status == 2
    assert complaint in done.err
