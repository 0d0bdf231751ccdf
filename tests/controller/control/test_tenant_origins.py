"""Two tenants whose videos have the same path, each on an origin of its own."""

from types import SimpleNamespace

import pytest

from controller.control.forecast import forecast
from controller.control.purges import Purges
from controller.journal import Journal
from controller.state.records import StateStore
from telcocdn.formats.http.measured_demand import MeasuredDemand
from tests.support.flow_tables import inventory_of
from tests.support.local_controller import MemoryBackend
from tests.support.scenarios import tiny

PATH = "/v/manifest.mpd"


@pytest.fixture
def inventory():
    document = tiny(sites={"A": (4, 0)}, ingress={"A": 40}, planning={"history": "100 s"})
    for video in document["catalog"]["videos"]:
        video["manifest"] = PATH
    owned = {"a": "news", "b": "film"}
    document["tenants"] = [{"name": n, "lease": "1 MB", "videos": [v]} for n, v in owned.items()]
    return inventory_of(document)


def test_measured_demand_goes_to_its_tenants_video(inventory):
    watched = {f"//@a{PATH}": {"low": 100}, f"//@b{PATH}": {"low": 300}}
    told = forecast(inventory, [MeasuredDemand(observed_s=100, watched_s=watched)], {})
    rates = [told.demand_bps[0, told.catalog.number(name)] for name in ("news/low", "film/low")]
    assert rates == pytest.approx([1e6, 3e6])


@pytest.mark.parametrize(
    ("order", "expected"),
    [
        (["film"], [("b", PATH)]),
        ([PATH], [("a", PATH), ("b", PATH)]),
        ([PATH, "a"], [("a", PATH)]),
        (["/other.mpd"], [(None, "/other.mpd")]),
    ],
)
def test_a_purge_names_its_tenant(inventory, order, expected):
    told, store = {}, StateStore(MemoryBackend(), inventory, Journal())
    cache = SimpleNamespace(site_name="A", purged=set(), purge=told.update)
    Purges(inventory, [cache], store, Journal()).add(*order)
    assert [*told.values()] == expected
