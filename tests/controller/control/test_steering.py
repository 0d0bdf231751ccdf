"""The steering table, as the steering server reads it."""

from dataclasses import replace

import pytest

from controller.control.steering import steering_table
from dash_server.steering_server import Steerer
from telcocdn.model.outage import without_links
from tests.support.flow_tables import inventory_of
from tests.support.scenarios import triangle

A, B, C, ORIGIN = range(4)


@pytest.fixture
def inventory():
    return inventory_of(triangle(planning={"history": "100 s"}))


def test_viewers_go_to_the_nearest_cache_that_they_can_reach(inventory):
    live = without_links(inventory.scenario.topology, {(A, B)})
    steerer = Steerer(steering_table(inventory, live, [{B}]))
    assert steerer.pathways("10.2.1.77") == ["C", "A"]
    assert steerer.pathways("::ffff:10.1.1.1") == ["A", "C"]
    assert steerer.pathways("2001:db8::1") == ["A", "C"]
    # With every cache shunned, a doubtful one is better than none.
    assert Steerer(steering_table(inventory, live, [{A, B, C}])).pathways("10.2.1.7")[0] == "B"


def test_the_longest_prefix_wins(inventory):
    wide = inventory.switches[C].viewers[0].model_copy(update={"prefix": "10.0.0.0/8"})
    nodes = [*inventory.switches]
    nodes[C] = nodes[C].model_copy(update={"viewers": [wide]})
    table = steering_table(replace(inventory, nodes=nodes), inventory.scenario.topology, [])
    assert [Steerer(table).pathways(ip)[0] for ip in ("10.2.1.9", "10.2.2.9")] == ["B", "C"]
