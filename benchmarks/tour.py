"""The live demo's whole tour at its default load, in a browser on the same machine.

    sudo .venv/bin/python -m benchmarks.tour [FOLDER]

It prints what the emulated viewers and the page's player have seen. With a folder, it also saves
pictures of the page there.
"""

import shutil
import sys
import time
from pathlib import Path

from playwright.sync_api import sync_playwright

from tests.support.live_page import live_demo, played_s
from tests.support.programs import call

STAYS_S = 20, 20, 25, 25, 75, 65, 60
"""How long the visitor stays at each step."""


def main(folder=None):
    with live_demo() as url, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page, started_s = (
            browser.new_page(viewport={"width": 1280, "height": 860}),
            time.monotonic(),
        )
        page.goto(url)
        for step, stay_s in enumerate(STAYS_S, 1):
            page.locator("#tour-title", has_text=f"{step} of").wait_for()
            if page.locator("#tour-act").is_visible():
                page.click("#tour-act")
            time.sleep(stay_s)
            demo = call("GET", f"{url.partition('#')[0]}network").json()["demo"]
            print(
                f"{page.inner_text('#tour-title'):42} load {demo['load']:4.0%}, machine "
                f"{demo['machine_busy']:4.0%}; {demo['lost_sessions']} of {demo['sessions']} "
                f"sessions lost, stalled {demo['stalled_s'] / demo['watched_s']:.2%}",
                flush=True,
            )
            if folder:
                page.screenshot(path=Path(folder, f"step-{step}.png"))
            page.click("#tour-next")
        print(f"The page played {played_s(page):.0f} s in {time.monotonic() - started_s:.0f} s.")
        print(page.inner_text("#finding"))
        for width, scheme in [(1280, "light"), (1280, "dark"), (390, "light")] if folder else ():
            page.set_viewport_size({"width": width, "height": 860})
            page.emulate_media(color_scheme=scheme)
            page.screenshot(path=Path(folder, f"{width}-{scheme}.png"), full_page=True)
        browser.close()


if __name__ == "__main__":
    main(*sys.argv[1:])
