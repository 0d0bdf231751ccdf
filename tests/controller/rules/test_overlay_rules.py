"""Packets walked through an overlay's tables."""

from itertools import permutations

import pytest

from controller.rules.overlay import overlay_rules
from controller.rules.tables import Capabilities, Role
from telcocdn.formats.inventory import read_inventory
from telcocdn.formats.scenario.loader import load_scenario, read_scenario, scenario_document
from telcocdn.model.plan import WeightedPath
from telcocdn.planners import make_plan
from tests.support.flow_tables import (
    NATIVE,
    in_steps,
    overlay_document,
    overlay_of,
    two_forks,
    walk,
)

SRC, A, B, MID, C, D, E, DST = range(8)
FORKS = overlay_of(two_forks())
UPPER, LOWER = (SRC, A, MID, C, DST), (SRC, B, MID, E, DST)


def route(*paths):
    return {(SRC, DST): tuple(WeightedPath((SRC, x, MID, y, DST), share) for x, y, share in paths)}


SPLIT = route((A, C, 0.75), (B, E, 0.25))


def test_a_real_plan_is_followed_with_what_was_given_and_nothing_else():
    settings = {"labels": "100-107", "table": 3, "priority": 77, "rule_lifetime": "9 s"}
    inventory = overlay_of(scenario_document(load_scenario("att-east")), **settings)
    routes, origin = make_plan(inventory.scenario, "cad").routes, len(inventory.switches)
    tables = overlay_rules(inventory, routes).tables
    between_caches = {pair: paths for pair, paths in routes.items() if pair[0] != origin}
    assert sum(len(paths) > 1 for paths in between_caches.values()) > 10
    for pair, paths in between_caches.items():
        arrived = walk(inventory, tables, *pair)
        assert all(abs(arrived[via] - share) <= 1 / 64 for via, share in paths)

    caches = {str(switch.servers[0].ip) for switch in inventory.switches.values()}
    for table in tables.values():
        probes, *others = table.flows
        assert dict(probes.match)["eth_type"] == 0x88CC
        assert {(flow.table, flow.priority) for flow in table.flows} == {(3, 77)}
        for flow in others:
            match = dict(flow.match)
            assert len({match["ipv4_src"], match["ipv4_dst"]} & caches) == 2
            if flow.role is Role.ENTRY:
                assert flow.lifetime_s == 9
            else:
                assert (100 <= match["vlan_vid"] - 0x1000 <= 107, flow.lifetime_s > 9) == (
                    True,
                    True,
                )


@pytest.mark.parametrize(
    "other",
    [
        {"tcp_src": 50000},
        {"ip_proto": 17},
        {"in_port": 2},
        {"vlan_vid": 0x1000 | 300},
        {"eth_src": "02:00:00:00:00:99"},
        {"ipv4_src": "10.1.1.2"},
        {"ipv4_dst": "10.8.1.2"},
        {"eth_type": 0x0806},
    ],
    ids=str,
)
def test_whatever_differs_from_the_video_in_one_field_is_left_alone(other):
    tables = overlay_rules(FORKS, SPLIT).tables
    assert walk(FORKS, tables, SRC, DST) == {UPPER: 0.75, LOWER: 0.25}
    assert walk(FORKS, tables, SRC, DST, **other) == {NATIVE: 1}


def test_a_path_over_an_unusable_link_or_an_absent_switch_is_not_used():
    links = set(FORKS.cabled_links())
    tables = overlay_rules(FORKS, SPLIT, links - {(MID, C)}).tables
    assert walk(FORKS, tables, SRC, DST) == {LOWER: 1}
    for absent, expected in (B, UPPER), (MID, NATIVE), (DST, NATIVE):
        present = dict.fromkeys(set(range(8)) - {absent}, Capabilities())
        tables = overlay_rules(FORKS, SPLIT, links, present).tables
        assert walk(FORKS, tables, SRC, DST) == {expected: 1}


def test_the_first_switch_falls_back_by_itself_when_its_ports_die():
    tables, ports = overlay_rules(FORKS, SPLIT).tables, [FORKS.port(SRC, n) for n in (A, B)]
    assert walk(FORKS, tables, SRC, DST, dead_ports=ports[:1]) == {LOWER: 1}
    assert walk(FORKS, tables, SRC, DST, dead_ports=ports) == {NATIVE: 1}


def test_a_route_has_no_more_paths_than_there_are_labels():
    inventory = overlay_of(two_forks(), labels="7-8")
    tables = overlay_rules(inventory, route((A, C, 0.6), (A, D, 0.1), (B, E, 0.2), (B, D, 0.1)))
    assert walk(inventory, tables.tables, SRC, DST) == {UPPER: 0.75, LOWER: 0.25}


PLANS = [{}, route((B, E, 1)), SPLIT, route((A, E, 0.9), (B, C, 0.1))]


@pytest.mark.parametrize("labels", ["7-8", "3900-3999"])
def test_no_step_of_a_change_strands_a_labelled_packet(labels):
    inventory = overlay_of(two_forks(), labels=labels)
    for old, new in permutations(PLANS, 2):
        tables, wanted = (overlay_rules(inventory, routes).tables for routes in (old, new))
        for _ in in_steps(tables, wanted):
            assert sum(walk(inventory, tables, SRC, DST).values()) == pytest.approx(1)


def test_viewer_prefixes_add_no_rules():
    scenario = read_scenario(two_forks())
    document = overlay_document(scenario.topology)
    document["sites"]["DST"]["viewers"] = [f"100.{n // 256}.{n % 256}.0/24" for n in range(5000)]
    many = read_inventory(document, scenario)
    assert len(many.prefixes) > 5000
    assert overlay_rules(many, SPLIT) == overlay_rules(FORKS, SPLIT)
