"""TLS with a private authority, and its renewal on SIGHUP, between real processes."""

import http.client
import json
import os
import signal
import socket
import ssl
import subprocess
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest

from emulation.system.tools import wait_for
from telcocdn.tls import client_context
from tests.support.certificates import Authority
from tests.support.fake_server import fake_server
from tests.support.ports import free_port, is_listening
from tests.support.programs import TELCOCDN, TOKEN, HttpServer, children, film, telcocdn, way

SEGMENT = "/film/0/1.m4s"


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path / "ours")


class Secure:
    """The options that give a server a port for HTTPS, and the URL of that port."""

    def __init__(self, authority, name):
        self.cert, self.key = authority.issue(name, "127.0.0.1")
        self.port = free_port()
        self.url = f"https://127.0.0.1:{self.port}"
        self.options = "--tls-cert", self.cert, "--tls-key", self.key, "--tls-port", self.port
        self._context = client_context(authority.path)

    def connect(self):
        wait_for("the secure port", lambda: is_listening(self.port))
        return closing(http.client.HTTPSConnection("127.0.0.1", self.port, context=self._context))

    def shown(self):
        """Return the certificates that new connections get. They reach every worker."""
        found = set()
        for _ in range(16):
            with self.connect() as connection:
                connection.connect()
                found.add(connection.sock.getpeercert(binary_form=True))
        return found

    def on_disk(self):
        return {ssl.PEM_cert_to_DER_cert(self.cert.read_text())}


def hang_up(server):
    server.process.send_signal(signal.SIGHUP)


def ask(connection):
    connection.request("OPTIONS", SEGMENT)
    (response := connection.getresponse()).read()
    return response.status


@pytest.mark.thorough
def test_caches_trust_the_authority_beside_the_systems(
    programs, packaged, authority, tmp_path, monkeypatch, capfd
):
    public = Authority(tmp_path / "public")
    monkeypatch.setenv("SSL_CERT_FILE", str(public.path))
    origin, peer = Secure(public, "origin"), Secure(authority, "west")
    programs.start("origin", packaged, *origin.options)
    west = programs.cache(origin, "west", options=peer.options)
    trusted = tmp_path / "trusted.pem"
    trusted.write_bytes(Authority(tmp_path / "stranger").path.read_bytes())
    east = programs.cache(origin, "east", options=["--tls-ca", trusted])
    assert west.follow("west", videos=film(stored=["0"]))["state"] == "ready"
    videos = film(serve={"0": [way("west")]})
    east.follow("east", videos=videos, peers={"west": peer}, cooperative=True)
    assert east.source(SEGMENT) == "origin"
    assert east.status()["unheard_peers"] == ["west"]

    trusted.write_bytes(authority.path.read_bytes())
    hang_up(east)
    wait_for("the peer's holdings", lambda: not east.status()["unheard_peers"])
    wait_for("the peer's video", lambda: east.source(SEGMENT) == "peer")
    log = capfd.readouterr().err
    assert log.count(f"the peer west at {peer.url} failed: its certificate is refused") == 1
    assert log.count(f"the peer west at {peer.url} answers again") == 1


def test_a_private_origin_needs_its_authority(programs, servers, packaged, authority):
    origin = Secure(authority, "origin")
    programs.start("origin", packaged, *origin.options)
    doubting = servers.cache(origin, "doubting")
    assert "give its authority with --tls-ca" in doubting.get(SEGMENT).text
    assert "certificate is refused" in doubting.status()["origin_error"]
    assert programs.cache(origin, options=["--tls-ca", authority.path]).source(SEGMENT) == "origin"


@pytest.mark.thorough
def test_viewers_trust_the_authority(programs, packaged, authority):
    origin = Secure(authority, "origin")
    programs.start("origin", packaged, *origin.options)
    play = "play", f"{origin.url}/film/manifest.mpd", "--watch=1 s", "--json"
    assert "give its authority with --tls-ca" in telcocdn(*play).stderr
    assert json.loads(telcocdn(*play, "--tls-ca", authority.path).stdout)["segments"] == 1


@pytest.mark.thorough
def test_steer_trusts_the_authority_for_its_controller(programs, authority, tmp_path, capfd):
    table = {"ttl_s": 1, "urls": {"a": "http://127.0.0.1:1"}, "regions": [], "elsewhere": ["a"]}
    (tmp_path / "steering").write_text(json.dumps(table))
    controller, trusted = Secure(authority, "controller"), tmp_path / "trusted.pem"
    programs.start("origin", tmp_path, *controller.options)
    trusted.write_bytes(Authority(tmp_path / "stranger").path.read_bytes())
    steer = programs.start("steer", "--controller", controller.url, "--tls-ca", trusted)
    wait_for("the cause", lambda: "its certificate is refused" in capfd.readouterr().err)
    trusted.write_bytes(authority.path.read_bytes())
    hang_up(steer)
    wait_for("the table", lambda: steer.get("/_telcocdn/steering").ok)


@pytest.mark.parametrize("command", ["origin", pytest.param("steer", marks=pytest.mark.thorough)])
def test_a_small_server_renews_its_certificate(programs, authority, tmp_path, command):
    secure = Secure(authority, command)
    needs = [tmp_path] if command == "origin" else ["--controller=http://127.0.0.1:1"]
    server = programs.start(command, *needs, *secure.options)
    with secure.connect() as old:
        assert ask(old) == 204
        authority.issue(command)
        hang_up(server)
        wait_for("the new certificate", lambda: secure.shown() == secure.on_disk())
        assert ask(old) == 204


@pytest.mark.thorough
def test_every_worker_renews_and_keeps_the_last_good_certificate(programs, authority, capfd):
    secure, nowhere = Secure(authority, "cache"), SimpleNamespace(url="http://127.0.0.1:1")
    cache = programs.cache(nowhere, options=[*secure.options, "--workers", 2])
    with secure.connect() as old:
        assert ask(old) == 204
        authority.issue("cache", key_type="rsa")
        hang_up(cache)
        good, key = secure.on_disk(), secure.key.read_bytes()
        wait_for("the new certificate", lambda: secure.shown() == good)
        assert ask(old) == 204

    authority.issue("cache")
    new_key = secure.key.read_bytes()
    for damaged in key, new_key[:100], None:
        secure.key.write_bytes(damaged) if damaged else secure.key.unlink()
        hang_up(cache)
        wait_for("the log", lambda: "the last good certificate stays" in capfd.readouterr().err)
        assert str(secure.key) in cache.status()["reload_error"]
        assert secure.shown() == good
    os.kill(children(cache)[0], signal.SIGKILL)
    wait_for("another worker", lambda: "with TLS" in capfd.readouterr().err)
    assert secure.shown() == good

    secure.key.write_bytes(new_key)
    hang_up(cache)
    wait_for("the mended certificate", lambda: secure.shown() == secure.on_disk())
    assert cache.status()["reload_error"] is None


def ignores_hangup(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.partition("SigIgn:")[2].split()[0], 16) & 1


def test_sighup_to_the_whole_group_kills_nothing_even_at_the_start(servers, packaged, tmp_path):
    cache, origin = HttpServer(free_port()), servers.origin(packaged)
    command = [*TELCOCDN, "cache", "--origin", origin.url, "--store", tmp_path / "store"]
    command += ["--storage=1 MB", "--workers=2", f"--port={cache.port}"]
    storm = "import os, sys, time\nwhile True: os.killpg(int(sys.argv[1]), 1); time.sleep(0.002)"
    with subprocess.Popen(
        command,
        env=os.environ | {"TELCOCDN_TOKEN": TOKEN},
        stderr=subprocess.PIPE,
        process_group=0,
    ) as cache.process:
        try:
            wait_for("Python to start", lambda: ignores_hangup(cache.process))
            with subprocess.Popen([TELCOCDN[0], "-c", storm, str(cache.process.pid)]) as sender:
                try:
                    wait_for("the cache", lambda: is_listening(cache.port))
                    serve = {"1": [way("a", transcode_at="a")]}
                    cache.follow("a", videos=film(stored=["0"], serve=serve, cpu_s={"1": 0.01}))
                    assert cache.source("/film/1/1.m4s") == "transcoded"
                    assert len(children(cache)) == 3  # Two workers and a transcoder
                finally:
                    sender.kill()
        finally:
            cache.process.terminate()
        assert b"ERROR" not in cache.process.stderr.read()
    assert cache.process.returncode == 0


def test_a_failure_says_its_cause(servers):
    def garbled(request):
        request.close_connection = True
        request.wfile.write({"/silent": b"", "/garbled": b"hello\r\n\r\n"}[request.path])

    with fake_server(garbled) as origin, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        for number, (url, path, cause) in enumerate(
            [
                (origin.url, "/silent", "it closed the connection without an answer"),
                (origin.url, "/garbled", "its answer is not HTTP"),
                (f"http://127.0.0.1:{closed.getsockname()[1]}", "/s", "the connection was refused"),
            ]
        ):
            cache = servers.cache(SimpleNamespace(url=url), str(number))
            assert cache.get(path).text == f"the origin did not deliver: {cause}\n"


@pytest.mark.thorough
def test_bad_tls_files_get_a_message(authority, tmp_path):
    cert, key = authority.issue("a")
    steer = "steer", "--controller=https://127.0.0.1:1"
    for arguments, cause in [
        (["origin", tmp_path, "--tls-key", key], "need --tls-cert"),
        (["origin", tmp_path, "--tls-cert", cert], f"{cert}, no --tls-key: not a certificate"),
        ([*steer, "--tls-ca", key], f"{key}: not a PEM certificate"),
        (["play", "https://127.0.0.1:1/m", "--tls-ca", tmp_path / "none"], "No such file"),
    ]:
        done = telcocdn(*arguments)
        assert (done.returncode, done.stderr.count("\n"), cause in done.stderr) == (2, 1, True)
