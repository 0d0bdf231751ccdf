"""Installing and auditing rules, on fake switches and a fake clock."""

import pytest

from controller.forwarding import Survey
from controller.openflow.framework import parser
from controller.openflow.withdrawal import withdraw
from telcocdn import RunError, WeightedPath
from tests.support.clock import FakeClock
from tests.support.flow_tables import inventory_of, walk
from tests.support.local_controller import wait_for_switches, with_switches
from tests.support.scenarios import tiny, triangle

A, B, C = range(3)
INVENTORY = inventory_of(triangle())
SPLIT = {(A, B): (WeightedPath((A, B), 0.5), WeightedPath((A, C, B), 0.5))}
FOREIGN_FLOW, FOREIGN_GROUP = (1, "another application's"), 7


@pytest.fixture
def clock():
    return FakeClock()


@pytest.fixture
def network(clock):
    """A fabric that has installed SPLIT, and has audited the switches at time 0."""
    fabric, switches = with_switches(INVENTORY, clock)
    switches[A].flows[FOREIGN_FLOW], switches[A].groups[FOREIGN_GROUP] = 0x99, []
    fabric.lead(SPLIT, None, Survey())
    wait_for_switches(fabric, switches)
    assert fabric.step() == 60
    for switch in switches:
        switch.changes.clear()
    return fabric, switches


def tables(switches):
    return [switch.tables() for switch in switches]


def lose_a_flow(switch):
    switch.flows.popitem()


def gain_a_stale_flow(switch):
    switch.flows[5, "of an earlier plan"] = 0x7CD0_0000_0000_0001


def lose_the_group(switch):
    del switch.groups[max(switch.groups)]


def change_a_weight(switch):
    switch.groups[max(switch.groups)][0].weight += 1


@pytest.mark.parametrize(
    "damage", [lose_a_flow, gain_a_stale_flow, lose_the_group, change_a_weight]
)
def test_the_audit_repairs_a_table_every_minute_and_touches_nothing_else(network, clock, damage):
    fabric, switches = network
    sound = tables(switches)
    assert (sound[A][0][FOREIGN_FLOW], len(sound[A][1])) == (0x99, 2)
    for audit in 1, 2:
        damage(switches[A])
        clock.monotonic_s = 60 * audit - 1
        assert fabric.step() == 1
        assert tables(switches) != sound
        clock.sleep(1)
        assert fabric.step() == 60
        assert tables(switches) == sound
        assert [len(switch.changes) for switch in switches] == [audit, 0, 0, 0]


def test_an_audit_of_sound_tables_changes_nothing(network, clock):
    fabric, switches = network
    clock.sleep(60)
    fabric.step()
    assert not any(switch.changes for switch in switches)


def test_a_dead_port_takes_its_paths_out_of_the_group_until_it_returns(network):
    fabric, switches = network
    sound, port = tables(switches), INVENTORY.port(C, B)
    switches[C].set_port(port, up=False)
    fabric.step()
    assert (fabric.survey().dead, [*switches[A].groups]) == ({(B, C)}, [FOREIGN_GROUP])
    switches[C].set_port(port, up=True)
    fabric.step()
    assert tables(switches) == sound


def test_routes_that_one_switch_refuses_are_taken_back_from_all(network):
    fabric, switches = network
    sound, switches[B].is_full = tables(switches), True
    detour = {(B, C): (WeightedPath((B, A, C), 1.0),), (C, B): (WeightedPath((C, A, B), 1.0),)}
    with pytest.raises(RunError, match=r"switch B refused.*TABLE_FULL"):
        fabric.install(SPLIT | detour)
    assert any(isinstance(change, parser.OFPFlowMod) for change in switches[C].changes)
    assert tables(switches) == sound


def test_a_new_leader_waits_ten_seconds_for_the_last_switch(clock):
    fabric, switches = with_switches(INVENTORY, clock)
    fabric.lead(SPLIT, None, Survey())
    wait_for_switches(fabric, switches)
    switches[C].disconnect()
    assert (fabric.step(), switches[A].changes) == (10, [])
    clock.sleep(10)
    fabric.step()
    assert fabric.survey().missing == (C,)
    assert switches[A].flows


@pytest.mark.parametrize(("counter", "is_counted"), [(2**64 - 2, True), (2**64 - 1, False)])
def test_a_counter_of_all_ones_is_not_a_value(network, counter, is_counted):
    fabric, switches = network
    for reading in range(4):
        switches[A].counter = counter * (reading > 1)
        fabric.traffic.step()
    now, (group,) = fabric.traffic.read_now(), fabric.traffic.groups()
    assert any(link["from"] == "A" for link in now["links"]) == is_counted
    assert (("A", "B") in fabric.traffic.rates_bps()) == is_counted
    assert ("B", "A") in fabric.traffic.rates_bps()
    expected = ([counter] * 2, [0.5, 0.5]) if is_counted else (None, None)
    assert (group["bytes"], group["measured"]) == expected


def test_a_port_that_a_spanning_tree_blocks_is_not_used(network):
    fabric, switches = network
    switches[C].set_port(INVENTORY.port(C, B), up=True, blocked=True)
    fabric.step()
    assert (fabric.survey().links[B, C], [*switches[A].groups]) == ("blocked", [FOREIGN_GROUP])


def test_withdrawal_leaves_only_what_is_not_ours(network):
    fabric, switches = network
    removed, failures = withdraw([*fabric.connected().values()])
    assert (len(removed["A"].groups), failures) == (1, {})
    assert tables(switches) == [({FOREIGN_FLOW: 0x99}, {FOREIGN_GROUP: "[]"}), *[({}, {})] * 3]


def test_no_default_path_crosses_a_new_switch_until_it_has_its_rules(clock):
    #   A -- B -- C -- D, and then a short cut A -- NEW -- D
    sites, line = dict.fromkeys("ABCD", (0, 0)), {"A-B": 1, "B-C": 1, "C-D": 1}
    old = inventory_of(tiny(sites=sites, links=line, ingress={"A": 1}))
    links = line | {"A-NEW": 1, "NEW-D": 1}
    document = tiny(sites=sites | {"NEW": (0, 0)}, links=links, ingress={"A": 1})
    new = inventory_of(document)
    fabric, switches = with_switches(new, clock)
    fabric.lead({}, None, Survey(verified=tuple(link.ends for link in old.scenario.topology.links)))
    wait_for_switches(fabric, switches)
    switches[4].disconnect()
    clock.sleep(10)
    fabric.step()
    assert walk(new, fabric.rules.tables, 0, 3) == {(0, 1, 2, 3): 1}
    switches[4].connect()
    wait_for_switches(fabric, switches)
    fabric.step()
    assert walk(new, fabric.rules.tables, 0, 3) == {(0, 4, 3): 1}
