"""A site with two servers, and caches that are slow or failing, played by scripted ones."""

import json
import threading
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from controller.api import views
from controller.api.metrics import metrics_text
from controller.control.health import judge
from controller.control.inputs import demand_by_site
from emulation.network.layout import inventory_document
from emulation.system.tools import wait_for
from telcocdn.formats.inventory import read_inventory
from telcocdn.formats.manifests.steering import pathway
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.formats.site_plan import read_site_plan
from telcocdn.model.delivery import SOURCES
from tests.support.clock import FakeClock
from tests.support.fake_server import fake_server
from tests.support.local_controller import LocalController, MemoryBackend
from tests.support.scenarios import triangle

X, Y = pathway("A/x"), pathway("A/y")
NEWS = "/news/manifest.mpd"


class ScriptedCache:
    """A cache that fills at once. A test changes what it `says`, and whether it `is_up`."""

    def __init__(self, stack, storage_bytes, cores):
        self.is_up, self.plans, self.purges, self.demand = True, {}, [], {}
        self.may_answer = threading.Event()
        """While it is clear, orders take effect and get no answer."""
        self.may_answer.set()
        self.says = {
            "storage_bytes": storage_bytes,
            "cores": cores,
            "transcoding_core_s": 0,
            "bytes_by_source": dict.fromkeys(SOURCES, 7),
        }
        server = stack.enter_context(fake_server(self._answer))
        handler = server.RequestHandlerClass
        handler.do_PUT = handler.do_POST = handler.do_GET
        handler.disable_nagle_algorithm = True
        stack.callback(self.may_answer.set)
        self.url = server.url

    def _answer(self, request):
        body = request.rfile.read(int(request.headers.get("Content-Length", 0)))
        route, request.close_connection = request.path.rpartition("/")[2], True
        if not self.is_up:
            return request.begin(503, 0)
        if route == "purge":
            self.purges.append(json.loads(body)["manifest"])
        elif route == "release":
            self.plans.pop("next", None)
        elif body:
            self.plans.pop("next", None)
            self.plans[route] = read_site_plan(json.loads(body))
        if request.command != "GET" and not self.may_answer.is_set():
            self.may_answer.wait()
            return None
        if route == "demand":
            return json.dumps(self.demand).encode()
        done = {"state": "ready", "problems": [], "segments": 10, "segments_done": 10}
        plan, upcoming = (self.plans.get(key) for key in ("plan", "next"))
        status = done | dict.fromkeys(["id", "in_force"], plan.id if plan else "")
        status["next"] = upcoming and done | {"id": upcoming.id}
        return json.dumps(status | self.says).encode()


@pytest.fixture
def site():
    """The triangle, in which x has a quarter of A's 4 MB and one core, and y the rest."""
    with ExitStack() as stack:
        x, y, b = (ScriptedCache(stack, *size) for size in [(1e6, 0.25), (3e6, 0.75), (0, 0)])
        backend, clock = MemoryBackend(), FakeClock()

        def start(weights=(1, 3)):
            listed = [
                {"url": cache.url, "name": name, "weight": weight}
                for cache, name, weight in zip((x, y), "xy", weights, strict=True)
            ]
            sites = {"A": {"caches": listed}, "B": {"caches": [{"url": b.url}]}}
            top = {"version": 2, "scenario": "unused", "forwarding": "none", "planner": "cad"}
            top |= {"steering": {"url": "http://127.0.0.1:8070"}, "periodic": False}
            inventory = read_inventory(top | {"sites": sites}, read_scenario(triangle()))
            controller = LocalController(inventory, clock, backend)
            settle(controller)
            return controller

        yield SimpleNamespace(x=x, y=y, b=b, start=start, clock=clock)


def settle(controller):
    for _ in range(3):  # It takes three polls to change a verdict.
        controller.step()
    controller.run_until("ready")


def verdict(controller):
    return judge(controller.loop, [])


def pathways_of_a(controller):
    return json.loads(controller.loop.steering("known="))["pathways"][0]


def test_each_server_gets_the_sites_plan_with_its_own_name(site):
    controller = site.start()
    assert verdict(controller) == ("healthy", [], [])
    x, y, b = (cache.plans["plan"] for cache in (site.x, site.y, site.b))
    assert (x.server, y.server, b.server, b.servers) == ("x", "y", None, [])
    assert [(each.name, each.weight) for each in x.servers] == [("x", 1), ("y", 3)]
    assert (x.videos, x.servers, x.servers) == (y.videos, y.servers, b.peers[0].servers)
    assert x.videos[0].stored == ["high"]  # It takes all 4 MB.
    assert [[*plan.steering.caches] for plan in (x, y, b)] == [
        ["A/x", "A/y", "B"],
        ["A/y", "A/x", "B"],
        ["B", "A/x", "A/y"],
    ]
    a = views.network(controller.loop)["sites"][0]
    assert (a["storage_bytes"], a["cores"]) == (4e6, 1)


def test_a_dead_server_costs_no_plan_and_catches_up_when_it_returns(site):
    controller = site.start()
    site.y.is_up = False
    settle(controller)
    health, (reason,), _ = verdict(controller)
    assert (health, reason.startswith("cache A/y is out of service")) == ("degraded", True)
    assert (controller.state.plans_made, pathways_of_a(controller)) == (1, [X, "B"])

    runtime = SimpleNamespace(
        leading=controller.loop,
        journal=controller.journal,
        reload_error=None,
        verdict=lambda: verdict(controller),
    )
    assert {
        'telcocdn_cache_up{site="A"} 1.0',
        'telcocdn_server_up{server="x",site="A"} 1.0',
        'telcocdn_server_up{server="y",site="A"} 0.0',
        'telcocdn_served_bytes_total{server="x",site="A",source="local"} 7.0',
        'telcocdn_served_bytes_total{site="B",source="local"} 7.0',
    } <= set(metrics_text(runtime).decode().splitlines())

    controller.loop.purge("news")
    controller.loop.request_plan("lru")
    settle(controller)
    controller = site.start()
    assert (controller.state.plans_made, controller.state.purges[0].sites) == (2, ["A"])

    site.y.is_up = True
    settle(controller)
    assert (site.y.purges, controller.state.purges) == ([NEWS], [])
    assert site.y.plans["plan"].lru_bytes == 4e6
    assert (controller.state.plans_made, pathways_of_a(controller)) == (2, [X, Y, "B"])

    site.x.is_up = site.y.is_up = False
    settle(controller)
    assert controller.state.current.caches_out == ["A"]


def test_a_site_is_full_when_its_first_server_is_even_while_that_one_is_dead(site):
    controller = site.start(weights=(1, 1))
    assert site.x.plans["plan"].videos[0].stored == ["low"]
    assert verdict(controller).warnings == [
        "the servers at A give --storage 2 MB where the scenario says 4 MB; plans use 2 MB",
        "plans can use only 2 MB of the 4 MB at A; give its servers a `weight` in proportion to "
        "their storage",
    ]
    site.x.is_up = False
    restarted = site.start(weights=(1, 1))
    assert restarted.loop.store.inputs.caches["A"].storage_bytes == 2e6
    assert restarted.state.plans_made == 1


def test_a_server_that_has_never_answered_is_taken_to_be_like_its_sibling(site):
    site.x.says["storage_bytes"], site.y.is_up = 2e6, False
    assert site.start().loop.store.inputs.caches["A"].storage_bytes == 8e6


def test_demand_is_added_up_and_a_dead_servers_fades(site):
    site.x.demand = {"observed_s": 50, "watched_s": {NEWS: {"high": 10, "low": 1}}}
    site.y.demand = {"observed_s": 60, "watched_s": {NEWS: {"high": 40}}}
    controller = site.start()
    scenario, caches = controller.loop.inventory.scenario, controller.loop.caches
    total = demand_by_site(scenario, caches)[0]
    assert (total.observed_s, total.watched_s) == (60, {NEWS: {"high": 50, "low": 1}})
    site.y.is_up = False
    site.clock.sleep(scenario.planning.history_s / 4)
    settle(controller)
    assert demand_by_site(scenario, caches)[0].watched_s[NEWS]["high"] == pytest.approx(10 + 30)


def test_a_failed_disk_and_a_failed_fill_are_named(site):
    controller = site.start()
    site.y.says["failed_disks"] = {"/disk2": "Input/output error"}
    controller.step()
    reason = "cache A/y: its disk /disk2 has failed: Input/output error"
    assert verdict(controller)[:2] == ("degraded", [reason])

    site.y.says |= {"failed_disks": {}, "state": "failed", "problems": ["a remark", "disk full"]}
    assert controller.step() == "failed"
    reason = "the rollout has failed: cache A/y: a remark; disk full"
    assert verdict(controller)[:2] == ("degraded", [reason])


def test_retrying_the_plan_in_force_does_not_cancel_the_next(site):
    controller = site.start()
    filling = {"id": "", "state": "filling", "segments": 1, "segments_done": 0}
    site.b.says["next"] = filling
    site.y.says |= {"state": "failed", "problems": ["disk full"]}
    controller.loop.request_plan("lru")
    controller.run_until("preparing")
    controller.step()
    upcoming = site.y.plans["next"]
    site.clock.sleep(60)
    controller.step()
    assert site.y.plans["next"] is upcoming


def test_polls_go_on_while_an_order_has_no_answer(site, monkeypatch):
    controller = site.start()
    monkeypatch.setattr("controller.caches.client._PATIENCE_S", 0.05)
    site.y.may_answer.clear()
    controller.loop.purge("news")
    for stored_bytes in range(5):
        site.y.says["lru_bytes"] = stored_bytes
        controller.step()
        assert views.servers(controller.loop)[1]["stored_bytes"] == stored_bytes
    assert verdict(controller).health == "healthy"


def test_a_store_that_is_opening_hears_of_a_purge_and_confirms_it_later(site, monkeypatch):
    controller = site.start()
    monkeypatch.setattr("controller.caches.client._PATIENCE_S", 0.3)
    site.y.says["store_state"] = "opening"
    site.y.may_answer.clear()
    controller.loop.purge("news")
    controller.loop.purge("film")
    wait_for("both purges", lambda: controller.step() and len(site.y.purges) == 2, 10)
    settle(controller)
    health, _, (warning,) = verdict(controller)
    assert (health, len(controller.state.purges), len(site.y.purges)) == ("healthy", 2, 2)
    assert "A/y is opening its store" in warning

    site.y.says["store_state"] = "open"
    site.y.may_answer.set()
    wait_for("the confirmations", lambda: controller.step() and not controller.state.purges, 10)
    assert not controller.journal.errors


def test_a_server_whose_switch_port_is_down_leaves_its_site_in_service(site):
    scenario = read_scenario(triangle())
    document = inventory_document(scenario.topology, "unused") | {"planner": "cad"}
    for entry in document["sites"].values():
        entry["server"]["control_url"] = site.b.url
    first = document["sites"]["A"].pop("server") | {"name": "x", "control_url": site.x.url}
    second = {"ip": "10.99.0.1", "mac": "02:00:00:99:00:01", "port": 99, "name": "y", "weight": 3}
    document["sites"]["A"]["caches"] = [first, second | {"control_url": site.y.url}]
    controller = LocalController(read_inventory(document, scenario), site.clock)
    controller.step()
    controller.switches[0].set_port(99, up=False)
    controller.step()
    assert "cache A/y: its switch port is down" in verdict(controller).reasons
    assert (controller.loop.rollout.dead_caches(), Y in pathways_of_a(controller)) == (set(), False)
