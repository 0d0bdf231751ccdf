"""The forecast from measured demand."""

import pytest

from controller.control.forecast import forecast
from telcocdn.formats.http.measured_demand import MeasuredDemand
from tests.support.flow_tables import inventory_of
from tests.support.scenarios import triangle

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
