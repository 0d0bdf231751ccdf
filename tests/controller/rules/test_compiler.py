"""Packets walked through compiled tables."""

from itertools import pairwise, permutations, product

import networkx as nx
import pytest

from controller.rules.diff import SetGroup, plan_changes
from controller.rules.fabric import fabric_rules
from controller.rules.tables import IN_PORT, Capabilities, Installed, Role
from emulation.network.layout import inventory_document
from telcocdn.formats.inventory import read_inventory
from telcocdn.formats.scenario.loader import load_scenario, read_scenario, scenario_document
from telcocdn.model.outage import without_links
from telcocdn.model.plan import WeightedPath
from telcocdn.planners import make_plan
from tests.support.flow_tables import in_steps, inventory_of, matching_flow, two_forks, walk
from tests.support.scenarios import tiny, triangle

SRC, A, B, MID, C, D, E, DST = range(8)


def route(*paths):
    return {(SRC, DST): tuple(WeightedPath((SRC, x, MID, y, DST), share) for x, y, share in paths)}


@pytest.fixture(scope="module")
def att():
    return inventory_of(scenario_document(load_scenario("att-east")))


def test_default_paths_have_the_fewest_hops_and_never_cross_the_origin(att):
    topology, tables = att.scenario.topology, fabric_rules(att, {}).tables
    graph = nx.Graph([(link.a, link.b) for link in topology.links + topology.ingress])
    for src, dst in permutations(graph, 2):
        (via,) = walk(att, tables, src, dst)
        allowed = graph.subgraph({*range(topology.origin), src, dst})
        assert set(via) <= set(allowed)
        assert len(via) - 1 == nx.shortest_path_length(allowed, src, dst)


def test_every_route_of_a_real_plan_is_followed(att):
    routes = make_plan(att.scenario, "cad").routes
    rules = fabric_rules(att, routes)
    assert len(rules.splits) > 10
    for pair, paths in routes.items():
        arrived = walk(att, rules.tables, *pair)
        assert set(arrived) <= {via for via, _ in paths}
        assert all(abs(arrived[via] - share) <= 1 / 64 for via, share in paths)
        # Acknowledgements are no part of the plan.
        default = att.scenario.topology.shortest_path(*pair)
        assert walk(att, rules.tables, *pair, tcp_src=50000) == {default: 1}


def test_traffic_splits_at_its_first_switch_only():
    routes = route((A, C, 0.25), (A, D, 0.25), (B, C, 0.125), (B, D, 0.375))
    inventory = inventory_of(two_forks())
    tables = fabric_rules(inventory, routes).tables
    assert [len(table.groups) for table in tables.values()] == [1] + [0] * 8
    assert walk(inventory, tables, SRC, DST) == dict(routes[SRC, DST])


def test_a_route_on_the_default_path_needs_no_rules():
    inventory = inventory_of(triangle())
    assert fabric_rules(inventory, {(0, 1): (WeightedPath((0, 1), 1),)}) == fabric_rules(
        inventory, {}
    )


def test_paths_whose_labels_collide_stay_apart():
    # 48 paths of one pair among 4,094 labels, in 12 pairs: some are bound to collide.
    left, right = [f"L{n}" for n in range(6)], [f"R{n}" for n in range(8)]
    ends = ["P", "Q", "S", "T"]
    links = [f"{end}-{middle}" for end in ends for middle in left + right]
    links += [f"{a}-{b}" for a in left for b in right]
    sites = dict.fromkeys(ends + left + right, (0, 0))
    inventory = inventory_of(tiny(sites=sites, links=dict.fromkeys(links, 1), ingress={"P": 1}))
    for src, dst in permutations(range(4), 2):
        vias = [(src, a, b, dst) for a in range(4, 10) for b in range(10, 18)]
        routes = {(src, dst): tuple(WeightedPath(via, 1 / 48) for via in vias)}
        assert set(walk(inventory, fabric_rules(inventory, routes).tables, src, dst)) == set(vias)


PLANS = [{}, route((B, E, 1)), route((A, D, 0.5), (B, E, 0.5)), route((A, E, 0.9), (B, D, 0.1))]


@pytest.mark.parametrize(("old", "new"), list(permutations(PLANS, 2)))
def test_no_step_of_a_change_drops_a_packet(old, new):
    inventory = inventory_of(two_forks())
    tables, wanted = (fabric_rules(inventory, routes).tables for routes in (old, new))

    for _ in in_steps(tables, wanted):
        assert sum(walk(inventory, tables, SRC, DST).values()) == pytest.approx(1)


def test_no_step_of_mending_a_link_loops_or_drops_a_packet(att):
    topology, routes = att.scenario.topology, make_plan(att.scenario, "cad").routes
    for link in topology.links[::8]:
        tables = fabric_rules(att, routes, without_links(topology, {link.ends})).tables
        for src, dst in permutations(range(topology.origin), 2):
            hops = {frozenset(h) for via in walk(att, tables, src, dst) for h in pairwise(via)}
            assert frozenset(link.ends) not in hops
        for _ in in_steps(tables, fabric_rules(att, routes).tables):
            for src, dst in product(range(0, topology.origin, 3), link.ends):
                if src != dst:
                    assert sum(walk(att, tables, src, dst).values()) == pytest.approx(1)


def test_a_switch_without_select_groups_takes_the_heaviest_path():
    inventory = inventory_of(two_forks())
    tables = fabric_rules(inventory, PLANS[3], capabilities={SRC: Capabilities(groups=0)}).tables
    assert not tables[SRC].groups
    assert walk(inventory, tables, SRC, DST) == {(SRC, A, MID, E, DST): 1}


def test_an_empty_switch_gets_its_groups_before_the_flows_that_use_them():
    table = fabric_rules(inventory_of(two_forks()), PLANS[2]).tables[SRC]
    steps = plan_changes(Installed(set(), {}), table)
    sent = [each for step in sorted(steps) for each in steps[step]]
    (group,) = [each for each in sent if isinstance(each, SetGroup)]
    (user,) = [flow for flow in table.flows if flow.actions[0] == ("group", group.group_id)]
    assert sent.index(group) < sent.index(user)


def test_no_label_is_sent_through_a_switch_that_is_away():
    A, B, C = range(3)
    inventory = inventory_of(triangle())
    routes = {(A, C): (WeightedPath((A, B, C), 0.5), WeightedPath((A, C), 0.5))}
    tables = fabric_rules(inventory, routes, away={B}).tables
    assert not [flow for flow in tables[B].flows if flow.role == Role.TRANSIT]
    assert walk(inventory, tables, A, C) == {(A, C): 1}


def test_hosts_behind_one_port_reach_each_other_and_longer_prefixes_still_win():
    #   port 1 of A: the cache 10.1.0.2, and viewers 10.0.0.0/8, within which lies all the rest
    scenario = read_scenario(triangle())
    document = inventory_document(scenario.topology, "unused")
    document["sites"]["A"]["viewers"][0] |= {"prefix": "10.0.0.0/8", "port": 1}
    table = fabric_rules(read_inventory(document, scenario), {}).tables[0]

    def output(in_port, address):
        packet = {"in_port": in_port, "vlan_vid": 0, "eth_type": 0x0800, "ipv4_dst": address}
        return matching_flow(table, packet).actions[-1].value

    addresses = "10.1.0.2", "10.9.9.9", "10.2.1.7"
    assert [output(1, each) for each in addresses] == [IN_PORT, IN_PORT, 101]
    assert [output(102, each) for each in addresses] == [1, 1, 101]
