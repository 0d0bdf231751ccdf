"""The inventory, and each cache's part of a plan."""

import json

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
from tests.support.scenarios import triangle, triangle_plan


@pytest.fixture
def write_inventory(tmp_path):
    def write(*overrides):
        (tmp_path / "triangle.json").write_text(json.dumps(triangle()))
        document = inventory_document(read_scenario(triangle()).topology, "triangle.json")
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
    assert "The inventory is valid: 3 sites" in telcocdn("check", write_inventory()).out
    done = telcocdn("check", write_inventory("sites.A.dpid=2"))
    assert (done.status, "appears twice" in done.err) == (2, True)


@pytest.mark.parametrize("option", ["--host", "--openflow-host"])
def test_without_a_token_the_controller_stays_on_loopback(
    telcocdn, write_inventory, option, monkeypatch
):
    monkeypatch.setenv("TELCOCDN_TOKEN", "")
    done = telcocdn("controller", write_inventory(), option, "192.0.2.1")
    assert (done.status, "set TELCOCDN_TOKEN" in done.err) == (2, True)
