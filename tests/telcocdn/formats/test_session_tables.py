"""sessions.csv and segments.csv, read by pandas and by `load_results`."""

import math

import pandas
import pytest

from telcocdn import InputError, Results, load_results
from telcocdn.model.session_records import SEGMENT
from tests.support.results import records, run_with, scenario_with

SITE, PLANNER = '=a,"b" %s nan', "-x"


@pytest.fixture(autouse=True)
def _no_page(monkeypatch):
    monkeypatch.setattr("telcocdn.report.run_page.write_run_page", lambda *_: None)
    monkeypatch.setattr("telcocdn.formats.session_tables._BLOCK_ROWS", 2)


@pytest.fixture
def results(tmp_path):
    scenario = scenario_with(SITE, access=[{"name": "dsl", "rate": "8 Mbps"}])
    film = scenario.catalog.number("film/high")
    sessions = records(
        {"segments": 2, "bitrate_bps": 4e6, "startup_s": 0.25, "start_s": 604800.123456},
        {"id": 5, "startup_s": math.nan},
        {"id": 7, "segments": 1, "representation": film, "access": 0},
    )
    segments = records({"session": 7, "representation": film, "source": 3}, dtype=SEGMENT)
    runs = [run_with(name, SITE, sessions=sessions, segments=segments) for name in (PLANNER, "y")]
    made = Results.of(scenario, runs)
    made.save(tmp_path)
    return made


def test_the_files_have_names_and_gaps(results, tmp_path):
    table = pandas.read_csv(tmp_path / "sessions.csv")
    assert list(table["session"]) == [0, 5, 7] * 2
    assert (set(table["site"]), set(table["planner"])) == ({f"'{SITE}"}, {f"'{PLANNER}", "y"})
    assert list(table.loc[0, ["qoe", "start_s"]]) == [3.5, 604800.123456]
    assert list(table.loc[2, ["video", "representation", "access"]]) == ["film", "high", "dsl"]
    assert (tmp_path / "sessions.csv").read_text().splitlines()[2].endswith(",0,")
    segment = pandas.read_csv(tmp_path / "segments.csv").loc[1]
    assert list(segment[["planner", "session", "video", "source"]]) == ["y", 7, "film", "origin"]


@pytest.mark.parametrize("folder", [".", "copy"])
def test_the_tables_survive_loading_and_saving(results, tmp_path, folder):
    loaded = load_results(tmp_path)
    loaded.save(tmp_path / folder)
    for table in "sessions", "segments":
        assert results.rows(table)
        assert load_results(tmp_path / folder).rows(table) == results.rows(table)
        assert loaded.rows(table) == results.rows(table)


def test_another_run_replaces_the_tables(results, tmp_path):
    loaded = load_results(tmp_path)
    Results.of(results.scenario, [run_with("z", SITE, sessions=records({}))]).save(tmp_path)
    assert load_results(tmp_path).rows("segments") == []
    with pytest.raises(InputError, match=r"sessions\.csv: changed since"):
        loaded.rows("sessions")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("3.5", "good", "line 2.*good"),
        ("3.5", "", "line 2.*empty"),
        ("qoe", "q", "line 1.*qoe"),
        ("dsl", "d,l", "line 4.*cells"),
    ],
)
def test_a_damaged_table_is_refused(results, tmp_path, old, new, cause):
    path = tmp_path / "sessions.csv"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=f"sessions.csv.*{cause}"):
        load_results(tmp_path).rows("sessions")
