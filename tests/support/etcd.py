"""A real etcd cluster on loopback, which a test administers."""

import subprocess
from base64 import b64encode
from contextlib import ExitStack, suppress

import requests

from emulation.system.tools import wait_for
from tests.support.ports import free_port
from tests.support.programs import call

ROOT_PASSWORD = "root-secret"
_QUICK = "--heartbeat-interval=20", "--election-timeout=200", "--bcrypt-cost=4"


def encoded(text):
    return b64encode(text.encode()).decode()


class EtcdCluster(ExitStack):
    """`client` holds the options of requests with which an HTTPS cluster can be reached."""

    def __init__(self, folder, *options, members=1, client=None):
        super().__init__()
        self._client, self._secured, self._processes = client or {}, False, {}
        scheme = "https" if client else "http"
        self.urls = [f"{scheme}://127.0.0.1:{free_port()}" for _ in range(members)]
        peers = [f"http://127.0.0.1:{free_port()}" for _ in range(members)]
        cluster = ",".join(f"m{number}={peer}" for number, peer in enumerate(peers))
        self._commands = [
            [
                *("etcd", f"--name=m{number}", f"--data-dir={folder}/m{number}"),
                *(f"--listen-client-urls={url}", f"--advertise-client-urls={url}"),
                *(f"--listen-peer-urls={peer}", f"--initial-advertise-peer-urls={peer}"),
                *(f"--initial-cluster={cluster}", *_QUICK, *options),
            ]
            for number, (url, peer) in enumerate(zip(self.urls, peers, strict=True))
        ]

    def start(self):
        """Start the members that are not running."""
        for number, command in enumerate(self._commands):
            if number not in self._processes:
                self._processes[number] = subprocess.Popen(command, stderr=subprocess.DEVNULL)
                self.callback(self.kill, number)
        self.wait_until_healthy(*self.urls)

    def wait_until_healthy(self, *urls):
        def healthy():
            with suppress(requests.ConnectionError):
                return all(call("GET", f"{url}/health", **self._client).ok for url in urls)

        wait_for("etcd", healthy)

    def kill(self, number=0):
        if process := self._processes.pop(number, None):
            process.kill()
            process.wait()

    def ask(self, route, **body):
        """Send a request as root, and return the answer or the error."""

        def post(route, body, **headers):
            url = f"{self.urls[0]}/v3/{route}"
            return call("POST", url, json=body, headers=headers, **self._client).json()

        if not self._secured:
            return post(route, body)
        token = post("auth/authenticate", {"name": "root", "password": ROOT_PASSWORD})["token"]
        return post(route, body, Authorization=token)

    def secure(self, name, password, prefix):
        """Turn authentication on, with a user whose role covers only the keys under a prefix."""
        for user, secret in ("root", ROOT_PASSWORD), (name, password):
            self.ask("auth/user/add", name=user, password=secret)
            self.ask("auth/role/add", name=user)
            self.ask("auth/user/grant", user=user, role=user)
        keys = {"key": encoded(f"{prefix}/"), "range_end": encoded(f"{prefix}0")}
        self.ask("auth/role/grant", name=name, perm={"permType": "READWRITE", **keys})
        assert "error" not in self.ask("auth/enable")
        self._secured = True
