"""Demand over time: schedules, churn, releases, flash crowds, and what planners are told."""

import numpy as np
import pytest

from telcocdn.errors import InputError
from telcocdn.formats.scenario.loader import load_scenario, read_scenario, scenario_document
from telcocdn.workload.forecast import expected_viewers, past_viewers, periods
from telcocdn.workload.sessions import Sessions, arrivals, streaming_sessions
from telcocdn.workload.timeline import Timeline
from tests.support.scenarios import tiny

HOUR, DAY = 3600, 86400


def varied(**settings):
    """At A, 3 viewers watch news/high and 1 watches film/low. B has no viewers."""
    document = tiny(
        sites={"A": (0, 0), "B": (0, 0)},
        links={"A-B": 1},
        ingress={"A": 1},
        demand={"A news/high": 12, "A film/low": 1},
        **settings,
    )
    return read_scenario(document)


def viewers_at(scenario, at_s):
    return Timeline(scenario).mean_viewers(at_s, at_s + 1)


def test_cad_paper_has_the_papers_table_and_sizes():
    scenario = load_scenario("cad-paper")
    found = [
        [viewers_at(scenario, day * DAY + hour * HOUR)[5].sum() for hour in (0.5, 8, 20)]
        for day in range(3)
    ]
    assert np.array(found) == pytest.approx(np.array([[20, 10, 40], [35, 30, 70], [50, 30, 60]]))
    assert scenario.demand_bps.shape == (16, 7000)
    assert scenario.catalog.size_bytes.sum() == pytest.approx(6e12, rel=1e-3)
    assert {site.cores for site in scenario.topology.sites} == {16}
    assert set(scenario.topology.arcs.capacity_bps) == {400e6, 500e6}


def test_a_schedule_repeats_and_keeps_the_mean():
    # The mean level is (10 × 1 + 30 × 5) / 40 = 4, which is A's number of viewers.
    stages = [{"duration": "10 s", "level": 1}, {"duration": "30 s", "level": 5}]
    scenario = varied(variation={"schedule": stages}, viewing={"duration": "40000 s"})
    levels = [viewers_at(scenario, at_s).sum() for at_s in (-1, 0, 9, 10, 39, 40)]
    assert levels == pytest.approx([5, 1, 1, 5, 5, 1])
    times = Sessions.join(streaming_sessions(scenario)).start_s
    assert np.mean(times % 40 < 10) == pytest.approx(10 / 160, rel=0.1)


def test_churn_trades_popularity_at_midnight():
    scenario = varied(variation={"churn": "100%"})
    assert viewers_at(scenario, DAY - 1)[0].tolist() == [3, 0, 0, 0, 0, 1]
    assert viewers_at(scenario, DAY)[0].tolist() == [0, 0, 1, 3, 0, 0]


def test_churn_moves_the_stated_part_of_the_catalog():
    scenario = load_scenario("att-east", overrides=["variation.churn=20%"])
    moved = viewers_at(scenario, 2 * DAY) != viewers_at(scenario, DAY)
    assert len(set(scenario.catalog.video[moved.any(axis=0)])) == 12


def test_a_release_is_unwatched_before_it_comes_out_and_then_fades():
    releases = {"videos": 1, "every": "1 d", "share": "50%", "half_life": "1 d"}
    scenario = varied(variation={"releases": releases})
    film = [viewers_at(scenario, day * DAY)[0, 3:].sum() for day in range(3)]
    # Of 4 viewers the release draws 2, then 1; a quarter of the others watch it anyway.
    assert film == pytest.approx([0, 2 + 2 / 4, 1 + 3 / 4])
    assert [viewers_at(scenario, day * DAY).sum() for day in range(3)] == pytest.approx([4] * 3)


def test_a_flash_crowd_adds_viewers_where_and_when_it_says():
    crowd = {"video": "film", "start": "60 s", "duration": "30 s", "viewers": 90, "sites": ["B"]}
    scenario = varied(variation={"flash_crowds": [crowd]}, viewing={"duration": "200 s"})
    assert viewers_at(scenario, 60).tolist() == [[3, 0, 0, 0, 0, 1], [0, 0, 0, 30, 30, 30]]
    sessions = Sessions.join(streaming_sessions(scenario))
    times = sessions.start_s[sessions.site == 1]
    assert 60 <= times.min() < times.max() < 90
    assert len(times) == pytest.approx(90 * 30 / 8, rel=0.2)


def test_the_mix_sets_how_long_viewers_stay_and_keeps_the_demand():
    mix = {"early": "50%", "drop_out": "20%", "steady": "30%"}
    scenario = varied(viewing={"duration": "30000 s", "mix": mix})
    sessions = Sessions.join(streaming_sessions(scenario))
    # Of 8 segments, an early quitter watches 1 and a drop-out any number from 1 to 8.
    shares = np.bincount(sessions.segments)[1:] / len(sessions.segments)
    assert shares == pytest.approx([0.525, *[0.025] * 6, 0.325], abs=0.01)
    assert not sessions.first_segment.any()
    assert sessions.segments.sum() / 30000 == pytest.approx(4, rel=0.02)


def test_a_window_has_the_sessions_of_the_longer_run():
    whole = Sessions.join(arrivals(varied(), 0, 1000))
    window = Sessions.join(streaming_sessions(varied(viewing={"start": "290 s"})))
    inside = whole.select((whole.start_s >= 290) & (whole.start_s < 320))
    assert len(window.site) > 5
    assert window.start_s + 290 == pytest.approx(inside.start_s)
    assert window.representation.tolist() == inside.representation.tolist()


def test_a_forecast_counts_the_requests_of_the_past():
    scenario = varied(viewing={"buffer": "3 s"})
    counted = np.zeros((2, 6))
    for start_s, site, rep, _, count in zip(*Sessions.join(arrivals(scenario, 0, 99)), strict=True):
        counted[site, rep] += sum(40 <= start_s + max(0, n - 2) < 90 for n in range(count))
    assert past_viewers(scenario, 40, 90) == pytest.approx(counted / 50)


@pytest.mark.parametrize(("demand", "news"), [("expected", [3, 0, 3]), ("forecast", [3, 3, 0])])
def test_a_forecast_lags_the_truth_by_a_day(demand, news):
    scenario = varied(
        variation={"churn": 1}, viewing={"duration": "3 d"}, planning={"demand": demand}
    )
    starts, told = zip(*periods(scenario), strict=True)
    assert starts == (0, DAY, 2 * DAY)
    assert [each.demand_bps[0, 0] / 4e6 for each in told] == pytest.approx(news, abs=0.09)
    assert not any(each.variation.churn for each in told)


def test_the_explicit_form_keeps_every_setting():
    scenario = varied(
        variation={
            "schedule": [{"duration": "1 h", "level": 2}],
            "churn": "5%",
            "releases": {"videos": 1, "every": "2 h"},
            "flash_crowds": [{"video": "news", "start": "1 h", "duration": "5 min", "viewers": 7}],
        },
        viewing={"start": "1 h", "mix": {"early": 0.5, "steady": 0.5}},
        planning={"period": "6 h", "demand": "forecast", "history": "2 d"},
    )
    again = read_scenario(scenario_document(scenario))
    for block in ("variation", "viewing", "planning"):
        assert getattr(again, block) == getattr(scenario, block)


CROWD = {"video": "nwes", "start": "0 s", "duration": "1 s", "viewers": 1}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"viewing": {"mix": {"early": 0.5}}}, "add up to 0.5"),
        ({"viewing": {"mix": {"early": 1}, "watch": "1 s"}}, "keep one"),
        ({"viewing": {"duration": "401 d"}}, "limit of 400 days"),
        ({"planning": {"demand": "psychic"}}, "planning.demand: should be 'expected', "),
        ({"variation": {"schedule": [{"duration": "1 h", "level": 0}]}}, "every level is zero"),
        ({"variation": {"releases": {"videos": 2, "every": "1 d"}}}, "fewer than the catalog's 2"),
        ({"variation": {"flash_crowds": [CROWD]}}, "did you mean 'news'"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        varied(**settings)


@pytest.mark.parametrize(
    "viewing",
    [{"watch": "70 s"}, {"mix": {"early": 0.2, "drop_out": 0.5, "steady": 0.3}}],
    ids=["stretches", "mix"],
)
def test_expected_viewers_are_those_that_the_sessions_make(viewing):
    changes = [
        "demand.viewers=0",
        "catalog.duration=100 s",
        f"viewing={viewing | {'buffer': '1 s'}}",
        "variation.flash_crowds=[{video: v07, start: 0 s, duration: 20 s, viewers: 20000}]",
    ]
    scenario = load_scenario("att-east", overrides=changes)
    for span in (0, 10), (10, 40), (40, 80), (80, 200), (200, 300):
        expected = expected_viewers(scenario, Timeline(scenario), *span).sum()
        # A viewer asks for a segment half a second before it is, on average, watching it.
        counted = past_viewers(scenario, span[0] - 0.5, span[1] - 0.5).sum()
        assert expected == pytest.approx(counted, rel=0.03)


def test_constant_demand_is_told_as_it_stands():
    scenario = varied(viewing={"mix": {"drop_out": 1}})
    assert next(periods(scenario))[1].demand_bps == pytest.approx(scenario.demand_bps, rel=1e-12)
