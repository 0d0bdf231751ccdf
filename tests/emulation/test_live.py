"""`demo --live` in a real browser on the host."""

import json
import re
import signal
import subprocess

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.drills import ring
from tests.support.programs import TELCOCDN, allow_ctrl_c, call, free_port

pytestmark = [pytest.mark.testbed, pytest.mark.usefixtures("ffmpeg")]

SITE = "<script>alert(1)</script>"


@pytest.fixture
def live(tmp_path):
    document = json.loads(json.dumps(ring()).replace('"B"', json.dumps(SITE)))
    (tmp_path / "ring.json").write_text(json.dumps(document))
    blocks = [f"--set={key}={tmp_path}/ring.json" for key in ("topology", "catalog", "demand")]
    command = [*TELCOCDN, "demo", "--live", "--minutes=5", f"--port={free_port()}", *blocks]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, preexec_fn=allow_ctrl_c
    ) as demo:
        try:
            yield demo.stdout.readline().split()[1]
        finally:
            demo.send_signal(signal.SIGINT)
            assert demo.wait(30) == 0


@pytest.mark.long
def test_a_visitor_drives_the_page(live, chromium):
    root, asked, trouble = live.partition("#")[0], [], []
    changes = {
        "plan": {"planner": "lru"},
        "drain": {"site": "A"},
        "rollback": {},
        "demo/link": {"between": ["C", "D"], "broken": True},
        "demo/cache": {"site": "A", "broken": True},
        "demo/crowd": {"video": "v01"},
    }
    for route, body in changes.items():
        for headers in {}, {"Authorization": "Bearer guess"}:
            assert call("POST", root + route, json=body, headers=headers).status_code == 401
    status, demo = call("GET", f"{root}status").json(), call("GET", f"{root}network").json()["demo"]
    assert (status["planner"], status["drained"], status["paused"]) == ("joint", [], False)
    assert (demo["broken"], demo["crowd"]) == ([], None)

    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page()
        page.on("request", lambda request: asked.append(request.url))
        page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
        page.on("pageerror", lambda error: trouble.append(str(error)))

        def click(name):
            page.get_by_role("button", name=name, exact=True).click()

        page.goto(root)
        expect(page.locator("#sites td:first-child")).to_have_text(["A", SITE, "C", "D"])
        expect(page.locator("#map text")).to_have_text(["A", SITE, "C", "D"])
        click("Plan now")
        expect(page.get_by_role("alert")).to_have_text("Refused: wrong token")

        page.goto(live)
        expect(page).to_have_url(root)
        page.select_option("#planner", "cad")
        click("Plan now")
        expect(page.get_by_role("status")).to_have_text(re.compile("by cad · ready"))
        expect(page.locator("#figures dd").first).to_have_text(re.compile("[kM]bps"))

        page.select_option("#link", f"A – {SITE}")
        click("Cut")
        expect(page.locator("#map path.dead")).to_have_count(1)
        expect(page.locator("#events")).to_contain_text(f"between A and {SITE} is down")
        click("Mend")
        expect(page.locator("#map path.dead")).to_have_count(0)

        page.select_option("#video", "v07")
        click("Start a flash crowd")
        expect(page.locator("#crowd")).to_contain_text("Crowd on v07")
        page.locator("#sites tr").nth(1).get_by_role("button", name="Kill").click()
        expect(page.locator("#sites")).to_contain_text(f"{SITE} (dead)")
        expect(page.locator("#figures")).to_contain_text(re.compile(r"Sessions lost0 of \d\d"))
        assert page.locator("script").count() == 1
        browser.close()
    assert not trouble
    assert all(url.startswith(root) for url in asked)
