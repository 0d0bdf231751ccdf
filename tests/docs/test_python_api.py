"""The examples of docs/python-api.md work as they stand."""

import pandas
import pytest

import telcocdn
from tests.support.manual import command, examples, page_text, write_spread
from tests.support.programs import telcocdn as run

PAGE = "python-api.md"


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_first_example():
    names = {}
    exec(examples(PAGE, "python")[0], names)
    assert list(names["table"].index) == ["rcdn", "cad"]
    saved = pandas.read_csv("out/mine/metrics.csv", index_col="planner")
    assert saved["interdomain_bytes"].equals(names["table"]["interdomain_bytes"])
    loaded = telcocdn.load_results("out/mine")
    for table in ("metrics", "series", "links", "plans"):
        assert loaded.rows(table) == names["results"].rows(table) != []


def test_every_exported_name_loads_and_is_on_the_page():
    text = page_text(PAGE)
    for name in telcocdn.__all__:
        assert getattr(telcocdn, name).__name__ == name
        assert name in text


def test_the_new_planner_in_the_simulator(tmp_path):
    write_spread(tmp_path)
    done = run(*command(PAGE, "simulate"))
    assert done.returncode == 0, done.stderr
    results = telcocdn.load_results("out/simulated")
    _, spread = results.rows()
    assert spread["planner"] == "spread"
    assert spread["peer_bytes"] > 0
    assert 0 < spread["fill_bytes"] <= results.scenario.catalog.size_bytes.sum()


def test_the_new_planner_with_its_option_in_a_sweep(tmp_path):
    write_spread(tmp_path)
    options = "--plugin spread.py --planner spread --vary planners.spread.reserve=0,1 --seeds 1"
    done = run("sweep", "diamond", *options.split())
    assert done.returncode == 0, done.stderr
    some, none = pandas.read_csv("out/sweep/runs.csv")["fill_bytes"]
    assert some > none == 0


@pytest.mark.testbed
@pytest.mark.thorough
def test_the_new_planner_on_the_testbed(tmp_path, ffmpeg):
    write_spread(tmp_path)
    done = run(*command(PAGE, "emulate"), "--set", "viewing.duration=5 s")
    assert done.returncode == 0, done.stderr
    (row,) = telcocdn.load_results("out/emulated").rows()
    assert (row["planner"], row["mode"], row["failed_requests"]) == ("spread", "emulation", 0)
    assert row["peer_bytes"] > 0


def test_a_plugin_that_fails_shows_its_own_line(tmp_path):
    (tmp_path / "broken.py").write_text("x = 1\ny = x / 0\n")
    done = run("simulate", "diamond", "--plugin", "broken.py")
    assert done.returncode == 2
    assert "line 2" in done.stderr
    assert "ZeroDivisionError" in done.stderr
