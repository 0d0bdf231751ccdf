"""The product's own commands as processes on loopback."""

import os
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import requests

from emulation.system.tools import wait_for
from telcocdn.formats.http.cache_status import read_served
from tests.support.ports import free_port, is_listening

TOKEN = "test-token"
AUTHORIZED = {"Authorization": f"Bearer {TOKEN}"}
TELCOCDN = [sys.executable, "-m", "telcocdn"]


def telcocdn(*arguments, **environment):
    command = [*TELCOCDN, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=600, env=os.environ | environment
    )


def allow_ctrl_c():
    """A `preexec_fn`. A shell's background jobs ignore SIGINT, and so would their children."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def children(server):
    """Return the ids of a server's own processes."""
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            if int(stat.read_text().rpartition(")")[2].split()[1]) == server.process.pid:
                found.append(int(stat.parent.name))
    return found


def call(method, url, **options):
    with requests.Session() as http:
        http.trust_env = False
        return http.request(method, url, timeout=60, **options)


class HttpServer:
    """A client's handle on one of the product's servers."""

    def __init__(self, port):
        self.port, self.url = port, f"http://127.0.0.1:{port}"

    def get(self, path, **headers):
        return call("GET", self.url + path, headers=headers)

    def source(self, path):
        """Fetch a segment, and return where it came from."""
        response = self.get(path)
        assert response.status_code == 200
        return read_served(response.headers).source

    def status(self):
        return self.get("/_telcocdn/status", **AUTHORIZED).json()

    def follow(self, site, *, videos=(), peers=None, **settings):
        """Send a cache its plan, and return its status once it has filled."""
        listed = [_peer(name, peer) for name, peer in (peers or {}).items()]
        plan = {"version": 1, "site": site, "videos": videos, "peers": listed, **settings}
        response = call("PUT", f"{self.url}/_telcocdn/plan", json=plan, headers=AUTHORIZED)
        assert response.status_code == 202, response.text
        wait_for("the fill", lambda: self.status()["state"] != "filling")
        return self.status()


def listed_servers(servers):
    """Return a site plan's entries for a site's caches, given by name."""
    return [{"name": name, "url": s.url, "control_url": s.url} for name, s in servers.items()]


def _peer(name, peer):
    if not isinstance(peer, dict):
        return listed_servers({name: peer})[0]
    return listed_servers(peer)[0] | {"name": name, "servers": listed_servers(peer)}


class Server(HttpServer):
    """A server in a process of its own."""

    def __init__(self, arguments, token, port=None, **popen):
        super().__init__(port or free_port())
        self.process = subprocess.Popen(
            [*TELCOCDN, *map(str, arguments), "--port", str(self.port)],
            env=os.environ | {"TELCOCDN_TOKEN": token},
            **popen,
        )

    def wait_until_listening(self):
        def listening():
            assert self.process.poll() is None
            return is_listening(self.port)

        wait_for("a server", listening)

    def kill(self):
        self.process.kill()
        self.process.wait()


class Programs(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self._folder = folder

    def start(self, *arguments, token=TOKEN, **popen):
        server = Server(arguments, token, **popen)
        self.callback(server.kill)
        server.wait_until_listening()
        return server

    def origin(self, folder):
        return self.start("origin", folder)

    def cache(self, origin, name="store", *, storage="10 MB", cores=1, options=(), **more):
        """`name` is that of the store's folder, or of several with a + between them."""
        first, *others = (self._folder / each for each in name.split("+"))
        store = "--store", first, *(f"--disk={each}" for each in others), *options
        store += "--storage", storage
        return self.start("cache", "--origin", origin.url, *store, "--cores", cores, **more)


def film(**plan):
    """Return a site plan's entry for the `packaged` film, whose master is 0."""
    return [{"manifest": "/film/manifest.mpd", "master": "0", **plan}]


def way(source, share=1, transcode_at=None):
    return {"from": source, "share": share, "transcode_at": transcode_at}
