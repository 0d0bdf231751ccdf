"""Link discovery by LLDP."""

import pytest

from controller.openflow.discovery import LOST_PROBES, LinkDiscovery
from controller.rules.overlay import PROBE_MAC
from tests.support.flow_tables import inventory_of
from tests.support.scenarios import triangle

A, B, C, ORIGIN = range(4)


@pytest.fixture
def inventory():
    return inventory_of(triangle(planning={"history": "100 s"}))


def dead(discovery):
    return {ends for ends, state in discovery.states().items() if state not in ("up", "unverified")}


def exchange_probes(inventory, discovery, lost=()):
    names = inventory.scenario.topology.names
    for node, port, frame in discovery.probes(range(4)):
        (far,) = [names.index(n) for n, p in inventory.switches[node].ports.items() if p == port]
        if (node, far) not in lost:
            assert discovery.heard(far, inventory.port(far, node), frame) is None


def test_a_link_that_falls_silent_one_way_is_dead_until_it_is_heard(inventory):
    discovery = LinkDiscovery(inventory, "secret", PROBE_MAC)
    exchange_probes(inventory, discovery)
    for _ in range(LOST_PROBES + 1):
        assert not dead(discovery)
        exchange_probes(inventory, discovery, lost=[(B, A)])
    assert dead(discovery) == {(A, B)}
    exchange_probes(inventory, discovery)
    assert set(discovery.states().values()) == {"up"}


def test_a_link_that_never_carried_lldp_stays_in_use(inventory):
    discovery = LinkDiscovery(inventory, "secret", PROBE_MAC)
    for _ in range(10):
        exchange_probes(inventory, discovery, lost=[(A, B), (B, A)])
    assert (discovery.states()[A, B], dead(discovery)) == ("unverified", set())


def test_only_a_signed_probe_can_show_a_mismatch(inventory):
    discovery = LinkDiscovery(inventory, "secret", PROBE_MAC)
    assert (
        discovery.heard(C, 2, LinkDiscovery(inventory, "guess", PROBE_MAC).probes([A])[0][2])
        is None
    )
    assert not dead(discovery)
    assert discovery.heard(C, 2, discovery.probes([A])[0][2]) == (
        "port 101 of A should lead to port 100 of B, but leads to port 2 of C"
    )
    assert dead(discovery) == {(A, B)}
