"""The controller's pure parts: cabling, abilities, the forecast and steering."""

from dataclasses import replace

import pytest

from controller.control.forecast import forecast
from controller.control.steering import steering_table
from controller.openflow.capabilities import limitations, read_capabilities
from controller.openflow.discovery import LOST_PROBES, LinkDiscovery
from controller.openflow.framework import ofp, parser
from dash_server.steering_server import Steerer
from telcocdn.formats.http.measured_demand import MeasuredDemand
from telcocdn.model.outage import without_links
from tests.support.flow_tables import inventory_of
from tests.support.scenarios import triangle

A, B, C, ORIGIN = range(4)


@pytest.fixture
def inventory():
    return inventory_of(triangle(planning={"history": "100 s"}))


def exchange_probes(inventory, discovery, lost=()):
    names = inventory.scenario.topology.names
    for node, port, frame in discovery.probes(range(4)):
        (far,) = [names.index(n) for n, p in inventory.nodes[node].ports.items() if p == port]
        if (node, far) not in lost:
            assert discovery.heard(far, inventory.port(far, node), frame) is None


def test_a_link_that_falls_silent_one_way_is_dead_until_it_is_heard(inventory):
    discovery = LinkDiscovery(inventory, "secret")
    exchange_probes(inventory, discovery)
    for _ in range(LOST_PROBES + 1):
        assert not discovery.dead()
        exchange_probes(inventory, discovery, lost=[(B, A)])
    assert discovery.dead() == {(A, B)}
    exchange_probes(inventory, discovery)
    assert set(discovery.states().values()) == {"up"}


def test_a_link_that_never_carried_lldp_stays_in_use(inventory):
    discovery = LinkDiscovery(inventory, "secret")
    for _ in range(10):
        exchange_probes(inventory, discovery, lost=[(A, B), (B, A)])
    assert (discovery.states()[A, B], discovery.dead()) == ("unverified", set())


def test_only_a_signed_probe_can_show_a_mismatch(inventory):
    discovery = LinkDiscovery(inventory, "secret")
    assert discovery.heard(C, 2, LinkDiscovery(inventory, "guess").probes([A])[0][2]) is None
    assert not discovery.dead()
    assert discovery.heard(C, 2, discovery.probes([A])[0][2]) == (
        "port 101 of A should lead to port 100 of B, but leads to port 2 of C"
    )
    assert discovery.dead() == {(A, B)}


@pytest.mark.parametrize(
    ("types", "flags", "most", "lack"),
    [
        (0b1101, 0b11, 100, "has no weighted select groups"),
        (0b1111, 0b10, 100, "has no weighted select groups"),
        (0b1111, 0b01, 100, "cannot watch ports"),
        (0b1111, 0b11, 2, "has room for 2 select groups"),
    ],
)
def test_a_missing_ability_is_named(types, flags, most, lack):
    actions = 1 << ofp.OFPAT_OUTPUT | 1 << ofp.OFPAT_PUSH_VLAN | 1 << ofp.OFPAT_SET_FIELD
    features = parser.OFPGroupFeaturesStats(types, flags, [most] * 4, [actions] * 4)
    (named,) = limitations(read_capabilities(features), 15)
    assert named.startswith(lack)


def test_the_forecast_takes_the_scenario_for_unobserved_time(inventory):
    watched = {"/news/manifest.mpd": {"low": 300}, "/other/manifest.mpd": {"low": 9}}
    measured = [MeasuredDemand(observed_s=seconds, watched_s=watched) for seconds in (100, 25, 100)]
    told = forecast(inventory, measured, {C: 50})
    high, low = map(told.catalog.number, ["news/high", "news/low"])
    # 300 s of 1 Mbps in 100 s. The scenario has 12 Mbps of high at B.
    assert told.demand_bps[:, low] == pytest.approx([3e6, 3e6, 1.5e6])
    assert told.demand_bps[:, high] == pytest.approx([0, 9e6, 0])
    assert told.demand_bps.sum() == pytest.approx(16.5e6)


def test_viewers_go_to_the_nearest_cache_that_they_can_reach(inventory):
    live = without_links(inventory.scenario.topology, {(A, B)})
    steerer = Steerer(steering_table(inventory, live, [{B}]))
    assert steerer.pathways("10.2.1.77") == ["C", "A"]
    assert steerer.pathways("::ffff:10.1.1.1") == ["A", "C"]
    assert steerer.pathways("2001:db8::1") == ["A", "C"]
    # With every cache shunned, a doubtful one is better than none.
    assert Steerer(steering_table(inventory, live, [{A, B, C}])).pathways("10.2.1.7")[0] == "B"


def test_the_longest_prefix_wins(inventory):
    wide = inventory.nodes[C].viewers[0].model_copy(update={"prefix": "10.0.0.0/8"})
    nodes = [*inventory.nodes]
    nodes[C] = nodes[C].model_copy(update={"viewers": [wide]})
    table = steering_table(replace(inventory, nodes=nodes), inventory.scenario.topology, [])
    assert [Steerer(table).pathways(ip)[0] for ip in ("10.2.1.9", "10.2.2.9")] == ["B", "C"]
