"""The paths that a fabric gets for background traffic and for a planner's `routing` option."""

import json

import pytest

from controller.api import views
from emulation.network.layout import inventory_document
from telcocdn.formats.inventory import read_inventory
from telcocdn.formats.scenario.loader import read_scenario
from tests.support.flow_tables import walk
from tests.support.local_controller import LocalController
from tests.support.scenarios import tiny, with_background

A, B, C, D, ORIGIN = range(5)
BY_B, BY_C = (ORIGIN, A, B, D), (ORIGIN, A, C, D)


@pytest.fixture
def start(servers, origin):
    """Start a controller for a diamond, in which D gets 80 Mbps from the origin by B or by C."""
    caches = [servers.cache(origin, name, storage="0 B", cores=0) for name in "ABCD"]

    def start(background, options=None, backend=None):
        document = tiny(
            sites=dict.fromkeys("ABCD", (0, 0)),
            links=dict.fromkeys(["A-B", "A-C", "B-D", "C-D"], 100),
            delays={"A-C": 2},
            ingress={"A": 1000},
            demand={"D news/low": 80},
            planners={"mine": options or {"use": "joint"}},
        )
        scenario = read_scenario(with_background(document, background))
        document = inventory_document(scenario.topology, "unused") | {"planner": "mine"}
        for site, cache in zip(document["sites"].values(), caches, strict=True):
            site["server"]["control_url"] = cache.url
        controller = LocalController(read_inventory(document, scenario), servers.clock, backend)
        controller.run_until("ready")
        return controller

    return start


def paths(controller, src=ORIGIN):
    return walk(controller.loop.inventory, controller.forwarding.rules.tables, src, D)


def mlu(controller):
    return json.loads(views.plan(controller.loop))["metrics"]["mlu"]


def background_mbps(controller):
    links = views.network(controller.loop)["links"]
    return {"".join(e["between"]): e["background_bps"][0] / 1e6 for e in links[:4]}


def test_plans_follow_the_background_through_a_restart_a_change_and_a_failure(start):
    first = start({"B-D": 40})
    assert (paths(first), mlu(first)) == ({BY_B: 0.25, BY_C: 0.75}, pytest.approx(0.6))

    same = start({"B-D": 40}, backend=first.backend)
    assert (same.state.current.number, paths(same)) == (1, paths(first))

    other = start({"C-D": 40}, backend=first.backend)
    assert (other.state.current.number, paths(other)) == (2, {BY_B: 0.75, BY_C: 0.25})
    assert background_mbps(other) == {"AB": 0, "AC": 0, "BD": 0, "CD": 40}

    other.switches[C].set_port(other.loop.inventory.port(C, D), up=False)
    other.run_until("planning")
    other.run_until("ready")
    assert (paths(other), mlu(other)) == ({BY_B: 1}, pytest.approx(1.2))
    assert background_mbps(other) == {"AB": 40, "AC": 0, "BD": 40, "CD": 0}


@pytest.mark.parametrize("planner", ["joint", "cad", "rcdn"])
@pytest.mark.parametrize(
    ("routing", "shares"), [("shortest", {BY_B: 1}), ("ecmp", {BY_B: 0.5, BY_C: 0.5})]
)
def test_a_fabric_installs_the_routes_of_the_routing_option(start, planner, routing, shares):
    controller = start({"B-D": 40}, {"use": planner, "routing": routing})
    assert paths(controller) == shares
    # The plan has no traffic from A, but a cache may yet ask it for a segment.
    assert paths(controller, A) == {via[1:]: share for via, share in shares.items()}
    assert bool(controller.switches[ORIGIN].groups) == (routing == "ecmp")
