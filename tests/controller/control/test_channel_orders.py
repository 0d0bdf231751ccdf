"""What the controller tells caches and switches about live channels."""

import json
from types import SimpleNamespace

from controller.api.views import channels
from controller.caches.site_plans import site_plan
from controller.control.purges import Purges
from controller.journal import Journal
from controller.rules.fabric import fabric_rules
from controller.state.records import PlanResult, Reason, StateStore
from telcocdn import make_plan
from telcocdn.formats.plan_writer import plan_document
from telcocdn.formats.site_plan import read_site_plan
from telcocdn.model.outage import Outage
from tests.support.flow_tables import inventory_of, walk
from tests.support.local_controller import MemoryBackend
from tests.support.scenarios import channel, tiny


def network(*live):
    #  origin --- A --3-- B --- D        C has no storage.
    #              \     /
    #               - C -
    return inventory_of(
        tiny(
            sites={"A": (9, 0), "B": (9, 0), "C": (0, 0), "D": (9, 0)},
            links={"A-B": 3, "A-C": 100, "C-B": 100, "B-D": 100},
            delays={"C-B": 5},
            ingress={"A": 100},
            channels=list(live),
        )
    )


def in_force(inventory):
    plan, store = (
        make_plan(inventory.scenario, "lru"),
        StateStore(MemoryBackend(), inventory, Journal()),
    )
    document = json.dumps(plan_document(inventory.scenario, plan)).encode()
    store.change(current=store.set_target(PlanResult(plan, document), Reason.START, Outage(), 0))
    return store


def test_every_cache_gets_its_ancestors_and_its_room():
    inventory = network(channel("9 D", format="both"))
    plan = make_plan(inventory.scenario, "lru")
    parts = [read_site_plan(site_plan(inventory, plan, site).model_dump()) for site in range(4)]
    told = [(p.channels[0].upstream, p.channels[0].room_bytes, p.lru_bytes) for p in parts]
    assert told == [([], 5e6, 4e6), (["A"], 5e6, 4e6), (["A"], 0, 0), (["B", "A"], 5e6, 4e6)]
    (sport,) = parts[0].channels
    assert (sport.folder, sport.window_s, sport.refresh_s) == ("/live/sport/", 7, 0.5)
    assert sport.manifests == ["/live/sport/manifest.mpd", "/live/sport/master.m3u8"]


def test_the_switches_follow_the_tree_round_a_narrow_link():
    inventory = network(channel("9 D"))
    tables = fabric_rules(inventory, make_plan(inventory.scenario, "lru").routes).tables
    assert walk(inventory, tables, 0, 1) == {(0, 2, 1): 1}


def test_the_plan_in_force_outlasts_a_change_of_channels():
    store = in_force(network(channel("9 D"), channel("1 D low", name="old")))
    store.adopt(inventory := network(channel("9 D"), channel("1 D", name="new")))
    status = channels(SimpleNamespace(inventory=inventory, store=store))
    assert [each["parents"] for each in status] == [{"A": "origin", "B": "A", "D": "B"}, {}]
    new = site_plan(inventory, store.plans[1].plan, 3).channels[1]
    assert (new.upstream, new.room_bytes) == ([], 0)


def test_a_channel_is_purged_by_its_name():
    store = in_force(inventory := network(channel(format="both")))
    cache = SimpleNamespace(site_name="A", purged=set(), purge=lambda manifests: None)
    Purges(inventory, [cache], store, Journal()).add("sport")
    paths = [each.manifest for each in store.state.purges]
    assert paths == ["/live/sport/manifest.mpd"]  # A cache drops the channel's whole folder.
