"""What `cad` stores."""

import pytest

from tests.support.scenarios import planned, tiny

#  origin --- A
#
#               demand × cpu / size
#  news/low       12   × 0.1 / 1   = 1.2
#  news/high       8   × 0.5 / 4   = 1.0    a master takes its ladder's highest cost
#  film/mid        3   × 0.5 / 2   = 0.75
#  news/mid        2   × 0.5 / 2   = 0.5
#  film/low        4   × 0.1 / 1   = 0.4
#  film/high       0               = 0
DEMAND = {"A news/low": 12, "A news/high": 8, "A film/mid": 3, "A news/mid": 2, "A film/low": 4}


def stored(document, site="A"):
    return set(planned(document)["sites"][site]["stored"])


@pytest.mark.parametrize(
    ("storage_mb", "expected"),
    [
        (0.999, ""),
        (1, "news/low"),
        (5, "news/low news/high"),
        (7, "news/low news/high film/mid"),
        (9, "news/low news/high film/mid news/mid"),
        (10, "news/low news/high film/mid news/mid film/low"),
    ],
)
def test_a_site_stores_in_order_of_value(storage_mb, expected):
    document = tiny(sites={"A": (storage_mb, 0)}, ingress={"A": 100}, demand=DEMAND)
    assert stored(document) == set(expected.split())


def test_what_does_not_fit_is_passed_over_and_still_planned_for():
    # At A, news/high is second in value and too large. B stores it.
    document = tiny(
        sites={"A": (4, 0), "B": (4, 0)},
        links={"A-B": 100},
        ingress={"A": 100},
        demand=DEMAND | {"B news/high": 40},
    )
    site = planned(document)["sites"]["A"]
    assert set(site["stored"]) == {"news/low", "film/mid", "film/low"}
    assert site["serve"] == {"news/high": [{"from": "B", "share": 1}]}


def test_spare_storage_takes_what_other_sites_value_most():
    document = tiny(
        sites={"A": (2, 0), "B": (0, 0)},
        links={"A-B": 100},
        ingress={"A": 100},
        demand={"B news/mid": 1, "B film/mid": 2},
    )
    assert stored(document) == {"film/mid"}


def test_without_any_cpu_cost_the_value_is_demand_over_size():
    ladder = [{"name": "high", "bitrate": "4 Mbps"}, {"name": "low", "bitrate": "1 Mbps"}]
    demand = {"A news/high": 4, "A film/high": 12, "A news/low": 2, "A film/low": 0.5}
    document = tiny(sites={"A": (5, 0)}, ingress={"A": 100}, ladder=ladder, demand=demand)
    assert stored(document) == {"film/high", "news/low"}


def test_a_stated_size_replaces_bitrate_times_duration():
    ladder = [{"name": "high", "bitrate": "4 Mbps", "size": "1 MB"}]
    document = tiny(sites={"A": (2, 0)}, ingress={"A": 100}, ladder=ladder)
    assert stored(document) == {"news/high", "film/high"}


@pytest.mark.parametrize("bps", [1000.01, 1000.2, 3333.7])
def test_storage_of_100_percent_holds_the_catalog_whatever_the_rounding(bps):
    ladder = [{"name": f"r{n}", "bitrate": f"{bps * n} bps"} for n in (1, 2, 3, 4)]
    document = tiny(sites={"A": (0, 0)}, ingress={"A": 100}, ladder=ladder)
    document["topology"]["sites"][0]["storage"] = "100%"
    assert len(stored(document)) == 8
