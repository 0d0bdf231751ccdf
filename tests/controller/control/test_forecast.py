"""The forecast from measured demand."""

from dataclasses import replace

import pytest

from controller.caches.site_plans import site_plan
from controller.control.forecast import forecast
from telcocdn.formats.http.measured_demand import MeasuredDemand
from telcocdn.formats.inventory.schema import Mode
from telcocdn.planners import make_plan
from tests.support.flow_tables import inventory_of
from tests.support.scenarios import tiny, triangle

A, B, C, ORIGIN = range(4)


@pytest.fixture
def inventory():
    return inventory_of(triangle(planning={"history": "100 s"}))


def test_the_forecast_takes_the_scenario_for_unobserved_time(inventory):
    watched = {"/news/manifest.mpd": {"low": 300}, "/other/manifest.mpd": {"low": 9}}
    measured = [MeasuredDemand(observed_s=seconds, watched_s=watched) for seconds in (100, 25, 100)]
    told = forecast(inventory, measured, {C: 50})
    high, low = map(told.catalog.number, ["news/high", "news/low"])
    # 300 s of 1 Mbps in 100 s. The scenario has 12 Mbps of high at B.
    assert told.demand_bps[:, low] == pytest.approx([3e6, 3e6, 1.5e6])
    assert told.demand_bps[:, high] == pytest.approx([0, 9e6, 0])
    assert told.demand_bps.sum() == pytest.approx(16.5e6)


@pytest.mark.parametrize(("is_known", "copies_mb"), [(False, 2), (True, 4)])
def test_a_quarter_of_storage_is_kept_for_surprises_unless_demand_is_known(is_known, copies_mb):
    # Four copies, of 1, 1, 2 and 2 MB, are wanted alike. Three fit in 4 MB, and two in 3 MB.
    demand = {f"A {video}/{name}": 1 for video in ("news", "film") for name in ("mid", "low")}
    inventory = inventory_of(tiny(sites={"A": (4, 0)}, ingress={"A": 40}, demand=demand))
    inventory = replace(inventory, demand_is_known=is_known)
    told = forecast(inventory, [MeasuredDemand(observed_s=0, watched_s={})], {})
    part = site_plan(inventory, make_plan(told, "joint"), A)
    assert (part.prices is None) == is_known
    assert part.lru_bytes == (4 - copies_mb) * 1e6


@pytest.mark.parametrize(
    ("mode", "own", "expected"),
    [
        (Mode.NONE, "shortest", ("shortest", "shortest")),
        (Mode.NONE, "ecmp", ("ecmp", "ecmp")),
        (Mode.OVERLAY, "ecmp", ("planned", "ecmp")),
        (Mode.FABRIC, "shortest", ("planned", "planned")),
    ],
)
def test_the_planner_is_told_which_paths_it_cannot_choose(inventory, mode, own, expected):
    inventory = replace(inventory, forwarding=mode, routing=own)
    told = forecast(inventory, [MeasuredDemand(observed_s=0, watched_s={})] * 3, {})
    assert (told.routing.between_sites, told.routing.from_origin) == expected
