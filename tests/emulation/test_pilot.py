"""`telcocdn pilot`: what it refuses, what a reload does, and that no service outlives it."""

import asyncio
import os
import pty
import signal
import socket
import subprocess
from itertools import product
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from clients.viewer import watch_all
from emulation.system.tools import wait_for
from telcocdn.formats.io.documents import read_document
from telcocdn.formats.manifests.steering import pathway
from telcocdn.model.viewing import Visit
from tests.support.ports import free_port, is_listening
from tests.support.programs import TELCOCDN, call, children

SCENARIO = """
version: 1
topology:
  {storage: 10 MB, cores: 0, link_capacity: 1 Gbps, link_delay: 1 ms, ingress_capacity: 1 Gbps,
   ingress_delay: 9 ms, sites: [{name: west}, {name: a/é}], links: [{a: west, b: a/é}],
   ingress: [west]}
catalog:
  segment: 1 s
  videos: [{name: film, duration: 8 s, representations: [{name: "0", bitrate: 400 kbps}]}]
demand: {generator: zipf, viewers: 5}
"""


class Files:
    """An inventory and its scenario in the working folder, and a pilot on free ports."""

    def __init__(self, write, content):
        self._write = write
        self.api, self.origin, self.steering, self.cache = (free_port() for _ in range(4))
        ports = f"--port={self.api}", f"--origin-port={self.origin}"
        self.arguments = ["pilot", "i.yaml", content, *ports]
        self.process = None
        write("s.yaml", SCENARIO)
        self.set_caches({"west": f"http://127.0.0.1:{self.cache}"})

    def set_caches(self, urls):
        head = {"version": 2, "scenario": "s.yaml", "forwarding": "none", "planner": "lru"}
        sites = {site: {"caches": [{"url": url}]} for site, url in urls.items()}
        steering = {"url": f"http://localhost:{self.steering}"}
        self._write("i.yaml", head | {"steering": steering, "sites": sites})

    def start(self, **options):
        with Path("output").open("w") as output:
            command = [*TELCOCDN, *self.arguments]
            self.process = subprocess.Popen(command, stdout=output, stderr=output, **options)

    def wait_for_line(self, text, times=1):
        def printed():
            has_ended = self.process.poll() is not None
            output = Path("output").read_text()
            assert output.count(text) >= times or not has_ended, output
            return output.count(text) >= times

        wait_for(text, printed, 120)

    def wait_until_all_have_ended(self):
        ports = self.api, self.origin, self.steering, self.cache
        wait_for("the services' end", lambda: not any(map(is_listening, ports)))


@pytest.fixture
def pilot(write, packaged, monkeypatch):
    monkeypatch.delenv("TELCOCDN_TOKEN", raising=False)
    yield (files := Files(write, packaged))
    if files.process:
        files.process.kill()
        files.process.wait()


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("http://192.0.2.11:8080", "sites.west: 192.0.2.11 is not a loopback address"),
        ("https://127.0.0.1:8443", "plain HTTP"),
        ("http://127.0.0.1:{steering}", "the cache at west and the steering service both have"),
    ],
)
def test_an_address_that_a_pilot_cannot_serve(pilot, telcocdn, url, message):
    pilot.set_caches({"west": url.format(steering=pilot.steering)})
    done = telcocdn(*pilot.arguments)
    assert (done.status, done.out) == (2, "")
    assert message in done.err


def test_a_taken_port_or_a_wrong_folder_starts_nothing(pilot, telcocdn):
    with socket.create_server(("127.0.0.1", pilot.origin)):
        done = telcocdn(*pilot.arguments)
    assert (done.status, done.out) == (1, "")
    assert f"port {pilot.origin}: Address already in use; give --origin-port" in done.err
    assert "film/manifest.mpd: cannot be read" in telcocdn("pilot", "i.yaml", ".").err


@pytest.mark.thorough
def test_reloads_and_then_a_service_that_dies(pilot, telcocdn):
    pilot.start()
    pilot.wait_for_line("Next:")
    token = Path("i.pilot/.token")
    assert token.stat().st_mode & 0o077 == 0
    assert token.read_text().strip() not in Path("output").read_text()
    assert "another pilot" in telcocdn(*pilot.arguments).err

    before, moved = children(pilot), free_port()
    Path("i.yaml").write_text("sites: [")
    os.kill(int(Path("i.pilot/pid").read_text()), signal.SIGHUP)
    pilot.wait_for_line("not reloaded: i.yaml")
    assert children(pilot) == before

    pilot.set_caches({"a/é": f"http://127.0.0.1:{moved}"})
    pilot.process.send_signal(signal.SIGHUP)
    pilot.wait_for_line("Reloaded")
    assert not is_listening(pilot.cache)
    url = f"http://127.0.0.1:{pilot.steering}/film/manifest.mpd"

    def is_steered():
        return f":{moved}/" in call("GET", url, allow_redirects=False).headers.get("Location", "")

    wait_for("steering to the new cache", is_steered)
    (added,) = set(children(pilot)) - set(before)
    os.kill(added, signal.SIGKILL)
    assert pilot.process.wait() == 1
    pilot.wait_for_line("the cache at a/é ended by signal 9")
    pilot.wait_until_all_have_ended()


@pytest.mark.thorough
def test_two_servers_at_a_site_and_viewers_who_outlast_one(pilot, write):
    ports = {"x": pilot.cache, "y": free_port()}
    caches = [{"url": f"http://127.0.0.1:{port}", "name": name} for name, port in ports.items()]
    write("i.yaml", read_document(Path("i.yaml")) | {"sites": {"west": {"caches": caches}}})
    pilot.start()
    pilot.wait_for_line("Next:")
    status = call("GET", f"http://127.0.0.1:{pilot.api}/status").json()
    assert [(each["name"], each["storage_bytes"]) for each in status["servers"]] == [
        ("x", 5e6),
        ("y", 5e6),
    ]
    steering = f"http://127.0.0.1:{pilot.steering}"
    for name, form in product(["west/x", "west/y"], ["DASH", "HLS"]):
        answer = call("GET", f'{steering}/_telcocdn/steering?_{form}_pathway="{pathway(name)}"')
        assert answer.json()["PATHWAY-PRIORITY"][0] == pathway(name)
    redirects = [call("GET", f"{steering}/{n}.mpd", allow_redirects=False) for n in range(40)]
    assert {urlsplit(each.headers["Location"]).port for each in redirects} == {*ports.values()}

    url = f"{steering}/film/manifest.mpd"
    port = urlsplit(call("GET", url).url).port
    (used,) = (
        child
        for child in children(pilot)
        if Path(f"/proc/{child}/cmdline").read_text().endswith(f"--port\0{port}\0")
    )

    async def watch_and_kill():
        asyncio.get_running_loop().call_later(2.5, os.kill, used, signal.SIGKILL)
        return await watch_all([Visit(url, None, "throughput", 2)] * 3)

    pilot.process.send_signal(signal.SIGSTOP)  # It would end all services when one dies.
    for seen in asyncio.run(watch_and_kill()):
        assert (seen.failures, len(seen.pathways)) == ([], 2)


@pytest.mark.thorough
@pytest.mark.parametrize("end", ["SIGTERM", "SIGKILL", "closed terminal"])
def test_no_service_outlives_the_pilot(pilot, end):
    terminal, its_end = pty.openpty()
    pilot.start(stdin=its_end)
    os.close(its_end)
    pilot.wait_for_line("+ telcocdn controller")
    os.close(terminal)
    pilot.process.send_signal(getattr(signal, end, signal.SIGHUP))
    assert pilot.process.wait() == (-signal.SIGKILL if end == "SIGKILL" else 0)
    pilot.wait_until_all_have_ended()
