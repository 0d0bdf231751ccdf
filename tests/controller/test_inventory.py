"""The inventory, and each cache's part of a plan."""

import json
from copy import deepcopy
from ipaddress import ip_address

import pytest

from controller.caches.site_plans import site_plan
from emulation.network.layout import inventory_document
from telcocdn import InputError
from telcocdn.cli.commands import checked_inventory
from telcocdn.formats.inventory import load_inventory
from telcocdn.formats.plan import read_plan
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.formats.scenario.overrides import apply_override
from telcocdn.formats.site_plan import read_site_plan
from tests.support.flow_tables import overlay_document
from tests.support.scenarios import triangle, triangle_plan


@pytest.fixture
def write_inventory(tmp_path):
    def write(*overrides, base=None):
        (tmp_path / "triangle.json").write_text(json.dumps(triangle()))
        document = base or inventory_document(read_scenario(triangle()).topology, "")
        document = deepcopy(document) | {"scenario": "triangle.json"}
        for override in overrides:
            document = apply_override(document, override)
        (tmp_path / "inventory.json").write_text(json.dumps(document))
        return tmp_path / "inventory.json"

    return write


@pytest.mark.parametrize("text", ["26", "0x1a", "000000000000001A"])
def test_datapath_ids_as_people_and_switches_write_them(write_inventory, text):
    assert load_inventory(write_inventory(f"sites.A.dpid={text}")).switches[0].dpid == 26


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("version=3", "upgrade"),
        ("scenario=lost.yaml", "scenario: .*no such file"),
        ("planner=cda", "did you mean 'cad'"),
        ("sites.A.dpid=2", "datapath id '0x2' appears twice"),
        ("sites.A.dpid=010", "decimal or hexadecimal"),
        ("sites.A.ports={B: 7, C: 8}", "sites.A: ports: the port to 'origin' is missing"),
        ("sites.B.ports.origin=9", "unknown neighbour 'origin'"),
        ("sites.A.ports.B=1", "port '1' appears twice"),
        ("sites.A.server.ip=10.2.0.2", "address '10.2.0.2' appears twice"),
        ("sites.A.server.mac=2:0", "sites.A.server.mac"),
        ("sites.A.viewers.0.prefix=10.2.1.0/24", "prefix '10.2.1.0/24' appears twice"),
        ("fill={window: 25:00-03:00}", "not a part of the day"),
        ("fill={window: 03:00-03:00}", "not a part of the day"),
        ("steering={url: 'http://steer', ttl: 0 s}", "steering.ttl"),
        ("sites.A.server.control_url=cache-a", "not a server's URL"),
    ],
)
def test_a_faulty_inventory_is_refused(write_inventory, override, cause):
    with pytest.raises(InputError, match=f"inventory.json: .*{cause}"):
        checked_inventory(write_inventory(override))


NONE = {
    "version": 2,
    "forwarding": "none",
    "sites": {
        "A": {"caches": [{"url": "http://[2001:db8::11]:8080"}], "viewers": ["2001:db8:1::/48"]},
        "B": {"caches": [{"url": "https://cache-b.example/"}], "viewers": "198.51.100.0/24"},
    },
}
OVERLAY = overlay_document(read_scenario(triangle()).topology)


def test_an_inventory_without_switches(write_inventory, tmp_path):
    (tmp_path / "more.csv").write_text("prefix,site\n198.51.100.128/25,C\n")
    inventory = load_inventory(write_inventory("prefixes=more.csv", base=NONE))
    assert (inventory.switches, inventory.without_cache) == ({}, {2})
    assert inventory.caches[1][0][:3] == ("https://cache-b.example",) * 3
    addresses = "2001:db8:1::7", "198.51.100.7", "198.51.100.200", "192.0.2.1"
    assert [inventory.prefixes.match(ip_address(each)) for each in addresses] == [0, 1, 2, None]


def test_a_servers_default_name_is_its_address_without_the_password(write_inventory):
    listed = "[{url: 'http://me:secret@Cache.example:81'}, {ip: 10.0.0.2, name: b, weight: 2.5}]"
    inventory = load_inventory(write_inventory(f"sites.A.caches={listed}", base=NONE))
    assert [(cache.name, cache.label, cache.weight) for cache in inventory.servers] == [
        ("cache.example:81", "A/cache.example:81", 1),
        ("b", "A/b", 2.5),
        ("cache-b.example", "B", 1),
    ]


def test_too_many_prefixes_are_refused(write_inventory, monkeypatch):
    monkeypatch.setattr("telcocdn.formats.inventory.equipment.MAX_STEERED_PREFIXES", 1)
    with pytest.raises(InputError, match=r"sites.B: viewers: .*limit of 1 "):
        load_inventory(write_inventory(base=NONE))


def test_version_1_is_a_fabric(write_inventory):
    document = inventory_document(read_scenario(triangle()).topology, "")
    del document["forwarding"]
    inventory = load_inventory(write_inventory("version=1", base=document))
    assert (inventory.forwarding, len(inventory.switches)) == ("fabric", 4)
    with pytest.raises(InputError, match="forwarding: missing"):
        load_inventory(write_inventory(base=document))


def test_an_overlay_may_leave_out_a_link_or_a_switch(write_inventory):
    changes = (
        "sites.A.ports={B: 7}",
        "sites.B.ports={A: 7, C: 8}",
        "sites.C={caches: [{ip: 10.3.0.2}]}",
    )
    assert load_inventory(write_inventory(*changes, base=OVERLAY)).cabled_links() == [(0, 1)]


@pytest.mark.parametrize(
    ("base", "override", "cause"),
    [
        (NONE, "forwarding=overley", "did you mean 'overlay'"),
        (NONE, "version=1", "always a fabric"),
        (NONE, "labels=1-9", "labels: has no meaning with `forwarding: none`"),
        (NONE, "sites.A.dpid=1", "sites.A: dpid: has no meaning"),
        (NONE, "sites.A.caches.0.port=1", r"caches\[0\]: port: has no meaning"),
        (NONE, "sites.A.caches=[{}]", "url: missing"),
        (NONE, "sites.A.caches=[{ip: 10.0.0.1}, {ip: 10.0.0.1}]", "'10.0.0.1:8080' appears twice"),
        (NONE, "sites.A.caches=[{ip: 10.0.0.1, name: a}, {ip: 10.0.0.2, name: a}]", "'a' appears"),
        (NONE, "sites.A.caches=[{ip: 10.0.0.1}, {name: b}]", r"caches\[1\]: url: missing"),
        (NONE, "sites.A.caches.0.weight=0", "weight"),
        (NONE, "sites.A.server={ip: 10.0.0.1}", "both `server` and `caches`"),
        (None, "origin.server.weight=2", "no meaning for the origin"),
        (NONE, "sites.A.caches.0.url=https://cache-b.example", "appears twice"),
        (NONE, "sites.A.viewers=[198.51.100.0/24]", "at both A and B"),
        (NONE, "sites.A.viewers=[everyone]", "not a prefix"),
        (NONE, "sites={A: {viewers: [10.0.0.0/8]}}", "none has a cache"),
        (NONE, "sites.Z={}", "unknown site 'Z'"),
        (NONE, "prefixes=lost.csv", "prefixes: .*lost.csv"),
        (NONE, "forwarding=overlay", "labels: missing"),
        (NONE, "forwarding=fabric", "gateway: missing"),
        (OVERLAY, "labels=4000-4095", "from 1 to 4094"),
        (OVERLAY, "labels=9-1", "not a range"),
        (OVERLAY, "fallback_table=0", "must come after"),
        (OVERLAY, "rule_lifetime=1 s", "rule_lifetime"),
        (OVERLAY, "sites.A.ports={B: 7}", "the port to 'C' is missing"),
        (OVERLAY, "sites.A.caches=[{ip: 10.1.0.2, port: 1}]", "mac: missing"),
        (OVERLAY, "sites.A.caches=[{url: 'http://a', port: 1, mac: '02:00:00:00:00:01'}]", "ip: "),
        (OVERLAY, "sites.A.caches.0.url=http://10.9.9.9", "the `url` says 10.9.9.9"),
        (None, "sites.A.viewers=[10.1.1.0/24]", "must know the way"),
        (None, "sites.A.server.ip='2001:db8::1'", "IPv4 only"),
    ],
)
def test_what_does_not_fit_the_mode_is_refused(write_inventory, base, override, cause):
    with pytest.raises(InputError, match=f"inventory.json: .*{cause}"):
        load_inventory(write_inventory(override, base=base))


def test_each_cache_gets_its_own_part(write_inventory):
    inventory, document = load_inventory(write_inventory()), triangle_plan()
    document["sites"]["B"]["serve"]["news/mid"] = [{"from": "A", "transcode_at": "A", "share": 1}]
    plan = read_plan(document, inventory.scenario)
    a, b = (
        read_site_plan(site_plan(inventory, plan, site).model_dump(by_alias=True))
        for site in (0, 1)
    )
    assert [video.manifest for video in a.videos] == ["/news/manifest.mpd", "/film/manifest.mpd"]
    assert (a.videos[0].stored, a.videos[0].cpu_s["mid"], a.split_sources) == (["high"], 0.5, [])
    assert (b.videos[0].stored, b.videos[0].cpu_s, b.split_sources) == ([], {}, ["A"])
    assert [(way.source, way.transcode_at) for way in b.videos[0].serve["mid"]] == [("A", "A")]
    assert [peer.url for peer in b.peers] == ["http://10.1.0.2:8080", "http://10.3.0.2:8080"]


def test_check_takes_an_inventory(telcocdn, write_inventory):
    fabric = telcocdn("check", write_inventory()).out
    assert "The inventory is valid: 3 sites" in fabric
    assert "takes over all ARP and IPv4 forwarding on 4 switches" in fabric
    assert "labels 3900-3999" in telcocdn("check", write_inventory(base=OVERLAY)).out
    done = telcocdn("check", write_inventory("sites.A.dpid=2"))
    assert (done.status, "appears twice" in done.err) == (2, True)


@pytest.mark.parametrize("option", ["--host", "--openflow-host"])
def test_without_a_token_the_controller_stays_on_loopback(
    telcocdn, write_inventory, option, monkeypatch
):
    monkeypatch.setenv("TELCOCDN_TOKEN", "")
    done = telcocdn("controller", write_inventory(), option, "192.0.2.1")
    assert (done.status, "set TELCOCDN_TOKEN" in done.err) == (2, True)
