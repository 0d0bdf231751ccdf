"""The page of a real controller with real caches, in a real browser."""

import json
import re
from io import BytesIO
from itertools import combinations, cycle, permutations
from math import dist
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

from controller.api.views import _places
from emulation.network.layout import inventory_document
from emulation.system.tools import wait_for
from telcocdn import load_scenario
from telcocdn.formats.scenario.loader import read_scenario
from tests.support.cache_network import write_video
from tests.support.flow_tables import overlay_document
from tests.support.live_page import button, visitors
from tests.support.ports import free_port
from tests.support.programs import TOKEN
from tests.support.scenarios import triangle

pytestmark = pytest.mark.long

LADDER = [{"name": "high", "bitrate": "16 kbps"}, {"name": "low", "bitrate": "8 kbps"}]
SCENARIO = {
    "version": 1,
    "topology": {
        "storage": "1 MB",
        "cores": 0,
        "sites": [{"name": "west"}, {"name": "<b>east"}],
        "links": [{"a": "west", "b": "<b>east", "capacity": "1 Gbps", "delay": "1 ms"}],
        "ingress": [{"site": "west", "capacity": "1 Gbps", "delay": "1 ms"}],
    },
    "catalog": {
        "segment": "1 s",
        "videos": [{"name": "film", "duration": "4 s", "representations": LADDER}],
    },
    "demand": {"generator": "zipf", "viewers": 10},
}


@pytest.fixture
def visit(chromium):
    with visitors(chromium) as opener:
        yield opener


@pytest.fixture
def deployment(servers, programs, tmp_path):
    (root := tmp_path / "origin").mkdir()
    write_video(root, "film", 4)
    origin = servers.origin(root)
    west, east = (servers.cache(origin, name, storage="1 MB", cores=0) for name in "we")
    sites = {"west": {"caches": [{"url": west.url}]}, "<b>east": {"caches": [{"url": east.url}]}}
    top = {"version": 2, "scenario": "network.json", "forwarding": "none", "planner": "lru"}
    (tmp_path / "network.json").write_text(json.dumps(SCENARIO))
    (tmp_path / "inventory.json").write_text(json.dumps(top | {"sites": sites}))
    controller = programs.start("controller", tmp_path / "inventory.json")
    url = f"{controller.url}/"
    return SimpleNamespace(**locals(), unlocked=f"{url}#token={TOKEN}")


def test_two_visitors_see_each_others_changes_and_the_verdict(deployment, visit):
    def in_force(page):
        return page.locator(".card.in-force h3")

    owner, guest = visit(deployment.unlocked), visit(deployment.url, 390, color_scheme="dark")
    expect(owner).to_have_url(deployment.url)
    expect(guest.locator("#health")).to_have_text("Healthy")
    expect(guest.locator("#read-only")).to_contain_text(re.compile("read-only.*TELCOCDN_TOKEN"))
    expect(owner.locator("#access")).to_be_hidden()
    expect(owner.locator("#watch")).to_be_hidden()
    button(guest, "Use rcdn").click()
    expect(guest.locator("[data-planner=rcdn] .answer")).to_contain_text("read-only")

    # Half of one bitrate comes to one site, because no cache had it.
    wait_for("a sample", lambda: deployment.controller.get("/history").json()["samples"])
    assert [deployment.west.source(f"/film/low-{at}") for at in (0, 1)] == ["origin"] * 2
    guest.locator("#content").scroll_into_view_if_needed()
    expect(guest.locator("#holders dd")).to_have_text(["At no site", "west 50%"])
    expect(guest.locator("#causes")).to_contain_text("No cache that the site may ask had")

    button(owner, "Use rcdn").click()
    expect(in_force(guest)).to_have_text("rcdn")
    for token, said in ("guess", "That token is wrong"), (deployment.unlocked, ""):
        guest.fill("#token", token)
        guest.press("#token", "Enter")
        expect(guest.locator("#access")).to_contain_text(said)
    expect(guest.locator("#access")).to_be_hidden()
    expect(guest.locator("#state")).to_contain_text("by rcdn: in force")
    button(guest, "Roll back to plan 1 by lru").click()
    expect(in_force(owner)).to_have_text("lru")
    button(owner, "Plan again").click()
    expect(owner.locator("#planners > .answer")).to_have_text("lru is making a new plan.")

    owner.locator("#map [tabindex='0']").focus()
    owner.keyboard.press("ArrowRight")
    expect(owner.locator("#about")).to_contain_text("<b>east holds")
    deployment.east.stop()
    expect(owner.locator("#health")).to_have_text("Degraded")
    expect(guest.locator("#reasons")).to_contain_text("Cache <b>east is out of service.")
    guest.reload()
    expect(guest.locator("#viewers-chart .mark.fault")).to_contain_text("cache <b>east is down")
    expect(guest.locator("#viewers-chart .time").first).to_have_text(re.compile(r"\d\d:\d\d"))
    for page in owner, guest:
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")

    deployment.west.stop()
    expect(owner.locator("#health")).to_have_text("Down")
    deployment.controller.kill()
    expect(owner.get_by_role("alert")).to_contain_text("The server cannot be reached.")
    expect(owner.locator("#health")).to_have_text("Unknown")
    button(owner, "Plan again").click()
    expect(owner.locator("#planners > .answer")).to_contain_text("The server cannot be reached.")


@pytest.mark.parametrize("width", [390, 1280])
def test_ten_busy_minutes_can_be_read_from_the_charts_and_the_finding(deployment, visit, width):
    planners = ["joint"] * 100 + ["hashed"] * 100 + ["joint"] * 100
    rates = {"viewers_bps": {"local": 10**6}, "origin_bps": {}}
    steady = {"seconds": 200, "viewer_bytes": 1000, "local_bytes": 0}
    history = {
        "time_s": 600,
        "samples": [{"time_s": 2 * n, "planner": p, **rates} for n, p in enumerate(planners)],
        "marks": [
            {"time_s": at, "kind": kind, "text": f"cache {at} is down"}
            for at, kind in zip(range(4, 601, 4), cycle(["fault", "plan", "recovery", "crowd"]))
        ],
        "planners": {
            "joint": steady | {"origin_bytes": 1, "fill_bytes": 19e6},
            "hashed": steady | {"origin_bytes": 800},
        },
    }
    page = visit(deployment.url, width)
    page.route("**/history", lambda route: route.fulfill(json=history))
    chart = page.locator("#viewers-chart")
    expect(chart.locator(".band text")).to_have_text(["joint", "hashed", "joint"])
    assert chart.locator(".time").count() >= 4
    right, labels = chart.evaluate(
        """(chart) => [chart.clientWidth, [...chart.querySelectorAll(".labelled")].map((mark) => {
            const [line, { x, y, width }] = [...mark.children].slice(1).map((it) => it.getBBox());
            return [line.x, y, x, x + width];
        })]"""
    )
    assert len(labels) >= 3
    for at, _, start, end in labels:
        assert 0 <= start < end <= right + 1
        assert min(abs(start - at), abs(end - at)) < 5
    for (_, y, start, end), (at, other_y, *other) in permutations(labels, 2):
        assert other_y != y or other[1] < start or other[0] > end
        assert other_y >= y or not start < at < end
    finding = page.inner_text("#finding")
    assert "joint takes 99% less from the origin than hashed: 0.1% of what" in finding
    assert "joint fetched 19 MB ahead as fill, and hashed 0 B. That overstates the gap" in finding


@pytest.mark.parametrize("document_of", [inventory_document, overlay_document])
def test_a_controller_with_switches_serves_the_same_page(programs, visit, tmp_path, document_of):
    topology = read_scenario(triangle()).topology
    (tmp_path / "net.json").write_text(json.dumps(triangle()))
    is_fabric = document_of is inventory_document
    document = document_of(topology, "net.json") if is_fabric else document_of(topology)
    for site in document["sites"].values():
        server = site["server"] if is_fabric else site["caches"][0]
        server["control_url"] = f"http://127.0.0.1:{free_port()}"
    (tmp_path / "inventory.json").write_text(json.dumps(document | {"scenario": "net.json"}))
    options = tmp_path / "inventory.json", "--openflow-port", free_port()
    page = visit(f"{programs.start('controller', *options, token='').url}/")
    expect(page.locator("#map text")).to_have_text(["A", "B", "C"])
    expect(page.locator("#health")).to_have_text("Down")
    expect(page.locator("#read-only")).to_contain_text("started without TELCOCDN_TOKEN")
    expect(page.locator("#problem")).to_be_hidden()


@pytest.mark.parametrize("width", [390, 1280])
def test_every_links_cut_shows_in_a_screenshot(deployment, visit, width):
    """The demo's network, with all links cut at once, stands in for the controller's own."""
    topology, network = (
        load_scenario("att-east").topology,
        deployment.controller.get("/network").json(),
    )
    sites = zip(topology.names, _places(topology), strict=False)
    network["sites"] = [
        network["sites"][0] | {"name": n, "place": p, "healthy": True} for n, p in sites
    ]
    network["links"] = [
        network["links"][0]
        | {"between": [topology.names[end] for end in (link.a, link.b)], "state": "down"}
        for link in topology.links + topology.ingress
    ]
    page = visit(deployment.url, width)
    page.route("**/network", lambda route: route.fulfill(json=network))
    crosses = page.locator("#map .cut:visible")
    expect(crosses).to_have_count(35)
    picture = np.array(Image.open(BytesIO(page.locator("#map").screenshot())).convert("RGB"))
    spots = crosses.evaluate_all(
        "(all) => all.map((each) => each.transform.baseVal[0].matrix).map(({ e, f }) => [e, f])"
    )
    assert min(dist(a, b) for a, b in combinations(spots, 2)) > 14
    left, top = page.locator("#map").evaluate(
        "(map) => [map.getBoundingClientRect().x, map.getBoundingClientRect().y]"
    )
    for (x, y), link in zip(spots, network["links"], strict=True):
        around = picture[round(y) - 8 : round(y) + 9, round(x) - 8 : round(x) + 9]
        assert (around == (0xD8, 0x1F, 0x2F)).all(axis=2).sum() > 80, link["between"]
        chosen = page.evaluate(
            "([x, y]) => document.elementFromPoint(x, y).closest('.part').firstChild.textContent",
            [left + x, top + y],
        )
        assert chosen == f"Link {' – '.join(link['between'])}, out of service"
