"""`demo --live` in a real browser on the host."""

import json
import re

import pytest
from playwright.sync_api import expect

from emulation.system.tools import wait_for
from tests.support.drills import ring
from tests.support.live_page import button, live_demo, played_s, visitors
from tests.support.programs import call

pytestmark = [pytest.mark.testbed, pytest.mark.usefixtures("ffmpeg")]

SITE = "<script>alert(1)</script>"
CHANGES = {
    "plan": {"planner": "lru"},
    "drain": {"site": "A"},
    "rollback": {},
    "demo/link": {"between": ["C", "D"], "broken": True},
    "demo/cache": {"site": "A", "broken": True},
    "demo/crowd": {"video": "v01"},
}


@pytest.fixture
def live(tmp_path):
    document = json.loads(json.dumps(ring()).replace('"B"', json.dumps(SITE)))
    document["catalog"]["duration"] = "3 s"  # The player soon comes to a video of another site's.
    (tmp_path / "ring.json").write_text(json.dumps(document))
    blocks = [f"--set={key}={tmp_path}/ring.json" for key in ("topology", "catalog", "demand")]
    with live_demo("--logs", f"--out={tmp_path}", *blocks) as url:
        yield url


def refuses_changes_without_the_token(root):
    for route, body in CHANGES.items():
        for headers in {}, {"Authorization": "Bearer guess"}:
            assert call("POST", root + route, json=body, headers=headers).status_code == 401
    status, demo = call("GET", f"{root}status").json(), call("GET", f"{root}network").json()["demo"]
    assert (status["planner"], status["drained"], status["paused"]) == ("joint", [], False)
    assert (demo["broken"], demo["crowd"]) == ([], None)
    for query in "site=Z&video=v01", "site=A&video=v01&representation=high&number=4":
        assert call("GET", f"{root}demo/segment?{query}").status_code == 400


@pytest.mark.long
def test_the_video_plays_through_a_cut_and_a_kill_and_names_its_sources(live, chromium, tmp_path):
    def plays_on():
        """Wait until it has played past all that was buffered, which is 5 s at most."""
        until_s = played_s(page) + 6

        def is_past():
            shown.update(page.evaluate(blocks))
            return played_s(page) > until_s

        wait_for("the picture to go on", is_past)

    blocks = """Object.fromEntries([...document.querySelectorAll("#segments li")]
        .map((block) => [block.dataset.id, block.classList[0]]))"""
    refuses_changes_without_the_token(live.partition("#")[0])
    with visitors(chromium) as visit:
        page, shown = visit(live), {}
        expect(page.locator("#health")).to_have_text("Healthy")
        page.select_option("#site", SITE)
        expect(page.locator("#map .lit path")).not_to_have_count(0)

        button(page, "Cut its path").click()
        expect(page.locator("#watch .answer")).to_contain_text("is cut")
        expect(page.locator("#map .cut:visible")).to_have_count(1)
        plays_on()
        expect(page.locator("#health")).to_have_text("Degraded")

        button(page, "Kill its cache").click()
        expect(page.locator("#watch .answer")).to_contain_text(f"The cache at {SITE} is killed")
        plays_on()
        expect(page.locator("#delivery")).to_contain_text(f"serves the viewers of {SITE} for now")
        expect(page.locator("#reasons")).to_contain_text(f"Cache {SITE} is out of service.")
        assert page.evaluate("document.querySelector('video').videoWidth") > 0

        button(page, "Send a crowd to it").click()
        expect(page.locator("#crowd")).to_contain_text("Crowd on v01")
        button(page, "Mend all").click()
        expect(page.locator("#health")).to_have_text("Healthy")
        page.reload()
        for kind in "plan", "fault", "recovery", "crowd":
            expect(page.locator(f"#origin-chart .mark.{kind}")).not_to_have_count(0)
        expect(page.locator("#figures")).to_contain_text(re.compile(r"Sessions lost0 of \d\d"))
        assert page.locator("script").count() == 1

    lines = (line for log in tmp_path.glob("logs/*") for line in log.read_text().splitlines())
    logged = {each["cmcd"].get("sid"): each["source"] for each in map(json.loads, lines)}
    # The killed cache has lost the last tenth of a second of its log.
    assert len(shown.keys() - logged.keys()) <= 1 < len(set(shown.values()))
    assert all(logged.get(name, source) == source for name, source in shown.items())
    assert len(shown) >= 12


@pytest.mark.thorough
def test_the_page_says_when_the_viewers_site_is_cut_off(live, chromium):
    with visitors(chromium) as visit:
        page = visit(live)
        page.select_option("#site", SITE)
        page.select_option("#chosen-video", "v03")
        button(page, "Play it").click()
        expect(page.locator("#title")).to_contain_text("v03")

        links = page.locator("#part option", has_text=re.compile("^Link .*alert")).all_inner_texts()
        for link in links:
            page.select_option("#part", link)
            button(page, "Cut this link").click()
            expect(page.locator("#inspector .answer")).to_contain_text("is cut.")
        said = f"{SITE} is cut off from the origin."
        expect(page.locator("#inspector .answer")).to_contain_text(f"from the origin to {SITE}.")
        expect(page.locator("#state")).to_contain_text(said)
        expect(page.locator("#trouble")).to_contain_text(said)

        button(page, "Mend all").click()
        expect(page.locator("#inspector .answer")).to_be_empty()
        expect(page.locator("#trouble")).to_be_empty()
        expect(page.locator("#health")).to_have_text("Healthy")
        wait_for("the picture to go on", lambda: played_s(page) > 3)
