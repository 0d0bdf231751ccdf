"""Changes to a running deployment, with TLS between its processes and viewers streaming.

    origin --- west --- east --- south

West stores nothing, so its viewers' segments come from east, which is on ::1. South is added.
"""

import asyncio
import shutil
import signal
import socket
import ssl
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.client import HTTPConnection
from itertools import pairwise
from pathlib import Path

import pytest

from clients.viewer import watch_all
from emulation.system.tools import wait_for
from telcocdn.formats.http.cache_status import read_served
from telcocdn.model.viewing import Visit
from telcocdn.tls import client_context
from tests.support.certificates import Authority
from tests.support.ports import free_port
from tests.support.programs import AUTHORIZED, call

STORAGE = {"west": "0 B", "east": "10 MB", "south": "10 MB"}
LADDER = [{"name": "0", "bitrate": "400 kbps"}, {"name": "1", "bitrate": "150 kbps"}]


class Deployment:
    """The processes, and their files in the working folder."""

    def __init__(self, programs, write, content):
        self._programs, self._write = programs, write
        self.authority = Authority(Path("tls"))
        self.trusting = client_context(self.authority.path)
        self._trust = "--tls-ca", self.authority.path
        self._origin = programs.origin(content)
        self.caches, self.urls = {}, {}
        self.steering_port = free_port()

    def add_cache(self, site, host="127.0.0.1"):
        cert, key = self.authority.issue(site, host)
        # `programs` waits for the plain port of 127.0.0.1, which the inventory never names.
        options = ["--site", site, "--host=127.0.0.1", "--host", host, *self._trust]
        options += ["--tls-cert", cert, "--tls-key", key, "--tls-port", port := free_port()]
        self.caches[site] = self._programs.cache(
            self._origin, site, storage=STORAGE[site], cores=0, options=options
        )
        self.urls[site] = f"https://{f'[{host}]' if ':' in host else host}:{port}"

    def describe(self, videos, prefixes):
        link = {"capacity": "1 Gbps", "delay": "1 ms"}
        topology = {
            "sites": [{"name": site, "storage": STORAGE[site], "cores": 0} for site in self.urls],
            "links": [{"a": a, "b": b, **link} for a, b in pairwise(self.urls)],
            "ingress": [{"site": "west", **link}],
        }
        listed = [{"name": name, "duration": "8 s", "representations": LADDER} for name in videos]
        blocks = {
            "topology": topology,
            "catalog": {"segment": "1 s", "videos": listed},
            "demand": {"generator": "zipf", "viewers": 20},
        }
        self._write("scenario.json", {"version": 1, **blocks})
        self._write("prefixes.csv", "\n".join(["prefix,site", *prefixes]))
        inventory = {
            "scenario": "scenario.json",
            "forwarding": "none",
            "prefixes": "prefixes.csv",
            "steering": {"url": f"http://127.0.0.1:{self.steering_port}", "ttl": "1 s"},
            "sites": {site: {"caches": [{"url": url}]} for site, url in self.urls.items()},
        }
        self._write("inventory.json", {"version": 2, **inventory})

    def start(self):
        cert, key = self.authority.issue("api")
        options = "--api-cert", cert, "--api-key", key, *self._trust
        self.controller = self._programs.start("controller", "inventory.json", *options)
        self.api = f"https://127.0.0.1:{self.controller.port}"
        self.steering = self._programs.start("steer", "--controller", self.api, *self._trust)

    def ask(self, method, url):
        return call(method, url, headers=AUTHORIZED, verify=str(self.authority.path))

    def status(self):
        return self.ask("GET", f"{self.api}/status").json()

    def wait_for_plan(self, after=0):
        def number():
            status = self.status()
            assert status["state"] != "failed", status["errors"]
            is_done = (status["state"], status["health"]) == ("ready", "healthy")
            return is_done and status["current"]["number"] > after and status["current"]["number"]

        return wait_for("a plan", number, 180)

    def cache_for(self, viewer):
        """Return the site to which the viewer at an address is steered, if any."""
        connection = HTTPConnection("127.0.0.1", self.steering.port, source_address=(viewer, 0))
        connection.request("GET", "/x")
        location = connection.getresponse().getheader("Location")
        connection.close()
        return {f"{url}/x": site for site, url in self.urls.items()}.get(location)

    def shown(self, host, port):
        with (
            socket.create_connection((host, port)) as plain,
            self.trusting.wrap_socket(plain, server_hostname=host) as secure,
        ):
            return secure.getpeercert(binary_form=True)


@contextmanager
def streaming(deployment):
    """Keep viewers watching. Yield their sessions, which grow in number as they end."""
    sessions, stop = [], threading.Event()
    url = f"{deployment.steering.url}/film/manifest.mpd"

    async def watch(start_s):
        await asyncio.sleep(start_s)
        while not stop.is_set():
            visit = Visit(url, buffer_s=1, watch_s=3)
            sessions.extend(await watch_all([visit], tls=deployment.trusting))

    async def watch_in_turns():
        await asyncio.gather(*(watch(number / 8) for number in range(8)))

    with ThreadPoolExecutor() as pool:
        watching = pool.submit(asyncio.run, watch_in_turns())
        try:
            yield sessions
        finally:
            stop.set()
            watching.result()


@pytest.mark.thorough
def test_a_video_a_site_a_prefix_and_a_certificate_change_under_viewers(programs, write, packaged):
    shutil.copytree(packaged, "content")
    ours, prefixes = Deployment(programs, write, "content"), ["127.0.0.0/8,west"]
    ours.add_cache("west")
    ours.add_cache("east", "::1")
    ours.describe(["film"], prefixes)
    ours.start()
    plan = ours.wait_for_plan()
    wait_for("the steering table", lambda: ours.cache_for("127.0.0.1") == "west")

    with streaming(ours) as sessions:
        wait_for("a session", lambda: sessions)

        shutil.copytree("content/film", "content/talk")
        ours.describe(["film", "talk"], prefixes)
        ours.controller.process.send_signal(signal.SIGHUP)
        plan = ours.wait_for_plan(plan)
        assert '"talk/0"' in (in_force := ours.ask("GET", f"{ours.api}/plan").text)

        write("scenario.json", "{")
        refused = ours.ask("POST", f"{ours.api}/reload")
        assert (refused.ok, "scenario.json" in refused.text) == (False, True)
        assert ours.ask("GET", f"{ours.api}/plan").text == in_force
        status = ours.status()
        assert (status["state"], status["health"]) == ("ready", "degraded")
        assert ours.cache_for("127.2.0.1") == "west"

        ours.add_cache("south")
        ours.describe(["film", "talk"], prefixes)
        assert ours.ask("POST", f"{ours.api}/reload").ok
        plan = ours.wait_for_plan(plan)
        assert '"south"' in ours.ask("GET", f"{ours.api}/plan").text
        url = f"{ours.urls['south']}/talk/0/1.m4s"
        segment = call("GET", url, verify=str(ours.authority.path))  # A viewer has no token.
        assert read_served(segment.headers).source == "local"

        ours.describe(["film", "talk"], [*prefixes, "127.2.0.0/16,south"])
        ours.controller.process.send_signal(signal.SIGHUP)
        wait_for("the new prefix", lambda: ours.cache_for("127.2.0.1") == "south")

        for name, host, url, server in (
            ("west", "127.0.0.1", ours.urls["west"], ours.caches["west"]),
            ("east", "::1", ours.urls["east"], ours.caches["east"]),
            ("api", "127.0.0.1", ours.api, ours.controller),
        ):
            renewed = ssl.PEM_cert_to_DER_cert(ours.authority.issue(name, host)[0].read_text())
            server.process.send_signal(signal.SIGHUP)
            address = host, int(url.rpartition(":")[2])
            wait_for("the new certificate", lambda a=address, new=renewed: ours.shown(*a) == new)

        so_far = len(sessions)
        wait_for("sessions that began after the changes", lambda: len(sessions) > so_far + 8)

    assert {(*seen.failures, seen.segments, seen.retries) for seen in sessions} == {(3, 0)}
    sources = {name for seen in sessions for name, size in seen.bytes_by_source.items() if size}
    assert sources == {"peer"}
    status = ours.status()
    assert (status["health"], status["current"]["number"]) == ("healthy", plan)
