"""Live channels in the simulator. A Mbps for the run's 80 s is 10 MB."""

import pytest

from telcocdn import InputError, load_results, simulate
from telcocdn.formats.io.documents import write_json
from telcocdn.formats.results import results_document
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.report.channels import channel_rows
from telcocdn.report.remarks import warnings
from tests.support.scenarios import channel, tiny, with_background

MB = 1e6


def line(*audience, links=None, viewing=None, **settings):
    #  origin --- A --- B --- C
    return tiny(
        sites=dict.fromkeys("ABC", (5, 0)),
        links={"A-B": 100, "B-C": 100} | (links or {}),
        ingress={"A": 100},
        channels=[channel(*audience)],
        viewing={"duration": "80 s"} | (viewing or {}),
        **settings,
    )


def simulated(document):
    """Return the metrics, the channel's row, and the MB on each link that carried any."""
    results = simulate(read_scenario(document), "origin")
    links = {row["from"] + row["to"]: row["bytes"] / MB for row in results.rows("links")}
    return results.rows()[0], results.rows("channels")[0], {k: v for k, v in links.items() if v}


@pytest.mark.parametrize("model", ["auto", "flows"])
def test_each_watched_segment_enters_once_and_crosses_each_link_once(model):
    late = {"viewers": 2, "sites": "C", "representation": "low", "start": "160 s"}
    document = line("1000 B high", late, viewing={"start": "100 s", "model": model})
    metrics, sport, links = simulated(with_background(document, {"B-C": 2}))
    assert links == {"originA": 42.5, "AB": 42.5, "BC": 22.5}
    expected = {
        "interdomain_bytes": 42.5 * MB,
        "floor_bytes": 42.5 * MB,
        "origin_first_sight_bytes": 42.5 * MB,
        "isp_background_bytes": 20 * MB,
        "delivered_bytes": 40_005 * MB,
        "peer_bytes": 42.5 * MB,
        "settled_interdomain_bytes": 22.5 * MB,
        "settled_delivered_bytes": 20_005 * MB,
        "mlu": 0.05,
    }
    assert {name: metrics[name] for name in expected} == expected
    assert (sport["sessions"], sport["watched_s"], sport["stalled_s"]) == (1002, 80_040, 0)
    assert (sport["origin_copies"], sport["isp_bytes"]) == (1, 45 * MB)


def test_a_narrow_link_stalls_everyone_below_it():
    # 99% of 2 Mbps carries 49.5% of the stream.
    results = simulate(read_scenario(line("10 A,B,C", links={"A-B": 2})), "origin")
    (sport,) = results.rows("channels")
    assert sport["stalled_s"] == pytest.approx(20 * 80 * 0.505)
    assert results.rows()[0]["live_stalled_share"] == pytest.approx(0.505 * 2 / 3)
    assert sport["isp_bytes"] == 2 * 19.8 * MB
    assert any("sport stalled" in text for text in warnings(results.scenario, results.runs, None))


def test_adaptive_viewers_step_down_behind_a_narrow_link():
    _, sport, links = simulated(line("10 B,C", links={"B-C": 2}, viewing={"abr": "throughput"}))
    assert links == {"originA": 50, "AB": 50, "BC": 10}
    assert (sport["bitrate_bps"], sport["stalled_s"]) == (2.5e6, 0)


def test_access_links_choose_the_rungs_or_stall_those_who_keep_theirs():
    access = [
        {"name": "fibre", "share": 0.75, "rate": "100 Mbps"},
        {"name": "dsl", "share": 0.25, "rate": "2 Mbps"},
    ]
    _, sport, links = simulated(line("2 A", viewing={"abr": "bola", "access": access}))
    assert (sport["bitrate_bps"], sport["stalled_s"]) == (3.25e6, 0)
    assert links == {"originA": 40 * (1 - 0.25**2) + 10 * (1 - 0.75**2)}
    assert simulated(line("100 A", viewing={"access": access}))[1]["stalled_s"] == 25 * 40


def test_downloads_get_what_a_channel_leaves():
    quiet, busy = (
        simulated(line(audience, links={"A-B": 5}, demand={"B news/low": 2}))[0]
        for audience in ("10 A", "10 B")
    )
    # 2 Mbps of downloads have 5 Mbps, or 1 Mbps.
    assert busy["stalled_share"] > 0.25 > 0.05 > quiet["stalled_share"]


def test_a_cut_link_moves_the_tree():
    cut = {"kind": "link", "between": ["A", "C"], "start": "20 s", "duration": "20 s"}
    links = simulated(line("10 C", links={"A-C": 100}, faults=[cut]))[2]
    assert links == {"originA": 40, "AC": 30, "AB": 10, "BC": 10}


def test_the_viewers_of_a_dead_cache_move_and_the_channel_still_enters_once():
    faults = [{"kind": "cache", "site": site, "start": "60 s"} for site in "AC"]
    _, sport, links = simulated(line("10 A,C", faults=faults))
    assert links == {"originA": 40, "AB": 40, "BC": 30}
    assert (sport["watched_s"], sport["origin_copies"]) == (1600, 1)


def test_without_storage_every_viewer_is_a_copy_from_the_origin():
    document = line("3 B")
    for site in document["topology"]["sites"]:
        site["storage"] = "0 B"
    metrics, sport, _ = simulated(document)
    assert sport["origin_copies"] == 3
    assert (metrics["origin_not_cacheable_bytes"], metrics["local_bytes"]) == (80 * MB, 0)


def test_plans_series_and_saved_results_count_the_channel(tmp_path):
    show = {"viewers": 1, "sites": "C", "start": "30 s", "duration": "20 s"}
    document = line(show, planning={"period": "40 s"}, tenants=[{"name": "tv"}])
    document["channels"][0]["tenant"] = "tv"
    made = simulate(read_scenario(document), "lru")
    write_json(tmp_path / "results.json", results_document(made.scenario, made.runs, None))
    results = load_results(tmp_path)
    assert [row["interdomain_bytes"] for row in results.rows("plans")] == [5 * MB, 5 * MB]
    busy = {row["time_s"]: row["interdomain_bps"] for row in results.rows("series")}
    assert busy == {time_s: 4e6 * (30 <= time_s < 50) for time_s in busy}
    (row,) = channel_rows(results.runs)
    assert row == ["lru", "sport", "1", "4 Mbps", "0.0%", "10 MB", "10 MB", "1.00"]


def test_too_many_changes_are_refused_at_once():
    document = line(planning={"period": "1 s"}, viewing={"duration": "9000 s"})
    document["channels"] = [channel(name=f"c{number}") for number in range(400)]
    with pytest.raises(InputError, match=r"channels: .* past the simulator's limit"):
        simulate(read_scenario(document), "origin")
