"""The mode `none`, the verdict, and changed inputs, with real caches in this process."""

import json
import time
from functools import partial

import pytest

from controller.control.forecast import forecast
from controller.control.health import judge
from controller.control.inputs import demand_by_site
from emulation.system.tools import wait_for
from telcocdn import InputError, RunError
from telcocdn.formats.http.measured_demand import MeasuredDemand
from telcocdn.formats.inventory import read_inventory
from telcocdn.formats.scenario.loader import read_scenario
from tests.support.local_controller import LocalController, MemoryBackend
from tests.support.local_servers import on_loop
from tests.support.scenarios import triangle


def network(**changes):
    document = triangle(**changes)
    document["topology"]["sites"][0]["cores"] = 0
    return document


@pytest.fixture
def start(servers, caches):
    """Start a controller. Each call is a restart, with the state that the last one left."""
    backend = MemoryBackend()

    def start(document=None, at=None, until="ready", **settings):
        sites = {
            name: {"caches": [{"url": cache.url}]}
            for name, cache in (at or dict(zip("ABC", caches, strict=True))).items()
        }
        sites["B"] = sites.get("B", {}) | {"viewers": ["198.51.100.0/24", "2001:db8::/32"]}
        top = {"version": 2, "scenario": "unused", "forwarding": "none", "planner": "cad"}
        scenario = read_scenario(document or network())
        inventory = read_inventory(top | {"sites": sites} | settings, scenario)
        controller = LocalController(inventory, servers.clock, backend)
        if until:
            controller.run_until(until)
        return controller

    return start


def verdict(controller):
    return judge(controller.loop, [])


def stored(controller):
    plan = json.loads(controller.loop.store.plans[controller.state.current.number].document)
    return {name: site.get("stored", []) for name, site in plan["sites"].items()}


def pathways_of_b(controller):
    return json.loads(controller.loop.steering(""))["regions"][1]["pathways"]


def test_a_plan_is_rolled_out_and_the_verdict_follows_the_caches(start, caches):
    controller = start()
    assert verdict(controller) == ("healthy", [], [])
    assert (caches[0].status()["pinned_bytes"], pathways_of_b(controller)[0]) == (8 * 7, "B")

    caches[1].stop()
    controller.run_until("planning")
    controller.run_until("ready")
    health, (reason,), _ = verdict(controller)
    assert (health, pathways_of_b(controller)) == ("degraded", ["A", "C"])
    assert reason.startswith("cache B is out of service")
    assert reason.endswith("the connection was refused")
    controller.loop.set_drained("B", True)
    assert verdict(controller) == ("healthy", [], ["site B is drained"])

    caches[0].stop(), caches[2].stop()
    controller.run_until("waiting")
    assert verdict(controller).health == "down"
    assert verdict(controller).reasons[0] == "no cache is in service"


def test_fetches_that_keep_failing_are_a_reason_unless_the_peer_itself_was_silent(start, caches):
    controller = start()
    for before_s in 20, 10, 0:
        on_loop(
            partial(
                caches[1].cache.upstream.peer_failures.note, "A", "why", time.monotonic() - before_s
            )
        )
    controller.step()
    assert verdict(controller).reasons == ["cache B: its fetches from A keep failing: why"]
    caches[0].stop()
    controller.step()
    assert controller.loop.failing_routes() == {}


def test_a_state_that_cannot_be_stored_degrades_the_health_until_it_can(start):
    def refuse(name, data):
        raise RunError("the disk is full")

    controller = start()
    controller.backend.put = refuse
    with pytest.raises(RunError):
        controller.loop.request_plan(None)
    controller.step()
    assert verdict(controller)[:2] == ("degraded", ["the state cannot be stored: the disk is full"])
    del controller.backend.put
    controller.step()
    assert verdict(controller).health == "healthy"


def test_a_cache_of_another_size_is_reported_and_planned_for(start, servers, origin, caches):
    assert stored(start())["A"] == ["news/high"]
    small = servers.cache(origin, "small", storage="1.5 MB", cores=0)
    at = {"A": small, "B": caches[1], "C": caches[2]}
    controller = start(at=at)
    assert (controller.state.current.number, len(stored(controller)["A"])) == (2, 1)
    assert stored(controller)["A"][0].endswith("/low")  # Eight seconds at 1 Mbit/s are 1 MB.
    health, _, (warning,) = verdict(controller)
    assert health == "healthy"
    assert "cache A has --storage 1.5 MB where the scenario says 4 MB" in warning

    at["A"] = servers.cache(origin, "large", storage="1 GB", cores=0)
    assert len(stored(start(at=at))["A"]) > 1
    assert start(at=at).state.current.number == 3


def test_a_restart_plans_again_only_if_the_scenario_has_changed(start):
    assert start().state.plans_made == 1
    assert (
        start(network(viewing={"duration": "1 h"}), fill={"rate": "1 Gbps"}).state.plans_made == 1
    )
    changed = network()
    changed["topology"]["links"][0]["capacity"] = "1 Gbps"
    assert start(changed).state.current.reason == "a new inventory"
    assert start(changed).state.plans_made == 2


def test_a_plan_for_a_video_that_has_gone_is_replaced_without_an_error(start):
    assert stored(start())["A"] == ["news/high"]
    fewer = network()
    fewer["catalog"]["videos"] = [v for v in fewer["catalog"]["videos"] if v["name"] != "news"]
    fewer["demand"]["rates"] = [r for r in fewer["demand"]["rates"] if r["video"] != "news"]
    controller = start(fewer)
    assert stored(controller)["A"] == ["film/high"]
    assert not controller.journal.errors
    assert sorted(controller.backend) == ["inputs.json", "plan-2.json", "state.json"]


@pytest.mark.parametrize("planner", ["cad", "joint", "hashed", "path-lru"])
def test_a_site_needs_no_cache(start, caches, planner):
    start(planner=planner)
    controller = start(at={"A": caches[0], "C": caches[2]}, planner=planner)
    assert verdict(controller)[:2] == ("healthy", [])
    assert (controller.state.current.number, controller.state.current.caches_out) == (2, [])
    assert (stored(controller)["B"], pathways_of_b(controller)) == ([], ["A", "C"])
    for video in "news", "film":
        for cache in caches[0], caches[2]:
            assert cache.get(f"/{video}/mid-1").content == b"segment"
    with pytest.raises(InputError, match="B has no cache"):
        controller.loop.set_drained("B", True)


def test_the_viewers_of_a_site_without_a_cache_are_not_counted_twice(start, caches):
    loop = start(at={"A": caches[0]}).loop
    history_s, manifest = loop.inventory.scenario.planning.history_s, "/news/manifest.mpd"
    watched_s = {manifest: {"high": 13 * history_s}}  # 13 viewers at 4 Mbit/s, B's among them
    loop.servers[0].demand = MeasuredDemand(observed_s=history_s, watched_s=watched_s)
    told = forecast(loop.inventory, demand_by_site(loop.inventory.scenario, loop.caches), {})
    assert (told.demand_bps.sum(), told.planning.demand) == (52e6, "forecast")


def test_a_rollback_just_after_a_change_of_scenario_cancels_its_plan(start):
    start(planner="lru")
    assert start().state.current.number == 2
    controller = start(network(seed=7), until=None)
    controller.loop.roll_back()
    controller.run_until("ready")
    assert (controller.state.current.number, controller.state.plans_made) == (2, 2)


def test_a_drain_ends_with_its_cache(start, caches):
    start().loop.set_drained("B", True)
    assert start(at={"A": caches[0], "C": caches[2]}).state.drained == []


@pytest.fixture
def hide_videos(tmp_path, caches):
    """Make the origin's manifests unreadable, or mend them. The caches must read them again."""

    def hide(hidden):
        for path in (tmp_path / "library").glob("*/manifest.mpd"):
            text = path.read_text().removeprefix("broken")
            path.write_text("broken" * hidden + text)
        for each in caches:
            on_loop(partial(each.cache.loader.manifests.keep_only, ()))

    return hide


def test_a_plan_that_caches_failed_to_prepare_is_sent_again(start, servers, hide_videos):
    controller = start()
    hide_videos(True)
    controller.loop.request_plan("lru")
    controller.run_until("failed")
    hide_videos(False)
    servers.clock.sleep(10)
    controller.run_until("ready")
    assert controller.state.current.planner == "lru"


def test_a_cache_that_can_follow_no_plan_holds_up_no_other(start, servers, caches, tmp_path):
    (tmp_path / "empty").mkdir()
    lost = servers.cache(servers.origin(tmp_path / "empty"), "lost", storage="0 B", cores=0)
    controller = start(at={"A": caches[0], "B": lost, "C": caches[2]}, until="failed")
    controller.loop.request_plan("lru")
    wait_for(
        "the plan", lambda: controller.step() and controller.state.current.planner == "lru", 20
    )
    assert "B" not in pathways_of_b(controller)
