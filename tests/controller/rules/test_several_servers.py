"""Packets walked between sites that have two servers each."""

from itertools import product

import pytest

from controller.rules.fabric import fabric_rules
from controller.rules.overlay import overlay_rules
from emulation.network.layout import inventory_document
from telcocdn.formats.inventory import read_inventory
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.model.plan import WeightedPath
from tests.support.flow_tables import NATIVE, in_steps, overlay_document, two_forks, walk

SRC, A, B, MID, C, D, E, DST = range(8)
UPPER, LOWER = (SRC, A, MID, C, DST), (SRC, B, MID, E, DST)
ROUTES = {(SRC, DST): (WeightedPath(UPPER, 0.75), WeightedPath(LOWER, 0.25))}
PAIRS = [*product((0, 1), repeat=2)]


def compiled(mode, doubled=("SRC", "DST")):
    scenario = read_scenario(two_forks())
    if mode == "overlay":
        document, rules = overlay_document(scenario.topology), overlay_rules
    else:
        document, rules = inventory_document(scenario.topology, "unused"), fabric_rules
    for number, name in enumerate(doubled):
        site = document["sites"][name]
        second = {"ip": f"10.99.0.{number + 1}", "mac": f"02:00:00:99:00:0{number}", "port": 99}
        site["caches"] = [*(site.get("caches") or [site.pop("server")]), second]
    inventory = read_inventory(document, scenario)
    return inventory, rules(inventory, ROUTES).tables


@pytest.mark.parametrize("mode", ["overlay", "fabric"])
def test_every_pair_of_servers_takes_the_planned_paths(mode):
    inventory, tables = compiled(mode)
    for pair in PAIRS:
        assert walk(inventory, tables, SRC, DST, servers=pair) == {UPPER: 0.75, LOWER: 0.25}


@pytest.mark.parametrize(("mode", "way"), [("overlay", NATIVE), ("fabric", (SRC,))])
def test_siblings_reach_each_other_at_their_switch(mode, way):
    inventory, tables = compiled(mode)
    for pair in (0, 1), (1, 0):
        assert walk(inventory, tables, SRC, SRC, servers=pair) == {way: 1}


def test_an_overlays_fallback_does_not_depend_on_a_siblings_port():
    inventory, tables = compiled("overlay")
    switch = inventory.switches[SRC]
    for sender in 0, 1:
        dead = {*switch.ports.values(), switch.servers[1 - sender].port}
        assert walk(inventory, tables, SRC, DST, servers=(sender, 0), dead_ports=dead) == {
            NATIVE: 1
        }


@pytest.mark.parametrize("mode", ["overlay", "fabric"])
def test_adding_servers_does_not_disturb_the_first(mode):
    (inventory, tables), (_, wanted) = compiled(mode, ()), compiled(mode)
    for _ in in_steps(tables, wanted):
        assert walk(inventory, tables, SRC, DST) == {UPPER: 0.75, LOWER: 0.25}
