"""Real players in Chromium, each with a record of what it fetched."""

import json
import time
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from playwright.sync_api import sync_playwright

from tests.support.fake_server import fake_server

_PAGE = Path(__file__).with_name("players.html")
_LOOPBACK_ONLY = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.*"


class Fetch(NamedTuple):
    """A response that a player got, or with status 0 a request that failed."""

    url: str
    status: int
    headers: dict
    at_s: float

    @property
    def host(self):
        return urlsplit(self.url).hostname

    @property
    def path(self):
        return urlsplit(self.url).path


class Viewer:
    """One player in a browser context of its own, so that it shares no cache or connection."""

    def __init__(self, page, url):
        self.page, self.url, self.fetches, self.crashes = page, url, [], []
        page.on("response", lambda got: self._note(got.url, got.status, got.headers))
        page.on("requestfailed", lambda request: self._note(request.url, 0, {}))
        page.on("pageerror", lambda error: self.crashes.append(error.stack))

    def _note(self, url, status, headers):
        self.fetches.append(Fetch(url, status, headers, time.monotonic()))

    def state(self):
        state = self.page.evaluate("state()")
        return state | {"errors": state["errors"] + self.crashes}

    def story(self):
        """Return the player's state and last requests, for the message of a failed test."""
        lines = (f"{each.at_s:.1f} {each.status} {each.url}" for each in self.fetches[-40:])
        return "\n".join([json.dumps(self.state()), *lines])


@contextmanager
def browser(chromium, tools):
    """Yield `watch(player, url, limits)`, which starts a viewer."""

    def page_or_time(request):
        now = datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        body = now.encode() if request.path.startswith("/time") else _PAGE.read_bytes()
        request.begin(200, len(body), **{"Content-Type": "text/html"})
        request.wfile.write(body)

    def watch(player, url, limits=None):
        page = launched.new_page()
        page.goto(site.url)  # Another origin than any server's, so the browser enforces CORS.
        page.add_script_tag(path=tools / f"{player}.js")
        viewer = Viewer(page, url)
        page.evaluate("given => watch(given)", [player, url, limits])
        return viewer

    with fake_server(page_or_time) as site, sync_playwright() as playwright:
        launched = playwright.chromium.launch(executable_path=chromium, args=[_LOOPBACK_ONLY])
        yield watch
        launched.close()
