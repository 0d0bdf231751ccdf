"""The comparison of planners, on a run worked out on paper."""

import pytest

from telcocdn import InputError, Results, load_results
from telcocdn.formats.io.documents import write_json
from telcocdn.formats.results import results_document
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.report.comparison import comparison_tables, print_comparison
from telcocdn.report.remarks import notes
from tests.support.replays import replayed
from tests.support.scenarios import tiny


def document(caches="cold"):
    viewing = {"duration": "100 s", "buffer": "1 s", "caches": caches}
    sites = {"A": (0, 0), "B": (4, 0)}
    return tiny(sites=sites, links={"A-B": 100}, ingress={"A": 100}, viewing=viewing)


@pytest.fixture
def run():
    """B is filled with 4 MB of news and serves 3 MB of it. Later it fetches 1 MB of film."""
    plan = {"sites": {"B": {"stored": ["news/high"]}}, "routes": []}
    made = replayed(document(), [(0, "B news/high", 6), (60, "B film/high", 2)], plan)
    return Results.of(read_scenario(document()), [made]).runs[0]


def test_the_headline_comes_with_its_second_half_and_its_causes(run):
    tables = {title: dict(rows) for title, rows in comparison_tables({"x": run["metrics"]}).items()}
    assert tables["Comparison"] == {
        "From the origin, with fill": "5 MB",
        "On the ISP's links": "5 MB",
        "Served locally": "75.0%",
        "Start-up delay, median": "0 ms",
        "Start-up delay, p95": "142 ms",
        "Ingress, 95th percentile": "80 kbps",
        # With room for one segment, the film's viewer also waits 142 ms for its second one.
        "QoE score (Mbps)": "3.716",  # The mean of 4 and (8 - 4 × 0.142 - 4 × 0.142) / 2
        "Time stalled": "142 ms",
    }
    assert [*tables["Second half of the run"].values()] == [
        *("1 MB", "1 MB", "0.0%", "142 ms", "142 ms")
    ]
    causes = tables["Why bytes came from the origin"]
    assert (causes["First sight"], causes["Evicted"], causes["Fill"]) == ("1 MB", "0 B", "4 MB")


def test_the_terminal_leads_with_the_headline(run, capsys):
    print_comparison({"x": run["metrics"]})
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert lines[3:5] == ["From the origin, with fill 5 MB", "On the ISP's links 5 MB"]
    assert lines[lines.index("Second half of the run:") + 1] == "From the origin, with fill 1 MB"


def test_each_figure_has_a_column(run):
    (row,) = Results(read_scenario(document()), [run]).rows()
    assert not any(isinstance(cell, dict) for cell in row.values())
    assert (row["origin_total_bytes"], row["origin_first_sight_bytes"]) == (5e6, 1e6)
    assert (row["local_share"], row["settled_local_share"]) == (0.75, 0)


@pytest.mark.parametrize(
    ("caches", "planners", "said", "advised"),
    [("cold", 2, "started cold", False), ("warm", 1, "warm", False), ("warm", 2, "warm", True)],
)
def test_the_notes_say_how_caches_started(run, caches, planners, said, advised):
    text = " ".join(notes(read_scenario(document(caches)), [run] * planners, None))
    assert said in text
    assert ("viewing.caches=cold" in text) == advised


@pytest.mark.parametrize("damage", [None, {"fill": 1}])
@pytest.mark.parametrize("key", ["settled", "origin_bytes_by_cause"])
def test_damaged_figures_are_refused(run, tmp_path, key, damage):
    run["metrics"][key] = damage
    write_json(tmp_path / "results.json", results_document(read_scenario(document()), [run], None))
    with pytest.raises(InputError, match=key):
        load_results(tmp_path)
