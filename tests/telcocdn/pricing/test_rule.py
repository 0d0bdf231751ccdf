"""The priced rule as real caches run it, uncompiled."""

import random

import numpy as np
import pytest

from telcocdn.model.plan import Prices
from telcocdn.pricing.counts import COUNT, LONGEST_HALF_LIFE_S, add, remembered, share
from telcocdn.pricing.demand import Demand, note_request, send_batch
from telcocdn.pricing.layout import Layout
from telcocdn.pricing.popularity import estimate
from telcocdn.pricing.queue import Queues, enter, leave, victim
from telcocdn.pricing.sources import keeper, master_comes_in_time, master_pays
from telcocdn.pricing.viewings import follow, reach
from telcocdn.pricing.worth import Market, worth

DAY_S, LINK = 86400.0, 0.1


def market_of(videos=3, segments=64, sites=3):
    """Each video has a master of 1,000 B a segment and a rung of 500 B. The sites form a line."""
    video, is_rung = np.divmod(np.arange(2 * videos), 2)
    layout = Layout.of(
        video,
        master=2 * video,
        video=video,
        segments=segments,
        size=1000 - 500 * is_rung,
        segment_s=1,
        cpu_s=0.5 * is_rung,
    )
    market = Market.open(layout, Demand.unknown(layout, sites, 10), range(sites), 1, sites)
    link = LINK * abs(np.subtract.outer(range(sites), range(sites)))
    market.set_prices(
        np.column_stack([link, np.ones(sites)]), np.full(sites, 50.0), np.zeros(sites)
    )
    return market


def watch(market, site, rep, now_s, segments=1):
    for position in range(segments):
        note_request(market.demand, market.layout, site, rep, position, now_s + position)
    send_batch(market.demand, market.layout, now_s)


def shares(market, site, rep, now_s):
    estimate(market.demand.popularity, market.layout, site, rep, now_s)
    return market.demand.popularity.estimates[rep, site]


def test_a_count_halves_in_its_half_life():
    counts = np.zeros((1, 1), COUNT)
    add(counts, 0, 0, 5.0)
    add(counts, 0, 0, 5.0 + LONGEST_HALF_LIFE_S)
    assert remembered(counts, 0, 0, 5.0 + 2 * LONGEST_HALF_LIFE_S) == pytest.approx(0.75)


def test_an_estimate_follows_a_crowd_in_minutes_and_remembers_a_rare_film_for_weeks():
    counts, rare, crowded = np.zeros((3, 1), COUNT), 0, 1
    for hour in range(21 * 24):
        for row in [-1] * 10 + [rare] * (hour % 120 == 0):
            add(counts, row, 0, 3600.0 * hour)
    now_s = 21 * DAY_S
    # It had 5 of 5,040 viewings, the last a day ago.
    assert share(counts, rare, 0, 0, now_s) == pytest.approx(5 / 5040, rel=0.25)
    for second in range(120):
        for row in crowded, -1:
            add(counts, row, 0, now_s + second)
    assert share(counts, crowded, 0, 0, now_s + 120) > 0.9


def test_viewings_are_told_apart_without_sessions():
    market = market_of()
    asked = [(0, 0), (1, 1), (0, 1), (1, 2), (2, 2), (2, 3), (40, 3), (3, 60)]
    begins = [follow(market.demand.viewings, market.layout, 0, 0, *each) for each in asked]
    #                                                            a seek; back after a long pause
    assert begins == [True, False, True, False, False, False, True, True]


def test_drop_off_is_learnt():
    market = market_of()
    for viewing in range(400):
        watch(market, 0, 0, 100.0 * viewing, segments=64 if viewing % 4 == 0 else 8)
    chances = [reach(market.demand.viewings, 0, position, 64) for position in (0, 5, 30, 63)]
    assert chances == pytest.approx([1, 1, 0.25, 0.25], abs=0.015)


@pytest.mark.parametrize("alike", [True, False])
def test_a_video_is_judged_by_the_usual_rungs_only_if_videos_are_alike(alike):
    market, rng = market_of(videos=101, segments=1), random.Random(1)
    for viewing in range(600):
        video = rng.randrange(100)
        watch(market, 0, 2 * video + (rng.randrange(2) if alike else video % 2), 600.0 * viewing)
    watch(market, 0, 200, now_s := 600.0 * 600)
    seen, unseen = (shares(market, 0, rep, now_s + 1)["everywhere"] for rep in (200, 201))
    assert unseen / seen > 0.5 if alike else unseen / seen < 0.05


def test_the_others_hear_of_a_viewing_with_its_batch():
    market = market_of()
    note_request(market.demand, market.layout, 0, 0, 0, 1.0)
    assert shares(market, 0, 0, 1.0)["everywhere"] > 0 == shares(market, 1, 0, 1.0)["everywhere"]
    send_batch(market.demand, market.layout, 2.0)
    assert shares(market, 1, 0, 2.0)["everywhere"] > 0


def test_what_first_further_and_derivable_copies_are_worth():
    market, now_s = market_of(), 1000.0
    queues = Queues.empty(market.layout, 1, 3)
    for viewing in range(60):
        watch(market, viewing % 3, viewing % 2, 10.0 * viewing)
    chance = reach(market.demand.viewings, 0, 9, 64)
    master, rung = (shares(market, 0, rep, now_s).copy() for rep in (0, 1))
    here, in_all = (master[name] + rung[name] / 2 for name in ("here", "everywhere"))
    usual = 1.5 * LINK

    assert worth(market, 0, 0, 9, now_s) == pytest.approx(chance * (in_all + usual * here))
    alone = rung["everywhere"] + usual * rung["here"]
    assert worth(market, 0, 1, 9, now_s) == pytest.approx(chance * alone)
    enter(market, queues, 2, 0, 9, 1.0)
    assert worth(market, 0, 0, 9, now_s) == pytest.approx(chance * 2 * LINK * here)
    derivable = rung["everywhere"] * 50 * 0.5 / 500 + usual * rung["here"]
    assert worth(market, 0, 1, 9, now_s) == pytest.approx(chance * derivable)

    # Of two copies, exactly one counts as the first.
    enter(market, queues, 0, 0, 9, 1.0)
    lesser, greater = sorted(worth(market, site, 0, 9, now_s) for site in (0, 2))
    assert lesser < chance * in_all / 5 and greater > chance * in_all  # noqa: PT018


def test_segments_go_in_order_of_worth():
    market, now_s, rng = market_of(videos=12, segments=70, sites=2), 1e5, random.Random(2)
    queues = Queues.empty(market.layout, 1, 2)
    for viewing in range(300):
        watch(market, 0, 2 * int(12 * rng.random() ** 2), 100.0 * viewing, rng.randint(1, 70))
    held = {(2 * rng.randrange(12), rng.randrange(1, 70)) for _ in range(150)}
    values = {each: worth(market, 0, *each, now_s) for each in held}
    for each in held:
        enter(market, queues, 0, *each, values[each])
    while held:
        going = victim(market, queues, 0, 0, now_s := now_s + 2)
        assert values[going] == pytest.approx(min(map(values.get, held)), rel=0.02)
        held.remove(going)
        leave(market, queues, 0, *going)
    assert (queues.areas["size"].sum(), market.held.sum()) == (0, 0)


@pytest.mark.parametrize(
    ("prices", "expected"),
    [((1, 1, 1), 0), ((1, 0.5, 0.5), 0), ((1, 1, 0), 2), ((1, 0, 0), 1), ((0, 0, 0), 0)],
)
def test_a_first_copy_goes_to_the_nearest_site_with_much_cheaper_storage(prices, expected):
    market = market_of()
    watch(market, 0, 0, 0.0)
    market.storage_price[0] = prices
    assert keeper(market, 0, 0, 5, 1.0) == expected


@pytest.mark.parametrize(
    ("viewings", "price", "pays"), [(1, 0, False), (40, 0, True), (40, 9, False)]
)
def test_a_master_is_fetched_ahead_for_a_video_that_will_be_watched_and_kept(viewings, price, pays):
    market = market_of()
    market.storage_price[:] = price
    for viewing in range(viewings):
        watch(market, 0, 1 - viewing % 2, 100.0 * viewing, segments=64)
    assert master_pays(market, 0, 1, 5, DAY_S, DAY_S) is pays


def test_a_slow_origin_leaves_no_time_for_a_master():
    paces = [master_comes_in_time(market_of(), 1, pace, 0.8) for pace in (0.0002, 0.0004)]
    assert paces == [True, False]  # 0.5 s to transcode, and 0.2 s or 0.4 s to fetch


def test_centrality_is_what_a_second_copy_saves_the_other_sites():
    link = np.random.default_rng(1).random((6, 5)) * (1 - np.eye(6, 5))
    expected = [
        sum(
            max(link[first, to] - link[at, to], 0)
            for first in range(5)
            for to in {*range(5)} - {at}
        )
        for at in range(5)
    ]
    assert Prices(link, np.ones(5)).centrality == pytest.approx(np.divide(expected, 5 * 4))
