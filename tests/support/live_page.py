"""The live demo as a process, and visitors of the page in a browser."""

import signal
import subprocess
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.support.programs import TELCOCDN, allow_ctrl_c, free_port


@contextmanager
def live_demo(*options):
    """Yield the address that it prints, which has the token."""
    command = [*TELCOCDN, "demo", "--live", "--minutes=15", f"--port={free_port()}", *options]
    pipes = {"stdout": subprocess.PIPE, "text": True, "preexec_fn": allow_ctrl_c}
    with subprocess.Popen(command, **pipes) as demo:
        try:
            yield demo.stdout.readline().split()[1]
        finally:
            demo.send_signal(signal.SIGINT)
            assert demo.wait(30) == 0


@contextmanager
def visitors(chromium):
    """Yield a function that opens a URL as a new visitor.

    A script's error, a dialog or a request to another server fails the test.
    """

    def visit(url, width=1280, **options):
        page = browser.new_page(viewport={"width": width, "height": 860}, **options)
        own = url.partition("#")[0], "blob:"
        page.on("request", lambda each: each.url.startswith(own) or trouble.append(each.url))
        page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
        page.on("pageerror", lambda error: trouble.append(str(error)))
        page.goto(url)
        return page

    trouble = []
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        try:
            yield visit
        finally:
            browser.close()
    assert not trouble


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def played_s(page):
    return page.evaluate("document.querySelector('video').currentTime")
