"""Reloading a controller that runs as a process, with a real cache."""

import json
import signal
import socket
import ssl

import pytest

from emulation.system.tools import wait_for
from tests.support.certificates import Authority
from tests.support.ports import free_port, is_listening
from tests.support.programs import AUTHORIZED, call, telcocdn

SCENARIO = {
    "version": 1,
    "topology": {
        "storage": "10 MB",
        "cores": 0,
        "sites": [{"name": "west"}],
        "links": [],
        "ingress": [{"site": "west", "capacity": "1 Gbps", "delay": "1 ms"}],
    },
    "catalog": {
        "segment": "1 s",
        "videos": [
            {
                "name": "film",
                "duration": "8 s",
                "representations": [{"name": "0", "bitrate": "400 kbps"}],
            }
        ],
    },
    "demand": {"generator": "zipf", "viewers": 10},
}


@pytest.fixture
def write(tmp_path):
    def write(url, site=(), cache=(), **settings):
        (tmp_path / "network.json").write_text(json.dumps(SCENARIO))
        sites = {"west": {"caches": [{"url": url, **dict(cache)}], **dict(site)}}
        top = {"version": 2, "scenario": "network.json", "forwarding": "none", "planner": "lru"}
        (tmp_path / "inventory.json").write_text(json.dumps(top | {"sites": sites} | settings))
        return tmp_path / "inventory.json"

    return write


def status_once(server, check):
    return wait_for("a status", lambda: check(status := server.get("/status").json()) and status)


def test_a_reload_takes_good_files_and_leaves_bad_ones(programs, packaged, write, tmp_path):
    cache, openflow = programs.cache(programs.origin(packaged), cores=0), free_port()
    path = write(cache.url)
    server = programs.start("controller", path, "--openflow-port", openflow)

    def reload(headers=AUTHORIZED):
        return call("POST", f"{server.url}/reload", headers=headers)

    def prefixes():
        return server.get("/steering").json()["regions"][0]["prefixes"]

    status_once(server, lambda status: status["health"] == "healthy")
    assert not is_listening(openflow)
    write(cache.url, {"viewers": ["2001:db8::/32"]})
    assert (reload({}).status_code, prefixes()) == (401, [])
    assert (reload().status_code, prefixes()) == (202, ["2001:db8::/32"])

    write(cache.url)
    (tmp_path / "network.json").write_text("{")
    refused = reload()
    assert (refused.status_code, "network.json" in refused.json()["error"]) == (400, True)
    status = server.get("/status").json()
    assert (status["health"], prefixes()) == ("degraded", ["2001:db8::/32"])
    assert "the last reload was refused" in status["reasons"][0]
    assert "telcocdn_reload_failed 1" in server.get("/metrics").text

    write(cache.url)
    server.process.send_signal(signal.SIGHUP)
    status = status_once(server, lambda s: (s["health"], s["state"]) == ("healthy", "ready"))
    assert (prefixes(), status["current"]["number"]) == ([], 1)

    plugged = {"mac": "02:00:00:00:00:02", "port": 1}
    write(cache.url, {"dpid": 1, "ports": {}}, plugged, forwarding="overlay", labels="7-9")
    assert (reload().json()["missing_switches"], is_listening(openflow)) == (["west"], True)
    busy = telcocdn("withdraw", path, "--openflow-port", openflow)
    assert (busy.returncode, "stop it first" in busy.stderr) == (1, True)
    unused = telcocdn("withdraw", path, "--openflow-port", free_port(), "--wait", "0.1 s")
    assert (unused.returncode, "switch west did not connect" in unused.stderr) == (1, True)
    write(cache.url)
    assert (reload().json()["forwarding"], is_listening(openflow)) == ("none", False)


def test_control_traffic_with_a_private_authority(programs, packaged, write, tmp_path):
    (tmp_path / "other").mkdir()
    authority, other = Authority(tmp_path), Authority(tmp_path / "other")
    cert, key = authority.issue("cache", "127.0.0.1")
    options = "--tls-cert", cert, "--tls-key", key
    cache = programs.cache(programs.origin(packaged), cores=0, options=options)
    (trusted := tmp_path / "trusted.pem").write_bytes(other.path.read_bytes())
    cert, key = authority.issue("api", "127.0.0.1")
    options = "--tls-ca", trusted, "--api-cert", cert, "--api-key", key
    server = programs.start("controller", write(f"https://127.0.0.1:{cache.port}"), *options)

    def ask(method, route):
        url = f"https://127.0.0.1:{server.port}{route}"
        return call(method, url, headers=AUTHORIZED, verify=authority.path).json()

    def serial():
        context = ssl.create_default_context(cafile=authority.path)
        with (
            socket.create_connection(("127.0.0.1", server.port)) as plain,
            context.wrap_socket(plain, server_hostname="127.0.0.1") as connection,
        ):
            return connection.getpeercert()["serialNumber"]

    wait_for("a verdict", lambda: ask("GET", "/status")["dead_caches"])
    status, first = ask("GET", "/status"), serial()
    assert (status["health"], "certificate is refused" in status["reasons"][1]) == ("down", True)

    trusted.write_bytes(authority.path.read_bytes())
    key.write_text("half written")
    assert "not a certificate and its unencrypted key" in ask("POST", "/reload")["error"]
    assert serial() == first
    authority.issue("api", "127.0.0.1")
    ask("POST", "/reload")
    assert serial() != first
    wait_for("the cache", lambda: ask("GET", "/status")["health"] == "healthy")
