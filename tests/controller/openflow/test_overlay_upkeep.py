"""Verifying links, and installing and renewing an overlay's rules, on fake switches."""

import pytest

from controller.forwarding import LinkState, Survey
from controller.openflow.discovery import LOST_PROBES
from controller.openflow.framework import ofp, parser
from controller.openflow.overlay import dispensable_links
from controller.openflow.withdrawal import withdraw
from controller.rules.tables import Role, role_of
from emulation.system.tools import wait_for
from telcocdn import WeightedPath
from telcocdn.formats.inventory import read_inventory
from tests.support.clock import FakeClock
from tests.support.flow_tables import overlay_document, overlay_of
from tests.support.local_controller import reloaded, wait_for_switches, with_switches
from tests.support.scenarios import triangle

A, B, C = range(3)
INVENTORY = overlay_of(triangle())
SPLIT = {(A, B): (WeightedPath((A, B), 0.5), WeightedPath((A, C, B), 0.5))}


class Network:
    """The triangle's switches under an overlay. A `blocked` link is up, and drops every frame."""

    def __init__(self, blocked=(), inventory=INVENTORY):
        self.clock, self.blocked = FakeClock(), set(blocked)
        self.overlay, self.switches = with_switches(inventory, self.clock)
        # The fake switches know no role request, so claiming the master role would fail here.
        self.overlay.lead(SPLIT, 7, Survey(verified=((A, B), (A, C), (B, C))))
        wait_for_switches(self.overlay, self.switches)
        self.run(6)

    def reload(self, inventory, routes):
        self.overlay = reloaded(self.overlay, inventory)
        self.overlay.lead(routes, None, Survey())

    def roles(self, node):
        return sorted(map(role_of, self.switches[node].flows.values()))

    def run(self, rounds):
        for _ in range(rounds):
            self.overlay.step()
            self.overlay.probe()
            for node, switch in enumerate(self.switches):
                while switch.sent:
                    port, frame = switch.sent.pop()
                    far = port - 100
                    if (min(node, far), max(node, far)) not in self.blocked:
                        self.switches[far].receive(INVENTORY.port(far, node), frame)
        self.overlay.step()

    def paths(self):
        """Return the first hops of the video from A, as its switch has them."""
        groups = self.switches[A].groups.values()
        ports = {
            action.port
            for buckets in groups
            for b in buckets
            for action in b.actions
            if hasattr(action, "port")
        }
        is_steered = Role.ENTRY in map(role_of, self.switches[A].flows.values())
        return {port - 100 for port in ports - {ofp.OFPP_NORMAL}} if is_steered else set()


def test_only_links_that_probes_cross_are_used_whatever_the_last_controller_knew():
    network = Network(blocked={(B, C)})
    survey = network.overlay.survey()
    assert (network.paths(), survey.links[B, C], survey.dead) == ({B}, "unverified", {(B, C)})
    network.blocked = {(A, B)}  # The spanning tree moves.
    network.run(LOST_PROBES + 1)
    assert (network.paths(), network.overlay.survey().dead) == ({C}, {(B, C)})
    network.clock.sleep(5)
    network.run(1)
    assert network.overlay.survey().dead == {(A, B)}


def test_a_port_that_comes_back_is_probed_before_it_is_used():
    network = Network()
    network.blocked = {(A, B)}
    for up in False, True:
        network.switches[B].set_port(INVENTORY.port(B, A), up=up)
    network.overlay.step()
    assert network.paths() == {C}
    network.blocked = set()
    network.run(1)
    assert network.paths() == {B, C}


def test_rules_are_renewed_four_times_in_a_lifetime_and_nothing_else_is_sent():
    network = Network()
    for switch in network.switches:
        switch.changes.clear()
    network.clock.sleep(4.9)
    network.run(1)
    assert not any(switch.changes for switch in network.switches)
    network.clock.sleep(0.1)
    network.run(1)
    for switch in network.switches:
        assert all(isinstance(change, parser.OFPFlowMod) for change in switch.changes)
        assert sorted(change.cookie for change in switch.changes) == sorted(switch.flows.values())
    timeouts = {(role_of(c.cookie), c.hard_timeout) for s in network.switches for c in s.changes}
    assert timeouts == {(Role.BASE, 25), (Role.TRANSIT, 25), (Role.ENTRY, 20)}


def test_paths_stay_for_a_first_switch_that_has_gone_and_may_still_use_them():
    network = Network()
    before = [dict(switch.flows) for switch in network.switches]
    network.switches[A].disconnect()
    network.run(1)
    assert [switch.flows for switch in network.switches] == before
    network.switches[C].changes.clear()
    network.clock.sleep(5)
    network.run(1)
    assert [role_of(change.cookie) for change in network.switches[C].changes] == [Role.BASE]


def test_a_switch_that_refuses_its_rules_is_gone_round_and_tried_again():
    network = Network()
    network.switches[C].is_full = True
    network.overlay.install(SPLIT)
    assert (network.paths(), network.overlay.survey().missing) == ({B}, (C,))
    network.switches[C].is_full = False
    network.clock.sleep(10)
    network.run(1)
    assert (network.paths(), network.overlay.survey().missing) == ({B, C}, ())


def test_the_audit_repairs_a_table_long_before_its_renewal():
    network = Network(inventory=overlay_of(triangle(), rule_lifetime="1 h"))
    sound = dict(network.switches[B].flows)
    network.switches[B].flows.clear()
    network.clock.sleep(60)
    network.run(1)
    assert network.switches[B].flows == sound


def test_a_route_that_loses_its_video_is_left_to_the_network_for_an_hour():
    network = Network()
    network.overlay.suspect([(A, B), (C, B)])
    network.run(1)
    assert (network.paths(), network.overlay.survey().suspended) == (set(), ((A, B),))
    network.clock.sleep(3600)
    network.run(1)
    assert (network.paths(), network.overlay.survey().suspended) == ({B, C}, ())


def test_failures_from_before_a_reload_count_only_if_they_go_on():
    network = Network()
    network.reload(INVENTORY, SPLIT)
    for wait_s, expected in (0, {B, C}), (29, {B, C}), (1, set()):
        network.clock.sleep(wait_s)
        network.overlay.suspect([(A, B)])
        network.run(6)
        assert network.paths() == expected


def without_the_switch_at_a():
    scenario = INVENTORY.scenario
    document = overlay_document(scenario.topology)
    del document["sites"]["A"]
    return read_inventory(document, scenario)


def test_a_dropped_switch_stops_labelling_before_its_paths_go_even_over_two_reloads():
    network, log = Network(), []
    for switch in network.switches:
        switch.changes = log
    for _ in range(2):
        network.reload(without_the_switch_at_a(), {})
    network.run(6)
    deleted = [
        role_of(m.cookie) for m in log if hasattr(m, "cookie") and m.command == ofp.OFPFC_DELETE
    ]
    assert [role for role in deleted if role != Role.BASE] == [Role.ENTRY, *[Role.TRANSIT] * 3]
    assert network.switches[A].tables() == ({}, {})


def test_a_switch_that_is_dropped_while_away_keeps_its_paths_until_it_is_back():
    network = Network()
    network.switches[A].disconnect()
    network.reload(without_the_switch_at_a(), {})
    network.run(6)
    assert network.roles(C) == [Role.BASE, Role.TRANSIT]
    network.switches[A].connect()
    wait_for("the switch", lambda: network.run(1) or not network.switches[A].flows)
    assert (network.switches[A].groups, network.roles(C)) == ({}, [Role.BASE])


def test_a_withdrawal_that_misses_a_switch_can_spare_the_paths():
    network = Network()
    reached = [network.overlay.connected()[node] for node in (B, C)]
    removed, failures = withdraw(reached, spare_paths=True)
    assert (network.roles(C), len(removed["C"].cookies), failures) == ([Role.TRANSIT], 1, {})


def test_an_earlier_tables_rule_for_probes_is_gone_before_any_is_sent():
    network = Network()
    network.reload(overlay_of(triangle(), priority=30), SPLIT)
    network.overlay.probe()
    assert not any(switch.sent for switch in network.switches)
    network.overlay.step()
    probe_rules = [
        key[0] for key, c in network.switches[A].flows.items() if role_of(c) == Role.BASE
    ]
    assert (probe_rules, network.paths()) == ([30], {B, C})


UP, DOWN, UNVERIFIED = LinkState.UP, LinkState.DOWN, LinkState.UNVERIFIED


@pytest.mark.parametrize(
    ("ab", "ac", "bc", "expected"),
    [
        (UP, UP, UNVERIFIED, {(B, C)}),
        (UNVERIFIED, UNVERIFIED, UNVERIFIED, set()),
        (UP, DOWN, UNVERIFIED, {(A, C)}),
        (UP, DOWN, DOWN, set()),
    ],
)
def test_the_planner_loses_a_link_only_if_no_site_is_cut_off(ab, ac, bc, expected):
    states = {(A, B): ab, (A, C): ac, (B, C): bc}
    assert dispensable_links(INVENTORY.scenario.topology, states) == expected
